"""Why no layout fits a grid."""

import collections
import itertools
from typing import NoReturn

from sqp_jax._files.cells import TEXT
from sqp_jax._files.grid import Grid, Row
from sqp_jax._files.layouts.windows import is_title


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
        if len(row) != usual and grid.delimiter is not None:
            grid.fail(
                f"{grid.place(row, min(len(row), usual))}: the row has {len(row)} cells, "
                f"and others have {usual}"
            )
        if (column := row.kinds.find(TEXT, side)) >= 0:
            grid.fail(f"{grid.place(row, column)} is not a number: {row.cell(column)[:40]!r}")
    columns = max(row.extent for row in data) - side
    shape = (
        f"rows {data[0].number} to {data[-1].number} hold {len(data)} rows "
        f"and {columns} columns of numbers"
    )
    fault = "the table is not square" if len(data) != columns else "the labels do not fit the table"
    grid.fail(
        f"{fault}: {shape}; if some are labels, say so with --labels, "
        "or give the table's cells with --range"
    )


def _refuse_several(grid: Grid, data: list[Row]) -> None:
    groups = itertools.groupby(enumerate(data), lambda pair: pair[1].number - pair[0])
    runs = [[row for _, row in group] for _, group in groups]
    if len(runs) > 1 and all(len(run) > 1 for run in runs):
        headers = {row.number + 1: [row] for row in grid.rows if len(row.filled()) > 1}
        grid.fail_for_several([headers.get(run[0].number, []) + run for run in runs])
