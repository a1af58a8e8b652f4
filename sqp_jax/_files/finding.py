"""From a grid to a labelled table: try the layouts, and see that nothing is left unexplained."""

import dataclasses
import itertools

from sqp_jax._files import cells
from sqp_jax._files.account import account, leftovers
from sqp_jax._files.cells import NUMBER
from sqp_jax._files.entries import read_entries
from sqp_jax._files.frame import Frame
from sqp_jax._files.grid import Dialect, Grid, Row
from sqp_jax._files.guards import limit
from sqp_jax._files.layouts import bare, crossed, pairs, spaced, statistics
from sqp_jax._files.table import Table, with_labels


def find_table(grid: Grid, dialect: Dialect, size: int | None = None) -> Table:
    """The matrix in a grid. A table of constraints comes with the `size` that it should have."""
    grid = spaced.with_whole_labels(grid.within(dialect.range))
    if not any(row.numbers for row in grid.rows) and size is None:
        grid.fail("there is no table of numbers in it")
    frame = _labelled_frame(grid, dialect) or bare.find(grid, dialect, size)
    return as_table(grid, frame, dialect)


def as_table(grid: Grid, frame: Frame, dialect: Dialect) -> Table:
    limit(grid.name, (frame.size,))
    left = leftovers(grid, frame)
    _refuse_other_tables(grid, frame, left)
    values, labels = read_entries(grid, frame, dialect), frame.labels
    if labels and grid.delimiter is not None:
        labels = list(map(cells.unescape, labels))
    table = with_labels(grid.name, values, None, labels, origin=1)
    return dataclasses.replace(table, reading=account(grid, frame, values, left))


def _labelled_frame(grid: Grid, dialect: Dialect) -> Frame | None:
    if dialect.labels not in (None, "both"):
        return None
    kept, aside = statistics.correlation_rows(grid)
    frame = None if dialect.labels else pairs.find(grid)
    frame = frame or crossed.find(dataclasses.replace(grid, rows=kept), dialect)
    if frame is not None:
        frame.aside_rows |= aside
    elif dialect.labels:
        grid.fail("--labels both was given, but no row of labels matches a column of labels")
    return frame


def _refuse_other_tables(grid: Grid, frame: Frame, left: list[Row]) -> None:
    """Numbers left over on two rows running may be the table that was wanted."""

    def unexplained(row: Row) -> bool:
        columns = (c for c, kind in enumerate(row.kinds) if kind == NUMBER)
        return row.number not in frame.aside_rows and any(
            c not in frame.aside_columns for c in columns
        )

    others = []
    for _, group in itertools.groupby(enumerate(left), lambda pair: pair[1].number - pair[0]):
        run = [row for _, row in group]
        numeric = [row for row in run if unexplained(row)]
        if len(numeric) > 1 and max(row.numbers for row in numeric) > 1:
            # A header stands just above, and a title above that has one cell.
            top = next(k for k, row in enumerate(run) if row is numeric[0] or len(row.filled()) > 1)
            others.append(run[top : run.index(numeric[-1]) + 1])
    if others:
        own = [*((p.row, p.sources) for p in frame.placements), *frame.label_cells]
        ours = [part for row, columns in own if (part := row.only(columns)).extent]
        grid.fail_for_several([ours, *others])
