"""The checks that all readers share, for files that are too large, damaged or ambiguous."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from sqp_jax._jax import memory
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import cells, words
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


def _most_variables(dialect: Dialect) -> int:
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


# Refuses too large a table while its text arrives, and not after gigabytes have been parsed.

# A line whose cells average more bytes than this is not a row of numbers.
_LONGEST_CELL = 1000
_TO_SPACES = bytes.maketrans(b",;|", b"   ")
_QUOTED = re.compile(rb'"[^"\n]*"')


class SizeWatch:
    """Looks at the pieces of a file for a row that is too wide, or for too many rows."""

    def __init__(self, name: str, dialect: Dialect = Dialect()) -> None:
        self._name, self._dialect, self._most = name, dialect, _most_variables(dialect)
        self._open_line = b""
        # The start of each line, until there are more than any square table has.
        self._starts: list[bytes] = []
        # The first long lines, which show how many cells of a row are not entries.
        self._first: list[list[str]] = []

    def add(self, piece: bytes) -> None:
        """The next piece. Only its first and last long lines are measured, to save time."""
        if len(self._starts) > MAX_ROWS or piece.isspace():
            return
        # Dropping the zero bytes turns UTF-16 into something close enough to ASCII.
        text = self._open_line + (piece.replace(b"\0", b"") or piece)
        *lines, self._open_line = text.split(b"\n" if b"\n" in text else b"\r")
        limit(self._name, len(self._open_line) // _LONGEST_CELL, self._dialect)
        long = [line for line in lines if len(line) > self._most]
        self._first += map(_split, long[: max(3 - len(self._first), 0)])
        for line in [*long[:1], *long[-1:]] if len(self._first) == 3 else ():
            if max(_most_cells(line), len(self._first[0])) > self._most:
                self._limit_row(_split(line))
        self._starts += [line[:_LONGEST_CELL] for line in filter(bytes.strip, lines)]
        if len(self._starts) > MAX_ROWS:
            self._limit_list()

    def look_at_end(self, piece: bytes) -> None:
        """The last bytes of a file, where a lower triangle has its longest row."""
        line = max(piece.replace(b"\0", b"").splitlines(), key=len, default=b"")
        if len(self._starts) <= MAX_ROWS and _most_cells(line) > self._most:
            self._limit_row(_split(line), spare=0 if len(self._first) == 3 else MARGIN)

    def _limit_row(self, row: list[str], spare: int = 0) -> None:
        header, *rows = self._first or [[]]
        labels = 0
        while len(rows) == 2 and _holds_labels([cell for r in rows for cell in r[labels:][:1]]):
            labels += 1
        margins = sum(map(words.is_statistic, header[labels:][:MARGIN] + header[-MARGIN:]))
        for line in (header, row):
            entries = sum(map(bool, line[labels:])) - margins
            limit(self._name, max(entries - spare, 0), self._dialect)

    def _limit_list(self) -> None:
        """Refuse too many lines, unless they are a list of pairs, whose labels repeat."""
        rows = [tuple(line.translate(_TO_SPACES).split()) for line in self._starts[:MAX_ROWS]]
        columns = ({row[c] for row in rows if c < len(row)} for c in range(3))
        fewest = min(map(len, columns))
        wide = sum(len(row) > 2 * WIDEST_LIST for row in rows) > len(rows) / 2
        repeated = len(set(self._starts[:MAX_ROWS])) < len(rows) / 2
        # A list of constraints is never larger than the matrix that it goes with.
        is_matrix = self._dialect.is_for_a_matrix
        if wide or (is_matrix and (repeated or not fewest)):
            limit(self._name, len(rows), self._dialect)
        if is_matrix:
            limit_list(self._name, fewest, self._dialect)


def _most_cells(line: bytes) -> int:
    return 1 + max(map(line.count, (b",", b";", b"\t", b"|", b" ")))


def _split(line: bytes) -> list[str]:
    """A long line's cells, roughly. A comma or a space parts them only if nothing else does."""
    text = (
        _QUOTED.sub(lambda m: re.sub(rb'[\s,;|"]', b"", m[0]), line).decode("latin-1").strip("\r")
    )
    marks = (mark for mark in "\t;|," if text.count(mark) > MARGIN)
    return [cell.strip() for cell in text.split(next(marks, None))]


def _holds_labels(column: list[str]) -> bool:
    """Whether two cells, one above the other, are words or count the rows."""
    counts = all(map(str.isdigit, column)) and len(set(column)) == 2
    return counts or any(map(cells.is_text, column))
