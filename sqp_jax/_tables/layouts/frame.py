"""A `Frame` records where a layout found each variable's label and each value."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sqp_jax._tables.account import Skipped
from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.cells import BLANK, DASH, MISSING, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row, consecutive


class Placement(NamedTuple):
    """Some cells of a row of the file, which are entries of row i of the matrix."""

    row: Row
    i: int
    sources: Sequence[int]
    targets: Sequence[int]


@dataclass
class Frame:
    # The layout's name, and where the labels came from, as the report gives them.
    layout: str
    size: int
    labels: list[str] | None = None
    labels_from: str = ""
    placements: list[Placement] = field(default_factory=list)
    # The cells that hold labels, as a row and its columns.
    label_cells: list[tuple[Row, Sequence[int]]] = field(default_factory=list)
    # Rows, and columns, whose numbers are known to be something else than the matrix.
    aside_rows: set[int] = field(default_factory=set)
    aside_columns: set[int] = field(default_factory=set)

    def used_cells(self) -> list[tuple[Row, Sequence[int]]]:
        """The cells that hold values or labels, as rows and their columns."""
        return [(p.row, p.sources) for p in self.placements] + self.label_cells

    def place(self, row: Row, i: int, sources: Sequence[int], targets: Sequence[int]) -> None:
        """Record those of the cells that the row has."""
        count = (
            len(sources)
            if not sources or sources[-1] < len(row)
            else sum(c < len(row) for c in sources)
        )
        self.placements.append(Placement(row, i, sources[:count], targets[:count]))


def compact(columns: list[int]) -> Sequence[int]:
    """The columns as a `range` if they are consecutive, since that is much faster to read."""
    run = range(columns[0], columns[0] + len(columns)) if columns else range(0)
    return run if columns == list(run) else columns


# Reads the numbers in cells. Matrices, lists, weights and limits all use these rules.


class Run(NamedTuple):
    """Some cells of a row, from left to right."""

    row: Row
    columns: Sequence[int]

    def of_kind(self, kind: str) -> Iterator[int]:
        """The places in the run of the cells of this kind."""
        kinds, columns = self.row.kinds, self.columns
        if columns and kind in kinds[columns[0] : columns[-1] + 1]:
            yield from (k for k, column in enumerate(columns) if kinds[column] == kind)

    def unconverted(self, mark: str) -> Iterator[tuple[int, str]]:
        """The places and the texts of the numbers that have no value yet under this mark."""
        row = self.row
        converted = row.tail is not None and row.tail.mark in (None, mark)
        for k, column in enumerate(self.columns):
            if converted and column >= len(row.head):
                return
            if row.kinds[column] == NUMBER:
                yield k, row.cell(column)


# Where the cell at a place in a run stands in the file.
Locator = Callable[[Run, int], str]


def read_numbers(grid: Grid, runs: list[Run], locate: Locator) -> Iterator[np.ndarray]:
    """The values of each run, with NaN wherever no number stands."""
    for run in runs:
        for k in run.of_kind(TEXT):
            grid.fail(f"{locate(run, k)} is not a number: {run.row.cell(run.columns[k])[:40]!r}")
    mark = _decimal_mark(grid, runs, locate)
    for run in runs:
        row, columns = run
        if row.tail is None:
            values = np.full(len(columns), np.nan)
        else:
            values = np.append(np.full(len(row.head), np.nan), row.tail.values)[_index(columns)]
        for k, text in run.unconverted(mark):
            if (value := cells.parse(text, mark)) is None:
                grid.fail(f"{locate(run, k)} has another decimal mark: {text[:40]!r}{_own(grid)}")
            values[k] = value
        yield values


def _own(grid: Grid) -> str:
    is_flag = "decimal" in grid.dialect.flags
    return "; to give one file its own mark, name it as FILE:decimal=point or comma" * is_flag


def _decimal_mark(grid: Grid, runs: list[Run], locate: Locator) -> str:
    """The one mark under which every number can be read, or else the one that the user gave."""
    said = grid.dialect.decimal
    if said and "decimal" not in grid.dialect.hints:
        return said
    # If no number has a comma, 1.234 is ambiguous only in a file from a place that uses decimal
    # commas.
    if grid.delimiter != ";" and not any(
        (row.tail and row.tail.mark == ",") or "," in "".join(row.head) for row, _ in runs
    ):
        return "."

    def numbers(mark: str) -> Iterator[tuple[int, int, str]]:
        return ((r, k, text) for r, run in enumerate(runs) for k, text in run.unconverted(mark))

    misfits = {
        mark: next((cell for cell in numbers(mark) if cells.parse(cell[2], mark) is None), None)
        for mark in ".,"
    }
    if fitting := [mark for mark, misfit in misfits.items() if misfit is None]:
        if len(fitting) == 1 or said:
            return said if said in fitting else fitting[0]
        for r, k, text in (cell for mark in ".," for cell in numbers(mark)):
            if cells.parse(text, ".") != cells.parse(text, ","):
                grid.fail(
                    f"{locate(runs[r], k)}: {text!r} may have a decimal mark or a thousands mark; "
                    f"say which with {grid.advice('decimal', 'point', 'comma')}"
                )
        return "."
    r, k, text = max(filter(None, misfits.values()))
    grid.fail(f"{locate(runs[r], k)} mixes decimal points and commas: {text[:40]!r}")


def dash_value(grid: Grid, place: str) -> float:
    """What a lone dash means, which only the user can say."""
    if grid.dialect.dash is None:
        grid.fail(
            f"{place} is a lone dash, which may mean 0 or an unknown entry; "
            f"say which with {grid.advice('dash', 'zero', 'unknown')}"
        )
    return 0.0 if grid.dialect.dash == "zero" else np.nan


def fill_dash(grid: Grid, values: Any, i: int, j: int, place: str) -> None:
    """Resolve a dash. On the diagonal, or opposite a number, it is only a placeholder.

    `values` is a matrix, or any mapping from places to entries.
    """
    if i != j and np.isnan(values[j, i]):
        values[i, j] = dash_value(grid, place)
    elif grid.dialect.dash == "zero" and (
        grid.dialect.diagonal == "present" if i == j else values[j, i] == 0
    ):
        values[i, j] = 0


def read_entries(grid: Grid, frame: Frame) -> np.ndarray:
    """The frame's matrix, with NaN wherever no number stands."""

    def locate(run: Run, k: int) -> str:
        return grid.place(run.row.number, run.columns[k])

    runs = [Run(placement.row, placement.sources) for placement in frame.placements]
    values = np.full((frame.size, frame.size), np.nan)
    for placement, numbers in zip(frame.placements, read_numbers(grid, runs, locate), strict=True):
        values[placement.i, _index(placement.targets)] = numbers
    for placement, run in zip(frame.placements, runs, strict=True):
        for k in run.of_kind(DASH):
            fill_dash(grid, values, placement.i, placement.targets[k], locate(run, k))
    return values


