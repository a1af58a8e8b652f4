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
from sqp_jax._command.codes import NOT_SOLVED, OK
from sqp_jax._files.account import printable
from sqp_jax._files.atomic import write_whole

# JAX keeps no compiled programme that has a callback, so only long solves show their residual.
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


def number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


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
        lines.append("The constraints cannot all hold")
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
    """Report on standard output, unless the result went there, or this is a failure in words."""
    results = [getattr(arguments, name, None) for name in ("output", "loadings", "zone_times")]
    aside = "-" in results or not (succeeded or arguments.json)
    stream = sys.stderr if aside else sys.stdout
    if arguments.json:
        odd = [k for k, v in facts.items() if isinstance(v, float) and not math.isfinite(v)]
        text = json.dumps(
            facts | dict.fromkeys(odd) | ({} if written is None else {"written": written})
        )
    elif written:
        text += printable(["", f"Wrote {' and '.join(written)}"])
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
