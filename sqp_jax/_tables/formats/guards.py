"""The checks that all readers share, for files that are too large, damaged or ambiguous."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

from sqp_jax._jax import memory
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.table import require_room

MAX_VARIABLES = 12_000
MAX_BYTES = 2**32
# The rows or columns that a grid of cells may have beside its matrix, for titles and labels.
MARGIN = 100
# No table has more rows, although SPSS gives each variable up to four.
MAX_ROWS = 4 * (MAX_VARIABLES + MARGIN)
# A file with more columns than this is never taken for a list.
WIDEST_LIST = 24
# Reading a sparse matrix holds at least so many bytes for each entry, and each variable.
_BYTES_AN_ENTRY = 48


def limit(name: str, n: int, dialect: Dialect, remedy: str = "") -> None:
    """Refuse a dense table of n variables, if it is over the limit or would not fit in memory."""
    if n > MAX_VARIABLES:
        reason = f"{name}: the table is over the limit of {MAX_VARIABLES} rows and columns"
        raise ValueError(reason + f"; {remedy}" * bool(remedy))
    require_room(name, n, dialect.copies, remedy)


def most_variables(dialect: Dialect) -> int:
    """The largest n that `limit` allows."""
    return int(min(MAX_VARIABLES, math.sqrt(memory.available() / 8 / dialect.copies)))


def limit_cells(name: str, count: int, dialect: Dialect) -> None:
    limit(name, max(count - MARGIN, 0), dialect)


def limit_list(name: str, n: int, dialect: Dialect) -> None:
    """Refuse a list of pairs with too many variables. Only a sparse one is never dense."""
    if dialect.absent != "zero":
        advice = dialect.advice(name, "absent", "zero")
        limit(name, n, dialect, f"if the pairs that it leaves out are 0, say {advice}")


def limit_array(name: str, shape: tuple[int, ...], dialect: Dialect) -> None:
    limit(name, math.ceil(math.sqrt(math.prod(shape))), dialect)


def limit_entries(name: str, shape: tuple[int, ...], count: int) -> None:
    """Refuse a sparse matrix whose stored entries, or whose variables, would not fit in memory."""
    what = f"{name}: a sparse table of {max(shape)} variables and {count} entries"
    memory.require_memory(what, _BYTES_AN_ENTRY * (count + max(shape)))


@contextlib.contextmanager
def naming_damage(name: str, kind: str = "") -> Iterator[None]:
    """Turn the many errors that libraries raise on a damaged file into one that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        is_ours = isinstance(error, ValueError | ImportError) and str(error).startswith(name)
        if is_ours or isinstance(error, MemoryError):
            raise
        kind = kind or Path(name).suffix.partition(":")[0]
        raise ValueError(f"{name}: the file cannot be read as {kind}: {error}") from None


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