def fill_absent(frame: Frame, values: np.ndarray) -> None:
    """Put 0 for each pair that a table leaves blank, or marks with a dot. NA stays unknown."""
    is_given = ~np.isnan(values) | np.eye(frame.size, dtype=bool)
    for row, i, sources, targets in frame.placements:
        for k in Run(row, sources).of_kind(MISSING):
            is_given[i, targets[k]] = row.cell(sources[k]) != "."
    values[~is_given & ~is_given.T] = 0


def _index(columns: Sequence[int]) -> slice | list[int]:
    return slice(columns.start, columns.stop) if isinstance(columns, range) else list(columns)


# The cells that a layout does not use. Each is named in the report, or the file is refused.

_LONGEST_TEXT = 60
# A block of fewer columns of numbers than this, beside a larger matrix, describes its variables.
_NARROWEST_TABLE = 4


def account_for_the_rest(grid: Grid, frame: Frame) -> tuple[Skipped, ...]:
    """What was left out: first the columns beside the table, and then the rest by rows."""
    left, own = _unused(grid, frame), {row.number for row, _ in frame.used_cells()}
    _refuse_other_tables(grid, frame, left, own)
    skipped = []
    for column in sorted(frame.aside_columns):
        if rows := [row for row in left if row.number in own and row.kind(column) != BLANK]:
            texts = [row.cell(column) for row in rows]
            skipped.append(summary(grid.span(rows, column, column), texts))
    for row in left:
        aside = frame.aside_columns if row.number in own else ()
        if columns := [column for column in row.filled() if column not in aside]:
            texts = [row.cell(column) for column in columns]
            skipped.append(summary(grid.span([row], columns[0], columns[-1]), texts))
    return tuple(skipped)


def summary(span: str, texts: list[str]) -> Skipped:
    first, _, last = span.partition(":")
    text = " ".join(texts[:_LONGEST_TEXT])
    text = text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
    return Skipped(first if first == last else span, text)


def _unused(grid: Grid, frame: Frame) -> list[Row]:
    """Each row that has cells which are neither values nor labels, with only those cells."""
    kinds = {row.number: bytearray(row.kinds, "ascii") for row in grid.rows}
    for row, columns in frame.used_cells():
        own = kinds.get(row.number, bytearray())
        for run in [columns] if isinstance(columns, range) else (range(c, c + 1) for c in columns):
            own[run.start : run.stop] = BLANK.encode() * len(own[run.start : run.stop])
    return [
        Row(row.number, [row.cell(c) if kind != BLANK else "" for c, kind in enumerate(left)])
        for row in grid.rows
        if (left := kinds[row.number].decode().rstrip(BLANK))
    ]


def _refuse_other_tables(grid: Grid, frame: Frame, left: list[Row], own: set[int]) -> None:
    """A block of numbers that nothing explains may be the table that was wanted.

    `own` has the numbers of the table's rows, in which a column that was set aside is explained.
    """

    def unexplained(row: Row) -> int:
        aside = frame.aside_columns if row.number in own else ()
        count = row.numbers - sum(row.kind(column) == NUMBER for column in aside)
        return 0 if row.number in frame.aside_rows else count

    others = []
    for run in consecutive(left, lambda row: row.number):
        numeric = [row for row in run if unexplained(row)]
        narrowest = max(min(len(numeric) - 1, frame.size, _NARROWEST_TABLE), 2)
        if len(numeric) > 1 and max(map(unexplained, numeric)) >= narrowest:
            # A header stands just above, and a title above that has one cell.
            top = next(k for k, row in enumerate(run) if row is numeric[0] or len(row.filled()) > 1)
            others.append(run[top : run.index(numeric[-1]) + 1])
    if others:
        ours = [part for row, columns in frame.used_cells() if (part := row.only(columns)).extent]
        grid.fail_for_several([ours, *others])
