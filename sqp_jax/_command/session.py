"""What every command shares: JAX's settings, the progress bar, and how results are printed."""

import contextlib
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

import sqp_jax as sj
from sqp_jax._command.arguments import NOT_SOLVED, OK, result_takes_stdout, with_flags
from sqp_jax._tables.account import printable
from sqp_jax._tables.dialect import OPTIONS, Dialect
from sqp_jax._tables.formats import cells
from sqp_jax._tables.output.atomic import write_whole

# Showing the residual needs a callback, and JAX does not keep such programmes on disk. So it is
# shown only for problems with at least this many entries.
_LONG_SOLVE = 250_000


def start_jax() -> None:
    """The command owns its process, so it may choose float64 and keep compiled programmes."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sqp-jax"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def solver_options(arguments: Namespace, size: int) -> dict[str, Any]:
    start_jax()
    progress = sys.stderr.isatty() and size >= _LONG_SOLVE
    return {"tol": arguments.tol, "max_iterations": arguments.max_iterations, "progress": progress}


@contextlib.contextmanager
def stages(*names: str) -> Iterator[Iterator[None]]:
    """On a terminal, a bar that each `next` moves on to the next stage."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(desc=names[0], total=len(names), disable=None, leave=False, bar_format=layout) as bar:

        def advance() -> Iterator[None]:
            for name in names[1:]:
                bar.update()
                bar.set_description_str(name)
                yield

        yield advance()


def dialect_of(arguments: Namespace, role: str) -> Dialect:
    """How the flags say to read a file."""
    options = {name: getattr(arguments, name) for name in OPTIONS if hasattr(arguments, name)}
    return Dialect(role=role, flags=frozenset(options)).with_options(options)


def number(flag: str, text: str) -> float | None:
    """The number that a flag gives, or None if it names a file."""
    with contextlib.suppress(ValueError):
        return float(text)
    if os.path.exists(text) or not cells.is_number(text):
        return None
    if "," not in text:
        return cells.likely_value(text)
    values = (cells.parse(text, mark) for mark in ",.")
    meanings = " or ".join(f"{value:g}" for value in values if value is not None)
    raise ValueError(f"--{flag} takes a number with no comma, so write {text} as {meanings}")


def warn(arguments: Namespace, message: str) -> None:
    """Say something on standard error, or keep it for the JSON report."""
    vars(arguments).setdefault("warnings", []).append(message)
    if not (arguments.json and result_takes_stdout(arguments)):
        print(f"sqp-jax: {message}", file=sys.stderr)


def write(arguments: Namespace, files: dict[str, bytes]) -> list[str]:
    """Write the results, and return the names of those that went to files."""
    write_whole(files, arguments.force)
    return [path for path in files if path != "-"]


def conclude(
    arguments: Namespace,
    solution: "sj.Solution",
    figures: dict[str, float],
    written: list[str],
    preamble: Sequence[str] = (),
    conflict: str = "The constraints cannot all hold",
    **more: Any,
) -> int:
    status, solved = sj.Status(int(solution.status)), bool(solution.converged)
    facts = {
        "status": status.name,
        "iterations": int(solution.iterations),
        "residual": float(solution.residual),
    }
    lines = [f"{status.name} after {solution.iterations} iterations", *preamble]
    if solved:
        lines += [f"{k.replace('_', ' ').capitalize()}: {v:.8g}" for k, v in figures.items()]
    elif status == sj.Status.INFEASIBLE:
        lines.append(conflict)
    elif status == sj.Status.UNBOUNDED:
        lines.append("There is no solution: the objective falls without bound")
    else:
        lines.append("Try a larger --max-iterations or --tol")
    say(arguments, printable(lines), facts | (figures if solved else {}) | more, solved, written)
    return OK if solved else NOT_SOLVED


def say(
    arguments: Namespace,
    text: str,
    facts: dict[str, Any],
    succeeded: bool = True,
    written: list[str] | None = None,
) -> None:
    """Print a report. It goes to standard error if it is a failure, or if the result is piped."""
    aside = result_takes_stdout(arguments) or not (succeeded or arguments.json)
    stream = sys.stderr if aside else sys.stdout
    if arguments.json:
        odd = [k for k, v in facts.items() if isinstance(v, float) and not math.isfinite(v)]
        facts |= dict.fromkeys(odd) | ({} if written is None else {"written": written})
        for key in facts.keys() & {"problems", "notes"}:
            facts[key] = [with_flags(sentence, arguments) for sentence in facts[key]]
        text = json.dumps(facts | {"warnings": getattr(arguments, "warnings", [])})
    else:
        text = with_flags(text, arguments)
        text += printable(["", f"Wrote {' and '.join(written)}"]) if written else ""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
