"""A file as a grid of cells, each classified as a number, text, a blank and so on."""

import functools
import itertools
import re
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Protocol, TypeVar

from sqp_jax._jax.memory import require_memory
from sqp_jax._tables.dialect import CELL_RANGE, Dialect
from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.blocks import Block
from sqp_jax._tables.formats.cells import BLANK, NUMBER, TEXT, PlainCells, read_plain
from sqp_jax._tables.formats.guards import MAX_ROWS

T = TypeVar("T")

# The first cells of a row may be labels, so they are always kept as text.
HEAD = 4
# From this many cells on, a row's numbers are converted in one call, which is faster.
_LONG_ROW = 50
_BYTES_A_ROW = 400  # the least that a parsed row takes
_FILLED = re.compile(f"[^{BLANK}]")


class Row:
    """A row of cells. A long run of plain numbers is not split into cells unless that is needed.

    Attributes:
        number: its place in the file, from 1.
        kinds: a letter for each cell, from `cells.kind`.
        head, tail: its first cells, and the plain numbers that follow them, if any.
    """

    def __init__(self, number: int, head: list[str], tail: PlainCells | None = None) -> None:
        if tail is None and len(head) > _LONG_ROW:
            plain = read_plain("\t".join(head[HEAD:]), "\t")
            if plain and len(plain.kinds) == len(head) - HEAD:
                head, tail = head[:HEAD], plain
        self.number, self.head, self.tail = number, head, tail
        self.kinds = "".join(map(cells.kind, head)) + (tail.kinds if tail else "")

    def __len__(self) -> int:
        return len(self.kinds)

    @functools.cached_property
    def cells(self) -> list[str]:
        return self.head + self.tail.text.split(self.tail.delimiter) if self.tail else self.head

    def cell(self, column: int) -> str:
        if column < len(self.head):
            return self.head[column]
        if self.tail is None or self.kind(column) == BLANK:
            return ""
        # The cells are not kept, since splitting every row of a large file would take much memory.
        place = column - len(self.head)
        if column == len(self) - 1:
            return self.tail.text.rpartition(self.tail.delimiter)[2]
        if place < _LONG_ROW:
            return self.tail.text.split(self.tail.delimiter, place + 1)[place]
        return self.cells[column]

    def kind(self, column: int) -> str:
        return self.kinds[column : column + 1] or BLANK

    def value(self, column: int) -> float:
        """A cell's number under its likelier decimal mark, or NaN. It serves to find the layout."""
        if self.tail and len(self.head) <= column < len(self):
            return float(self.tail.values[column - len(self.head)])
        return cells.likely_value(self.cell(column))

    @property
    def extent(self) -> int:
        """How many cells there are up to the last that is not blank."""
        return len(self.kinds.rstrip(BLANK))

    @property
    def start(self) -> int:
        """The first cell that is not blank."""
        return len(self.kinds) - len(self.kinds.lstrip(BLANK))

    @functools.cached_property
    def numbers(self) -> int:
        return self.kinds.count(NUMBER)

    @property
    def is_words(self) -> bool:
        return TEXT in self.kinds and not self.numbers

    def only(self, columns: Container[int]) -> "Row":
        """The row with its other cells blank."""
        return Row(self.number, [self.cell(c) if c in columns else "" for c in range(len(self))])

    def places(self, kind: str) -> list[int]:
        """The columns of the cells of this kind."""
        return [match.start() for match in re.finditer(re.escape(kind), self.kinds)]

    def filled(self, first: int = 0) -> list[int]:
        return [match.start() for match in _FILLED.finditer(self.kinds, first)]


class Middle(Protocol):
    """The lines between the first and the last few of a long list, which are parsed on demand."""

    @property
    def numbers(self) -> range: ...

    def rows(self) -> Iterator[Row]: ...

    def blocks(self) -> Iterator[Block]: ...


