"""Explains why no layout fits a grid."""

import collections
from typing import NoReturn

from sqp_jax._tables.formats.cells import TEXT
from sqp_jax._tables.formats.grid import Grid, Row, consecutive
from sqp_jax._tables.layouts.windows import is_title


def explain(grid: Grid) -> NoReturn:
    data = [row for row in grid.rows if row.numbers]
    if not data:
        grid.fail("there is no table of numbers in it")
    if len(data) > 1 and is_title(data[0], 0) and data[0].extent < data[-1].extent:
        data = data[1:]
    _refuse_several(grid, data)
    margin = min(row.start for row in data)
    side = margin + (2 * sum(row.kind(margin) == TEXT for row in data) > len(data))
    usual = collections.Counter(map(len, data)).most_common(1)[0][0]
    for row in data:
        fault = None
        if len(row) != usual and grid.delimiter is not None:
            place = grid.place(row.number, min(len(row), usual))
            fault = f"{place}: the row has {len(row)} cells, and others have {usual}"
        elif (column := row.kinds.find(TEXT, side)) >= 0:
            fault = f"{grid.place(row.number, column)} is not a number: {row.cell(column)[:40]!r}"
        if fault:
            grid.fail_layout(fault, clue=fault)
    columns = max(row.extent for row in data) - side
    explain_observations(grid, columns)
    shape = (
        f"rows {data[0].number} to {data[-1].number} hold {len(data)} rows "
        f"and {columns} columns of numbers"
    )
    fault = "the table is not square" if len(data) != columns else "the labels do not fit the table"
    remedies = []
    # One row or column of numbers too many may be labels, if the user has not said what they are.
    if abs(len(data) - columns) == 1 and grid.dialect.labels is None and side == margin:
        line, labelled = ("row", "columns") if len(data) > columns else ("column", "rows")
        remedies.append(f"if the first {line} holds labels, say {grid.advice('labels', labelled)}")
    remedies += [f"give the table's cells with {grid.advice('range')}"] * (not grid.dialect.range)
    grid.fail_layout("; ".join([f"{fault}: {shape}", *remedies]), clue=shape)


def explain_observations(grid: Grid, columns: int) -> None:
    """Refuse a table that has far more rows than columns, and no diagonal of ones."""
    rows = [row for row in grid.rows if row.numbers >= columns]
    if len(rows) > columns + 1 > 2 and not all(
        1 in map(row.value, range(len(row))) for row in rows[1:columns]
    ):
        grid.fail(
            f"it looks like {len(rows)} observations of {columns} variables, and not like a "
            "matrix, as it is not square; compute their correlations first"
        )


def _refuse_several(grid: Grid, data: list[Row]) -> None:
    runs = consecutive(data, lambda row: row.number)
    if len(runs) > 1 and all(len(run) > 1 for run in runs):
        headers = {row.number + 1: [row] for row in grid.rows if len(row.filled()) > 1}
        grid.fail_for_several([headers.get(run[0].number, []) + run for run in runs])
