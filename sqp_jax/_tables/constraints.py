"""Masks, bounds and weights, read against the labels of the matrix that they constrain."""

import dataclasses

import numpy as np

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts import crossed, roles
from sqp_jax._tables.layouts.finding import as_table, find_table
from sqp_jax._tables.layouts.lists import pairs, weights
from sqp_jax._tables.layouts.names import Variables
from sqp_jax._tables.layouts.programs import with_whole_labels
from sqp_jax._tables.reading import read_file
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table


def read_constraint(path: str, matrix: Table, dialect: Dialect) -> Table | SparseTable:
    """The constraint that the dialect's role names, with NaN where the file is silent.

    Weights that are given by variable come as a table of one row. `matrix` may have only its names,
    and nothing of its full size is then made.
    """
    if dialect.role == "fixed":
        dialect = dataclasses.replace(dialect, dash="unknown")
    if not isinstance(grid := read_file(path, dialect), Grid):
        return grid
    variables = Variables(matrix.name, [str(matrix.label(i)) for i in range(len(matrix))])
    n, as_given, grid = len(matrix), grid, _prepared(grid, variables)
    is_bare = _is_bare_square(grid, n)
    table: Table | SparseTable | None
    if is_bare or (table := pairs.find_constraints(grid, variables)) is None:
        grid.require_few_rows(n)
        grid = _prepared(grid.whole(), variables) if grid.middle else grid
        table = None if is_bare else _by_label(grid, variables)
    # A whole table for a matrix that has no labels has its variables in the same order.
    is_in_order = table is None and matrix.labels is None
    table = find_table(grid, n) if table is None else table
    names = table.names
    is_list = isinstance(table, SparseTable) or len(table) != table.values.shape[1]
    roles.refuse_other_role(with_whole_labels(as_given), variables, is_list)
    if is_in_order or names.labels is None:
        return table
    index = variables.indexer(grid.fail)
    return _in_order_of(matrix, table, [index(str(label)) for label in names.labels])


def _prepared(grid: Grid, variables: Variables) -> Grid:
    grid = with_whole_labels(grid)
    if grid.dialect.role != "fixed":
        return grid
    return dataclasses.replace(grid, rows=[_with_marks(row, variables) for row in grid.rows])


def _by_label(grid: Grid, variables: Variables) -> Table | None:
    """Read part of a table, or a weight for each variable, by the matrix's own labels."""
    is_weights = grid.dialect.role == "weights"

    def heads_weights(row: Row) -> bool:
        """A variable may be called `weight`, and so may the column of weights."""
        is_heading = row.is_words and len(row.filled()) == 2
        first, last = row.cell(row.start), row.cell(row.extent - 1)
        return is_heading and words.names_values(last) and not variables.knows(first)

    may_be_table = not (is_weights and any(heads_weights(row) for row in grid.rows if row.extent))
    if may_be_table and (frame := crossed.find(grid, variables)):
        return as_table(grid, frame)
    return weights.find(grid, variables) if is_weights else None


def _in_order_of(matrix: Table, table: Table | SparseTable, places: list[int]) -> SparseTable:
    """The table among all of the matrix's variables. Its own go to the given places."""
    rows, columns = table.names.sheet_places
    on_sheet = {places[i]: k for i, k in rows.items()}, {places[j]: k for j, k in columns.items()}
    entries = table if isinstance(table, SparseTable) else SparseTable.of_dense(table, np.nan)
    return entries.at(matrix, places).with_names(sheet_places=on_sheet)


def _with_marks(row: Row, variables: Variables) -> Row:
    """A mask's row with 1 and 0 for its words of yes and no, unless they are labels or headings."""
    if TEXT not in row.kinds:
        return row
    texts = [cell for cell in row.cells if cells.is_text(cell)]
    is_heading = row.is_words and not any(map(variables.knows, texts))
    others = [text for text in texts if words.as_flag(text) == text]
    if is_heading and (others or texts == ["x", "y"]):
        return row
    marked = [c if variables.knows(c) else words.as_flag(c) for c in row.cells]
    return Row(row.number, marked)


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
