"""A `Frame` records where a layout found each variable's label and each value."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sqp_jax._tables.formats.grid import Row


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
