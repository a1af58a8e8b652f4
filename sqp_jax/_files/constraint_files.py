"""Masks, bounds and weights, read against the labels of the matrix that they constrain."""

import dataclasses

import numpy as np

from sqp_jax._files import cells
from sqp_jax._files.cells import TEXT
from sqp_jax._files.finding import as_table, find_table
from sqp_jax._files.grid import Dialect, Grid, Row
from sqp_jax._files.layouts import pairs, partial, spaced, vectors
from sqp_jax._files.names import Variables
from sqp_jax._files.reading import read_file
from sqp_jax._files.table import Table

# In a mask, these cells count as 1 and as 0.
_MARKS = dict.fromkeys(("x", "yes", "y", "t", "\u2713"), "1") | dict.fromkeys(("no", "f"), "0")


def read_constraint(path: str, matrix: Table, kind: str, dash: str | None = None) -> Table:
    """A "mask", "bounds" or "weights" for the matrix, with NaN where the file is silent.

    Weights that are given by variable come as a table of one row.
    """
    dialect = Dialect(dash="unknown" if kind == "mask" else dash)
    if isinstance(grid := read_file(path, dialect), Table):
        return grid
    variables = Variables(matrix.name, [str(matrix.label(i)) for i in range(len(matrix.values))])
    grid = spaced.with_whole_labels(grid)
    if kind == "mask":
        grid = dataclasses.replace(grid, rows=[_with_marks(row, variables) for row in grid.rows])
    if not _is_bare_square(grid, len(variables.labels)) and (
        table := _by_label(grid, variables, dialect, kind)
    ):
        return dataclasses.replace(table, labels=matrix.labels)
    table = find_table(grid, dialect, len(variables.labels))
    if table.labels is None or matrix.labels is None:
        return table
    places = map(variables.indexer(grid.fail), map(str, table.labels))
    return dataclasses.replace(table, labels=tuple(matrix.labels[i] for i in places))


def _by_label(grid: Grid, variables: Variables, dialect: Dialect, kind: str) -> Table | None:
    """The layouts that can be read only with the matrix's labels at hand."""
    if kind == "weights" and (frame := vectors.find(grid, variables)):
        table = as_table(grid, frame, dialect)
        reading = table.reading and dataclasses.replace(table.reading, triangle=None)
        return dataclasses.replace(table, values=table.values[:1], reading=reading)
    if found := partial.find_pairs(grid, variables):
        (body, columns), index = found, variables.indexer(grid.fail)
        if columns.value is None and kind != "mask":
            grid.fail(f"it lists pairs, but gives no {kind} for them")
        table = as_table(
            grid, pairs.list_frame(grid, body, columns, variables.labels, index), dialect
        )
        for row in body if columns.value is None else ():
            table.values[index(row.cell(columns.first)), index(row.cell(columns.second))] = 1
        return table
    frame = partial.find_part(grid, variables)
    return None if frame is None else as_table(grid, frame, dialect)


def _with_marks(row: Row, variables: Variables) -> Row:
    if TEXT not in row.kinds:
        return row
    return Row(
        row.number, [c if variables.knows(c) else _MARKS.get(c.lower(), c) for c in row.cells]
    )


def _is_bare_square(grid: Grid, n: int) -> bool:
    """Whether the file is n x n values with no labels, and not a list of as many pairs."""
    rows = [row for row in grid.rows if len(row) == n and TEXT not in row.kinds]
    if len(rows) != n or any(
        len(row.filled()) > 1 and TEXT in row.kinds and len(row) == n for row in grid.rows
    ):
        return False
    corner = [
        (a.cell(j), b.cell(i)) for i, a in enumerate(rows[:3]) for j, b in enumerate(rows[:3])
    ]
    flags = {a for a, _ in corner} <= {"", "0", "1"}
    labelled = (
        rows[0].cell(0) == ""
        and len(set(rows[0].cells)) == n > 2
        and all(c.isdigit() for c in rows[0].cells[1:])
    )
    return not labelled and (n > 3 or flags or all(a == b or not a or not b for a, b in corner))


def read_column(path: str) -> np.ndarray:
    """Rows of a number, or of a name and a number, under an optional heading."""
    grid = read_file(path, Dialect())
    if isinstance(grid, Table):
        return grid.values.ravel()
    rows, values = [row for row in grid.rows if row.extent], []
    for row in rows[1:] if rows and rows[0].kinds[rows[0].extent - 1] == TEXT else rows:
        last = row.cell(row.extent - 1)
        value = cells.parse(last, "," if "," in last else ".")
        if value is None or np.isnan(value) or row.extent > 2 or row.extent != rows[-1].extent:
            grid.fail(f"row {row.number} must hold a number, or a label and a number")
        values.append(value)
    return np.array(values)
