"""Placing the rows of a labelled table, which may have fewer cells than its header."""

import bisect

from sqp_jax._tables.formats.cells import BLANK
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts.frame import Frame, compact


def place_rows(grid: Grid, frame: Frame, own: dict[int, Row], wanted: dict[int, int]) -> None:
    """Put each variable's row in the frame. `wanted` gives the variable of each column.

    Short rows must make an exact triangle, or only leave out blank cells at their ends.
    """
    sources, targets = compact(list(wanted)), compact(list(wanted.values()))
    counts = {i: bisect.bisect_left(sources, len(row)) for i, row in own.items()}
    is_upper = False
    if grid.delimiter is not None and min(counts.values()) < len(sources):
        # How many columns lie left of each row's diagonal, without it and with it.
        edges = [
            {i: find(targets, i) for i in own} for find in (bisect.bisect_left, bisect.bisect_right)
        ]
        is_upper = counts not in edges and any(
            all(counts[i] == len(sources) - edge[i] for i in own) for edge in edges
        )
        # A row that is cut at its left does not start with a blank cell.
        is_upper &= not any(
            row.kinds[sources[0] :][:1] == BLANK and row.extent > sources[0] for row in own.values()
        )
        if not is_upper and counts not in edges:
            # In a file of constraints, a row may stop wherever the rest of it would be blank.
            to_diagonal = edges[1] if grid.dialect.is_for_a_matrix else dict.fromkeys(own, 0)
            _refuse_short_rows(grid, own, counts, to_diagonal, sources[-1] + 1, len(sources))
    for i, row in own.items():
        skipped = len(sources) - counts[i] if is_upper else 0
        frame.place(row, i, sources[: len(sources) - skipped], targets[skipped:])


def _refuse_short_rows(
    grid: Grid,
    own: dict[int, Row],
    counts: dict[int, int],
    to_diagonal: dict[int, int],
    width: int,
    columns: int,
) -> None:
    """Some programs drop the blank cells at the end of each row. A row that has lost a cell looks
    the same, so each must reach the diagonal, and one short row among whole ones is refused."""
    short = [i for i, count in counts.items() if 0 < count < columns]
    has_diagonal = 2 * sum(counts[i] >= to_diagonal[i] for i in own) > len(own)
    faulty = [i for i in short if counts[i] < to_diagonal[i] - (not has_diagonal)]
    if grid.delimiter == " " or (len(short) == 1 and all(counts.values())):
        faulty += short
    for i in faulty:
        row = own[i]
        name = next(filter(None, row.head))
        wanted = f"the header asks for {width}"
        if counts[i] == to_diagonal[i] - 1 and len(short) > 1:
            wanted = "it is a cell short of the diagonal"
        reason = f"{grid.place(row.number, len(row))}: the row has {len(row)} cells, and {wanted}"
        grid.fail_layout(f"{reason} (it starts with {name!r})", clue=reason)
