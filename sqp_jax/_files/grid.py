"""A file as rows of cells, each known by its kind, and what the user says about how to read it."""

import functools
import re
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from sqp_jax._files import cells
from sqp_jax._files.cells import BLANK, NUMBER, TEXT

_FILLED = re.compile(f"[^{BLANK}]")
_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?([1-9]\d*):\$?([A-Z]{1,3})\$?([1-9]\d*)", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. None leaves a matter to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    labels: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    range: str | None = None
    # Whether a lone dash is "zero" or "unknown", and a bare triangle's diagonal "present" or
    # "absent".
    dash: str | None = None
    diagonal: str | None = None


class Row:
    """A row of cells. A long row of plain numbers is not split into cells unless that is needed.

    Attributes:
        number: its place in the file, from 1.
        kinds: a letter for each cell, from `cells.kind`.
        head: its first cells, which are always at hand.
        plain: the values of all its cells, NaN for those that are no numbers, or None.
    """

    def __init__(self, number: int, head: list[str]) -> None:
        self.number, self.head, self.kinds = number, head, "".join(map(cells.kind, head))
        self.plain: np.ndarray | None = None
        # The decimal mark of the plain values, if they have one, and how to find the other cells.
        self.mark: str | None = None
        self.rest: Callable[[], list[str]] = list

    def __len__(self) -> int:
        return len(self.kinds)

    @functools.cached_property
    def cells(self) -> list[str]:
        return self.head + self.rest()

    def cell(self, column: int) -> str:
        if column >= len(self.kinds):
            return ""
        return self.head[column] if column < len(self.head) else self.cells[column]

    def kind(self, column: int) -> str:
        return self.kinds[column : column + 1] or BLANK

    @property
    def extent(self) -> int:
        """How many cells there are up to the last that is not blank."""
        return len(self.kinds.rstrip(BLANK))

    @property
    def start(self) -> int:
        """The first cell that is not blank."""
        return len(self.kinds) - len(self.kinds.lstrip(BLANK))

    @property
    def numbers(self) -> int:
        return self.kinds.count(NUMBER)

    @property
    def is_words(self) -> bool:
        return TEXT in self.kinds and not self.numbers

    def only(self, columns: Container[int]) -> "Row":
        """The row with its other cells blank."""
        return Row(self.number, [self.cell(c) if c in columns else "" for c in range(len(self))])

    def filled(self, first: int = 0) -> list[int]:
        return [match.start() for match in _FILLED.finditer(self.kinds, first)]


@dataclass(frozen=True)
class Grid:
    name: str
    rows: list[Row]
    # The delimiter, or None for a sheet. With spaces a blank cell leaves no trace; in a sheet a row
    # may stop anywhere.
    delimiter: str | None
    # Whether the user chose these very cells, and how many columns of the file lie to their left.
    chosen: bool = False
    margin: int = 0

    def place(self, row: Row, column: int) -> str:
        return f"row {row.number}, column {self.margin + column + 1}"

    def fail(self, reason: str) -> NoReturn:
        raise ValueError(f"{self.name}: {reason}")

    def span(self, rows: Iterable[Row], first: int, last: int) -> str:
        """A range of cells, as a spreadsheet writes it."""
        numbers = [row.number for row in rows]
        left, right = (_letters(self.margin + column) for column in (first, last))
        return f"{left}{min(numbers)}:{right}{max(numbers)}"

    def fail_for_several(self, tables: Iterable[list[Row]]) -> NoReturn:
        """Each table is given by rows that have only its own cells."""
        corners = sorted(
            (
                min(r.number for r in rows),
                min(r.start for r in rows),
                max(r.extent for r in rows),
                k,
                rows,
            )
            for k, rows in enumerate(tables)
        )
        ranges = " and ".join(self.span(rows, first, end - 1) for _, first, end, _, rows in corners)
        self.fail(f"it holds several tables, in {ranges}; choose one with --range")

    def within(self, text: str | None) -> "Grid":
        """The cells in a range such as A2:E6."""
        if text is None:
            return self
        if not (match := _RANGE.fullmatch(text.strip())):
            raise ValueError(f"--range must look like A2:E6, but is {text!r}")
        left, right = sorted(map(_column, match.group(1, 3)))
        top, bottom = sorted(map(int, match.group(2, 4)))
        given = {row.number: row for row in self.rows}
        if bottom > max(given, default=0) + len(given) or right > 2 * max(
            map(len, self.rows), default=0
        ):
            self.fail(f"the range {text} lies far beyond its cells")
        rows = [
            Row(k, [given[k].cell(c) if k in given else "" for c in range(left, right + 1)])
            for k in range(top, bottom + 1)
        ]
        if self.delimiter == " ":
            rows = [Row(row.number, row.cells[: row.extent]) for row in rows]
        return replace(self, rows=rows, chosen=True, margin=left)


def _letters(column: int) -> str:
    return ("" if column < 26 else _letters(column // 26 - 1)) + chr(ord("A") + column % 26)


def _column(letters: str) -> int:
    return functools.reduce(lambda total, c: 26 * total + ord(c) - ord("@"), letters.upper(), 0) - 1
