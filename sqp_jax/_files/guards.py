"""What every reader of a matrix refuses: a file that is too large, damaged or ambiguous."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

MOST_VARIABLES = 12_000
MOST_BYTES = 2**32
# The rows or columns that a grid of cells may have beside its matrix, for titles and labels.
MARGIN = 100
# A list of pairs has at most this many columns. SPSS gives each variable up to this many rows.
WIDEST_LIST, _ROWS_A_VARIABLE = 12, 4
_LONGEST_CELL = 1000  # bytes, on average over a line


def limit(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MOST_VARIABLES or math.prod(shape) > MOST_VARIABLES**2:
        raise ValueError(
            f"{name}: the table is over the limit of {MOST_VARIABLES} rows and columns"
        )


def limit_cells(name: str, count: int) -> None:
    limit(name, (count - MARGIN,))


class LineCount:
    """Refuses text that is too large a table as it arrives, and not after gigabytes are parsed."""

    def __init__(self, name: str) -> None:
        self._name, self._lines, self._open = name, list[bytes](), b""
        self._most = _ROWS_A_VARIABLE * (MOST_VARIABLES + MARGIN)

    def add(self, piece: bytes) -> None:
        if len(self._lines) > self._most:
            return
        first = not self._lines
        # Past the first piece only the count of lines matters, unless they are short.
        short = first or piece.count(b"\n", 0, 2**12) > 1
        lines = (self._open + piece).splitlines(keepends=True) if short else piece.split(b"\n")
        self._open = lines.pop() if short else b""
        if first:
            for line in (*lines, self._open):
                self._limit_width(line)
        self._lines += [line[:_LONGEST_CELL] for line in lines if not line.isspace()]
        if len(self._lines) > self._most:
            self._limit_list()

    def _limit_width(self, line: bytes) -> None:
        if len(line) > MOST_VARIABLES:
            marks = [line.count(mark) for mark in (b";", b",")]
            limit_cells(self._name, marks[0] or max(len(line.split()), marks[1]))
        limit_cells(
            self._name,
            len(line) // _LONGEST_CELL if line.count(0) * 2 < len(line) + 2 else len(line),
        )

    def _limit_list(self) -> None:
        """So many lines can only be a list of pairs, whose labels repeat while its lines do not."""
        rows = [re.split(rb"[\s,;|]+", line.strip()) for line in self._lines]
        columns = ({row[c] for row in rows if c < len(row)} for c in range(3))
        fewest = sorted(map(len, columns))[0]
        wide = sum(len(row) > 4 * WIDEST_LIST for row in rows) > len(rows) / 2
        repeated = len(set(self._lines)) < len(rows) / 2
        limit(self._name, (len(rows) if wide or repeated or not fewest else fewest,))


@contextlib.contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Libraries raise all manner of errors on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        if isinstance(error, ValueError | ImportError) and str(error).startswith(name):
            raise
        raise ValueError(
            f"{name}: the file cannot be read as {Path(name).suffix}: {error}"
        ) from None


def choose(name: str, candidates: list[str], wanted: str | None) -> str:
    if wanted in candidates or (wanted is None and len(candidates) == 1):
        return wanted or candidates[0]
    if not candidates:
        raise ValueError(f"{name}: there is no matrix in it")
    raise ValueError(
        f"{name}: it holds {', '.join(map(repr, candidates))}; choose one with --sheet"
    )