@dataclass(frozen=True)
class Grid:
    """The rows of a file.

    Attributes:
        delimiter: None for a sheet. With spaces a blank cell leaves no trace, and in a sheet a row
            may stop anywhere.
        notes: what was assumed in reading the file, for the report.
        middle: the rows that are not in `rows`, if the file is long and narrow.
        margin: how many columns of the file lie to the left of the range that the user chose.
        is_transposed: whether the rows are the file's columns.
        stated_size: how many variables the file says that it has, if it does.
    """

    name: str
    rows: list[Row]
    delimiter: str | None
    dialect: Dialect
    notes: tuple[str, ...] = ()
    middle: Middle | None = None
    margin: int = 0
    is_transposed: bool = False
    stated_size: int | None = None

    def place(self, number: int, column: int) -> str:
        """A cell, as its user would look for it."""
        number, column = self._in_file(number, column)
        if self.delimiter is None:
            return f"cell {letters(column)}{number}"
        return f"row {number}, column {column + 1}"

    def column_name(self, column: int) -> str:
        if self.is_transposed:
            return f"row {column + 1}"
        column += self.margin
        return f"column {letters(column) if self.delimiter is None else column + 1}"

    def span(self, rows: Iterable[Row], first: int, last: int) -> str:
        """A range of cells, as a spreadsheet writes it."""
        numbers = [row.number for row in rows]
        (top, left), (bottom, right) = map(
            self._in_file, (min(numbers), max(numbers)), (first, last)
        )
        return f"{letters(left)}{top}:{letters(right)}{bottom}"

    def _in_file(self, number: int, column: int) -> tuple[int, int]:
        number, column = (column + 1, number - 1) if self.is_transposed else (number, column)
        return number, self.margin + column

    def advice(self, option: str, *values: str) -> str:
        return self.dialect.advice(self.name, option, *values)

    def fail(self, reason: str) -> NoReturn:
        raise ValueError(f"{self.name}: {reason}")

    def fail_layout(self, reason: str, clue: str = "") -> NoReturn:
        """Refuse a layout. In a console's listing, what seems to be a faulty label is more likely
        a title or a command that spaces have cut into words, so only a `clue` is given."""
        if self.delimiter == " " and any(TEXT in row.kinds for row in self.rows):
            aside = f" ({clue})" if clue else ""
            reason = f"this listing is not understood{aside}; save the table as a CSV file"
        self.fail(reason)

    def fail_for_several(self, tables: Iterable[list[Row]]) -> NoReturn:
        """Each table is given by rows that have only its own cells."""
        ordered = sorted(tables, key=lambda rows: min((row.number, row.start) for row in rows))
        ranges = [
            self.span(rows, min(row.start for row in rows), max(row.extent for row in rows) - 1)
            for rows in ordered
        ]
        self.fail(
            f"it holds several tables, in {' and '.join(ranges)}; "
            f"choose one, as with {self.advice('range', ranges[0])}"
        )

    def require_few_rows(self, variables: int = 0) -> None:
        """Refuse a long file that is no list of pairs, unless it may have a row for each variable.

        A console's listing may be longer, since it wraps a wide table.
        """
        may_wrap = (
            self.delimiter == " " and self.dialect.is_for_a_matrix and not self.dialect.absent
        )
        count = len(self.rows) + len(self.middle.numbers if self.middle else ())
        if self.middle and count > MAX_ROWS + variables and not may_wrap:
            advice = f"; if it lists the nonzero pairs, say {self.advice('absent', 'zero')}"
            self.fail(
                f"its {count} rows are over the limit for a table, and it is not clear which two "
                "columns would name the pairs of a list"
                + advice
                * (self.dialect.is_for_a_matrix and not self.dialect.absent)
            )

    def whole(self) -> "Grid":
        """The grid with all its rows parsed."""
        if self.middle is None:
            return self
        count = len(self.middle.numbers)
        require_memory(f"{self.name}: a file of {count} rows", _BYTES_A_ROW * count)
        rows = sorted([*self.rows, *self.middle.rows()], key=lambda row: row.number)
        return replace(self, rows=rows, middle=None)

    def transposed(self) -> "Grid":
        rows, width = {row.number: row for row in self.rows}, max(map(len, self.rows))
        numbers = range(1, max(row.number for row in self.rows if row.extent) + 1)
        columns = [
            Row(c + 1, [rows[k].cell(c) if k in rows else "" for k in numbers])
            for c in range(width)
        ]
        return replace(self, rows=columns, is_transposed=True)

    def within_range(self) -> "Grid":
        """The cells in the dialect's range, such as A2:E6."""
        if (text := self.dialect.range) is None:
            return self
        if not (match := re.fullmatch(CELL_RANGE, text.strip())):
            raise ValueError(f"--range must look like A2:E6, but is {text!r}")
        left, right = sorted(map(column_index, match.group(1, 3)))
        top, bottom = sorted(map(int, match.group(2, 4)))
        given = {row.number: row for row in self.whole().rows}
        width = max(map(len, given.values()), default=0)
        if bottom > max(given, default=0) + len(given) or right > 2 * width:
            self.fail(f"the range {text} lies far beyond its cells")
        rows = []
        for k in range(top, bottom + 1):
            inside = given[k].cells[left : right + 1] if k in given else []
            padding = [""] * (right + 1 - left - len(inside)) * (self.delimiter != " ")
            rows.append(Row(k, inside + padding))
        return replace(self, rows=rows, middle=None, margin=left, stated_size=None)


def consecutive(items: Iterable[T], number: Callable[[T], int]) -> list[list[T]]:
    """The items in runs, within which each has the next `number`."""
    groups = itertools.groupby(enumerate(items), lambda pair: number(pair[1]) - pair[0])
    return [[item for _, item in group] for _, group in groups]


def letters(column: int) -> str:
    return ("" if column < 26 else letters(column // 26 - 1)) + chr(ord("A") + column % 26)


def column_index(name: str) -> int:
    return functools.reduce(lambda total, c: 26 * total + ord(c) - ord("@"), name.upper(), 0) - 1
