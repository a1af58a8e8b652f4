"""Reads the numbers in cells. Matrices, lists, weights and limits all use these rules."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.cells import DASH, MISSING, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts.frame import Frame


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
