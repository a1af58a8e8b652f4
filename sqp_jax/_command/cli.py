"""The `sqp-jax` command's entry point and errors. This module loads neither JAX nor NumPy."""

import errno
import importlib
import os
import sys
from collections.abc import Sequence

from sqp_jax._command import codes
from sqp_jax._command.arguments import parse
from sqp_jax._command.interrupts import exiting_on_interrupt

# The module of each command, which is loaded only when it is run.
_MODULES = {"traffic": "traffic", "demo": "demo"} | dict.fromkeys(
    ("repair", "check", "nearest"), "matrices"
)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with exiting_on_interrupt():
            module = importlib.import_module(f"sqp_jax._command.{_MODULES[arguments.command]}")
            return int(getattr(module, arguments.command)(arguments))
    except KeyboardInterrupt:
        return codes.INTERRUPTED
    except OSError as error:
        on_stdout = error.filename in (None, "standard output")
        if on_stdout and error.errno in (errno.EPIPE, errno.ENOSPC):
            # Python would complain again when it closes standard output.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has gone
            return codes.BAD_INPUT
        message = f"{error.filename or 'standard output'}: {error.strerror}"
    except MemoryError:
        message = "there is not enough memory for this problem"
    except (ValueError, ImportError) as error:
        message = str(error)
    print("sqp-jax: " + " ".join(message.splitlines()), file=sys.stderr)
    return codes.BAD_INPUT
