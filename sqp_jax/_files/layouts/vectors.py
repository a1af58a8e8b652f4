"""A number for each variable, down a column or along a row, with labels or in order."""

from typing import NamedTuple

from sqp_jax._files.cells import BLANK, NUMBER, TEXT
from sqp_jax._files.frame import Frame
from sqp_jax._files.grid import Grid, Row
from sqp_jax._files.names import Variables


class _Cell(NamedTuple):
    row: Row
    column: int

    @property
    def text(self) -> str:
        return self.row.cell(self.column)


def find(grid: Grid, variables: Variables) -> Frame | None:
    """A frame whose first row holds the numbers."""
    n, filled = len(variables.labels), [row for row in grid.rows if row.extent]
    rows = [row for row in filled if row.numbers or variables.knows(row.cell(row.start))]
    if len(rows) > 1 and rows[0].kinds == BLANK + NUMBER and len(rows[1]) == 2:
        rows = rows[1:]  # pandas heads a Series that has no name with 0
    if not rows:
        return None
    frame = Frame("a weight for each variable", n)
    labelled = _across(rows, variables) or _down(rows, n)
    if labelled is None:
        places = [_Cell(row, c) for row in rows for c in row.filled()]
        if (len(rows) > 1 and len({cell.column for cell in places}) > 1) or any(
            TEXT in row.kinds for row in rows
        ):
            return None
        if len(places) != n:
            grid.fail(f"it has {len(places)} weights, but {variables.owner} has {n} variables")
        for j, (row, column) in enumerate(places):
            frame.place(row, 0, (column,), (j,))
        return frame

    index = variables.indexer(grid.fail)
    if len({index(label.text) for label, _ in labelled}) < len(labelled):
        grid.fail("a label has two weights")
    frame.labels, frame.labels_from = variables.labels, "the cells beside the weights"
    for label, value in labelled:
        frame.label_cells.append((label.row, (label.column,)))
        frame.place(value.row, 0, (value.column,), (index(label.text),))
    return frame


def _across(rows: list[Row], variables: Variables) -> list[tuple[_Cell, _Cell]] | None:
    """Labels on one row, and weights on the next, perhaps after a heading."""
    if len(rows) != 2 or (
        variables.knows(rows[1].cell(rows[1].start)) and rows[1].kind(rows[1].start) == TEXT
    ):
        return None
    labels, values = rows
    columns = [c for c in labels.filled() if values.kind(c) != TEXT]
    worded = labels.is_words or (
        len(columns) > 2 and all(variables.knows(labels.cell(c)) for c in columns)
    )
    return [(_Cell(labels, c), _Cell(values, c)) for c in columns] if worded and columns else None


def _down(rows: list[Row], n: int) -> list[tuple[_Cell, _Cell]] | None:
    """A label and a weight on each row."""
    start = rows[0].start
    two_numbers = (
        n == 2
        and all(row.kinds.strip(BLANK) == 2 * NUMBER for row in rows)
        and (len(rows) == 1 or rows[0].cell(start + 1) == rows[1].cell(start))
    )
    shaped = all(
        row.start == start and row.extent <= start + 2 and row.kind(start + 1) != TEXT
        for row in rows
    )
    if not shaped or two_numbers or not any(row.kind(start + 1) == NUMBER for row in rows):
        return None
    return [(_Cell(row, start), _Cell(row, start + 1)) for row in rows]
