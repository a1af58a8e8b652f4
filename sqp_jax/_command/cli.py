"""The `sqp-jax` command's entry point and errors. This module loads neither JAX nor NumPy."""

import contextlib
import errno
import importlib
import json
import os
import signal
import socket
import sys
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence

from sqp_jax._command.arguments import (
    BAD_INPUT,
    INTERRUPTED,
    UsageError,
    parse,
    result_takes_stdout,
    with_flags,
)
from sqp_jax._jax import memory
from sqp_jax._tables.output import atomic

# The module of each command, which is loaded only when it is run.
_MODULES = {"traffic": "traffic", "sdp": "sdp", "demo": "demo"} | dict.fromkeys(
    ("repair", "check", "nearest"), "matrices"
)


def main(argv: Sequence[str] | None = None) -> int:
    # Arrow's own allocator reserves a gigabyte, which counts against a limit on address space.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        arguments = parse(words)
    except UsageError as error:
        if "--json" in words:
            print(json.dumps({"error": str(error)}))
        ArgumentParser.error(error.parser, str(error))
    try:
        with _exiting_on_interrupt():
            module = importlib.import_module(f"sqp_jax._command.{_MODULES[arguments.command]}")
            return int(getattr(module, arguments.command)(arguments))
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        on_stdout = error.filename in (None, "standard output")
        if on_stdout and error.errno in (errno.EPIPE, errno.ENOSPC):
            # Python would complain again when it closes standard output.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has gone
            return BAD_INPUT
        message = f"{error.filename or 'standard output'}: {error.strerror}"
    except (MemoryError, RuntimeError) as error:
        # An estimate errs on the low side, so memory can still run out. XLA says so in words.
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        limit = memory.gigabytes(memory.capacity())
        message = f"there is not enough memory for this problem in {limit}; {memory.MORE}"
    except (ValueError, ImportError) as error:
        message = with_flags(str(error), arguments)
    _report_error(arguments, " ".join(message.splitlines()))
    return BAD_INPUT


def _report_error(arguments: Namespace, message: str) -> None:
    """Print an error on standard error. With --json, also print it in place of the report."""
    is_aside = result_takes_stdout(arguments)
    if arguments.json:
        print(json.dumps({"error": message}), file=sys.stderr if is_aside else sys.stdout)
    if not (arguments.json and is_aside):
        print(f"sqp-jax: {message}", file=sys.stderr)


# Ctrl-C, which ends the command at once.
#
# Python runs a signal's handler only between its own instructions, so not while XLA compiles or
# solves. And a `KeyboardInterrupt` raised inside JAX may be swallowed, or leave its threads to
# crash.


@contextlib.contextmanager
def _exiting_on_interrupt() -> Iterator[None]:
    """End the process on Ctrl-C, from a second thread that Python's wake-up socket alerts."""
    ignored = signal.getsignal(signal.SIGINT) in (signal.SIG_IGN, None)
    if ignored or threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(receiver,), daemon=True)
    watcher.start()
    wakeup = signal.set_wakeup_fd(sender.fileno())
    handler = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.set_wakeup_fd(wakeup)
        sender.close()
        watcher.join()


def _watch(receiver: socket.socket) -> None:
    with receiver:
        while signals := receiver.recv(64):
            if signal.SIGINT in signals:
                # The lock lets files that are being moved into place finish, and stops any others.
                with atomic.COMMITTING:
                    for draft in list(atomic.DRAFTS):
                        draft.unlink(missing_ok=True)
                    os._exit(INTERRUPTED)
