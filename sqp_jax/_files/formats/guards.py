"""The checks that all readers share, for files that are too large, damaged or ambiguous."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

from sqp_jax._files.dialect import Dialect

MAX_VARIABLES = 12_000
MAX_BYTES = 2**32
# The rows or columns that a grid of cells may have beside its matrix, for titles and labels.
MARGIN = 100
# A file with more columns than this is never taken for a list.
WIDEST_LIST = 24


def limit(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_VARIABLES or math.prod(shape) > MAX_VARIABLES**2:
        raise ValueError(f"{name}: the table is over the limit of {MAX_VARIABLES} rows and columns")


def limit_cells(name: str, count: int) -> None:
    limit(name, (count - MARGIN,))


@contextlib.contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Turn the many errors that libraries raise on a damaged file into one that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        if isinstance(error, ValueError | ImportError) and str(error).startswith(name):
            raise
        suffix = Path(name).suffix.partition(":")[0]
        raise ValueError(f"{name}: the file cannot be read as {suffix}: {error}") from None


def choose(name: str, dialect: Dialect, parts: list[str], candidates: list[str]) -> str:
    """The sheet or the array to read: the one that the user names, or else the only candidate."""
    wanted = dialect.sheet
    if wanted is not None:
        named = [part for part in parts if part == wanted]
        candidates = named or [p for p in parts if p.casefold() == wanted.strip("'").casefold()]
    if len(candidates) == 1:
        return candidates[0]
    if wanted is None and not candidates:
        raise ValueError(f"{name}: there is no matrix in it")
    if wanted is not None:
        listed = ", ".join(map(repr, parts))
        raise ValueError(f"{name}: it has no {wanted!r}, but holds {listed}")
    advice = dialect.advice(name, "sheet", "NAME")
    raise ValueError(
        f"{name}: it holds {', '.join(map(repr, candidates))}; choose one with {advice}"
    )


def left_out(parts: list[str], chosen: str, kind: str) -> tuple[str, ...]:
    """A sentence for the report, if a file has other sheets or arrays than the chosen one."""
    others = ", ".join(repr(part) for part in parts if part != chosen)
    return (f"took the {kind} {chosen!r}, and left out {others}",) * bool(others)
