"""The numbers in a frame's cells."""

from collections.abc import Iterator, Sequence

import numpy as np

from sqp_jax._files import cells
from sqp_jax._files.cells import DASH, NUMBER, TEXT
from sqp_jax._files.frame import Frame, Placement
from sqp_jax._files.grid import Dialect, Grid, Row


def read_entries(grid: Grid, frame: Frame, dialect: Dialect) -> np.ndarray:
    """The matrix, with NaN wherever no number stands."""
    for p, k in _of_kind(frame, TEXT):
        grid.fail(f"{_quote(grid, p.row, p.sources[k], 'is not a number')}")
    # Without a comma in sight, 1.234 is in doubt only where decimal commas are the custom.
    commas = any(
        p.row.mark == "," or any("," in cell for cell in p.row.head) for p in frame.placements
    )
    marks = dialect.decimal or (".," if commas or grid.delimiter == ";" else ".")
    attempts = [_attempt(frame, mark) for mark in marks]
    readings = [values for values in attempts if isinstance(values, np.ndarray)]
    if not readings:
        row, column = max(
            (stop for stop in attempts if isinstance(stop, tuple)),
            key=lambda s: (s[0].number, s[1]),
        )
        fault = "mixes decimal points and commas" if len(marks) > 1 else "has another decimal mark"
        grid.fail(_quote(grid, row, column, fault))
    if len(readings) > 1:
        for i, j in np.argwhere(np.nan_to_num(readings[0]) != np.nan_to_num(readings[1]))[:1]:
            p = next(p for p in frame.placements if p.i == i and j in p.targets)
            column = p.sources[p.targets.index(j)]
            grid.fail(
                f"{grid.place(p.row, column)}: {p.row.cell(column)!r} may have a decimal mark or a "
                "thousands mark; say which with --decimal point or --decimal comma"
            )
    return _with_dashes(grid, frame, dialect, readings[0])


def _quote(grid: Grid, row: Row, column: int, fault: str) -> str:
    return f"{grid.place(row, column)} {fault}: {row.cell(column)[:40]!r}"


def _of_kind(frame: Frame, kind: str) -> Iterator[tuple[Placement, int]]:
    """Each cell of this kind, as its placement and its place in that."""
    for p in frame.placements:
        if p.sources and kind in p.row.kinds[p.sources[0] : p.sources[-1] + 1]:
            yield from ((p, k) for k, c in enumerate(p.sources) if p.row.kinds[c] == kind)


def _index(columns: Sequence[int]) -> slice | Sequence[int]:
    return slice(columns.start, columns.stop) if isinstance(columns, range) else columns


def _attempt(frame: Frame, mark: str) -> np.ndarray | tuple[Row, int]:
    """The matrix under this decimal mark, or the first cell that rules the mark out."""
    values = np.full((frame.size, frame.size), np.nan)
    for row, i, sources, targets in frame.placements:
        slow = len(sources)
        if row.plain is not None and row.mark in (None, mark):
            values[i, _index(targets)] = row.plain[_index(sources)]
            slow = len(row.head)
        for column, j in zip(sources[:slow], targets[:slow], strict=True):
            if row.kinds[column] == NUMBER and (column < len(row.head) or slow == len(sources)):
                if (value := cells.parse(row.cell(column), mark)) is None:
                    return row, column
                values[i, j] = value
    return values


def _with_dashes(grid: Grid, frame: Frame, dialect: Dialect, values: np.ndarray) -> np.ndarray:
    """On the diagonal, or across from a number, a dash only fills a space."""
    for p, k in _of_kind(frame, DASH):
        i, j = p.i, p.targets[k]
        if (
            dialect.dash == "zero"
            and (np.isnan(values[j, i]) or values[j, i] == 0)
            and (i != j or dialect.diagonal == "present")
        ):
            values[i, j] = 0
        elif dialect.dash is None and i != j and np.isnan(values[j, i]):
            grid.fail(
                f"{grid.place(p.row, p.sources[k])} is a lone dash, which may mean 0 or an unknown "
                "entry; say which with --dash zero or --dash unknown"
            )
    return values
