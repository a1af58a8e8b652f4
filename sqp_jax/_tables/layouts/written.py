"""The layouts that sqp_jax writes. They are known exactly, so no label can be taken for a note."""

from sqp_jax._tables.formats.cells import NUMBER
from sqp_jax._tables.formats.grid import Grid
from sqp_jax._tables.formats.guards import WIDEST_LIST
from sqp_jax._tables.layouts.frame import Frame
from sqp_jax._tables.layouts.names import CORNER

# The heading of a sparse table's list. It says that the pairs which are not listed are 0.
NONZEROS = ("row", "column", "nonzero")
_TITLES = 20  # the heading is sought among so many rows


def lists_nonzeros(grid: Grid) -> bool:
    """Whether the file has that heading, though it may have been edited since we wrote it."""
    headings = (row for row in grid.rows[:_TITLES] if len(row) <= WIDEST_LIST and row.is_words)
    return any({cell.lower() for cell in row.cells}.issuperset(NONZEROS) for row in headings)


def find(grid: Grid) -> Frame | None:
    """A full table with nothing around it, whose labels are the same on both sides, in order."""
    if (n := sum(row.extent > 0 for row in grid.rows) - 1) < 1:
        return None
    header, *rows = (row for row in grid.rows if row.extent)
    if header.extent != n + 1 or header.cell(0) not in ("", CORNER):
        return None
    labels = header.cells[1 : n + 1]
    # Under a blank corner, numbers could be the first row of a table that has no labels.
    # Labels such as "1-" were written under a blank corner, although they can be read as numbers.
    has_words = header.numbers < n or all(label.endswith("-") for label in labels)
    is_labelled = all(labels) and (header.cell(0) == CORNER or has_words)
    is_full = all(row.extent == n + 1 and row.kinds.count(NUMBER, 1) == n for row in rows)
    if not (is_labelled and is_full and len(set(labels)) == n):
        return None
    if labels != [row.cell(0) for row in rows]:
        return None
    source = f"row {header.number} and {grid.column_name(0)}"
    frame = Frame("a labelled table", n, labels, source, label_cells=[(header, range(n + 1))])
    for i, row in enumerate(rows):
        frame.label_cells.append((row, (0,)))
        frame.place(row, i, range(1, n + 1), range(n))
    return frame
