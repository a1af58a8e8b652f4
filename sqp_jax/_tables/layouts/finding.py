"""Finds the table in a grid. It tries each layout, and checks that every cell is explained."""

import dataclasses

import numpy as np

from sqp_jax._tables.account import ABSENT_ARE_ZERO, Skipped, describe
from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.grid import Grid, letters
from sqp_jax._tables.formats.guards import limit
from sqp_jax._tables.layouts import bare, crossed, margins
from sqp_jax._tables.layouts.frame import (
    Frame,
    account_for_the_rest,
    fill_absent,
    read_entries,
    summary,
)
from sqp_jax._tables.layouts.lists import pairs
from sqp_jax._tables.layouts.programs import find_written, wanted_rows, with_whole_labels
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table, with_labels


def find_table(grid: Grid, size: int | None = None) -> Table | SparseTable:
    """The matrix in a grid. A table of constraints comes with the `size` that it should have."""
    said = grid.dialect.labels
    if said in (None, "both") and (frame := find_written(grid)):
        return as_table(grid, frame)
    grid = with_whole_labels(grid)
    if said is None and size is None and (table := pairs.find_matrix(grid)) is not None:
        return table
    if grid.middle:
        grid.require_few_rows()
        grid = with_whole_labels(grid.whole())
    if not any(row.numbers for row in grid.rows) and size is None:
        grid.fail("there is no table of numbers in it")
    if said in (None, "both"):
        kept, aside = wanted_rows(grid)
        if frame := crossed.find(kept):
            frame.aside_rows |= aside
            return as_table(grid, frame)
        if said:
            grid.fail("it was said to have labels on both sides, but no row matches a column")
    return as_table(grid, bare.find(grid, size))


def as_table(grid: Grid, frame: Frame) -> Table:
    limit(grid.name, frame.size, grid.dialect)
    if grid.dialect.column is not None and "column" not in grid.dialect.hints:
        grid.fail(f"it is a table, and only a list has a column such as {grid.dialect.column!r}")
    skipped = account_for_the_rest(grid, frame)
    values, labels = read_entries(grid, frame), frame.labels
    notes = grid.notes
    if grid.dialect.absent == "zero":
        fill_absent(frame, values)
        notes += (ABSENT_ARE_ZERO,)
    if labels and grid.delimiter is not None:
        labels = list(map(cells.unescape, labels))
    if grid.dialect.role == "correlations":
        skipped = _drop_reliabilities(grid, frame, values) + skipped
    borders = margins.on_both_axes(values, labels, grid.dialect)
    kept = [i for i in range(frame.size) if i not in borders]
    if borders:
        skipped = _name_borders(grid, frame, borders) + skipped
        values, labels = values[np.ix_(kept, kept)], labels and [labels[i] for i in kept]
    marks = sum(
        cells.has_mark(p.row.head[c])
        for p in frame.placements
        for c in p.sources[: len(p.row.head)]
        if c < len(p.row.head)
    )
    source = f"labels from {frame.labels_from}" if frame.labels else "no labels"
    reading = dataclasses.replace(
        describe(grid.name, values, source, frame.layout),
        significance_marks=marks,
        skipped=skipped,
        notes=notes,
    )
    table = with_labels(grid.name, values, None, labels, origin=1)
    return dataclasses.replace(
        table, reading=reading, sheet_places=_sheet_places(grid, frame, kept)
    )


def _drop_reliabilities(grid: Grid, frame: Frame, values: np.ndarray) -> tuple[Skipped, ...]:
    """On a diagonal, parentheses hold a scale's reliability, and not a negative number."""
    found = [
        (p, column)
        for p in frame.placements
        if p.i in p.targets[: len(p.row.head)]
        and (column := p.sources[p.targets.index(p.i)]) < len(p.row.head)
        and p.row.head[column].startswith("(")
    ]
    if not found:
        return ()
    unit = 100 if np.nanmax(np.abs(values)) > 1 and np.any(values.diagonal() == 100) else 1
    for placement, _ in found:
        values[placement.i, placement.i] = unit
    span = grid.span([p.row for p, _ in found], min(c for _, c in found), max(c for _, c in found))
    return (summary(span, ["reliabilities on the diagonal,", *(p.row.head[c] for p, c in found)]),)


def _name_borders(grid: Grid, frame: Frame, borders: list[int]) -> tuple[Skipped, ...]:
    rows = {p.i: p.row for p in reversed(frame.placements)}
    labels = frame.labels or ["totals"] * frame.size
    return tuple(
        summary(
            grid.span([rows[i]], rows[i].start, rows[i].extent - 1),
            [f"{labels[i]}, and its column"],
        )
        for i in sorted(borders)
        if i in rows
    )


def _sheet_places(
    grid: Grid, frame: Frame, kept: list[int]
) -> tuple[dict[int, int], dict[int, str]]:
    """Each variable's row and column in a workbook, if it has just one of each."""
    rows = {p.i: p.row.number for p in frame.placements}
    if grid.delimiter is not None or len(rows) < len(frame.placements) or not rows:
        return {}, {}
    widest = max(frame.placements, key=lambda p: len(p.sources))
    columns = dict(zip(widest.targets, widest.sources, strict=True))
    return (
        {k: rows[i] for k, i in enumerate(kept) if i in rows},
        {k: letters(grid.margin + columns[j]) for k, j in enumerate(kept) if j in columns},
    )
