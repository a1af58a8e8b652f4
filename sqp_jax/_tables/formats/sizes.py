"""Refuses too large a table while its text arrives, and not after gigabytes have been parsed."""

import re

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.guards import (
    MARGIN,
    MAX_ROWS,
    WIDEST_LIST,
    limit,
    limit_list,
    most_variables,
)

# A line whose cells average more bytes than this is not a row of numbers.
_LONGEST_CELL = 1000
_TO_SPACES = bytes.maketrans(b",;|", b"   ")
_QUOTED = re.compile(rb'"[^"\n]*"')


class SizeWatch:
    """Looks at the pieces of a file for a row that is too wide, or for too many rows."""

    def __init__(self, name: str, dialect: Dialect = Dialect()) -> None:
        self._name, self._dialect, self._most = name, dialect, most_variables(dialect)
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
