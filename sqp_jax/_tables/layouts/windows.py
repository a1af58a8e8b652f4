"""A *window* is a square of cells that may be the matrix. These are the tests that it must pass."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts import names
from sqp_jax._tables.layouts.frame import Frame, read_entries

# The row that a triangle with no diagonal leaves out, or that a sheet does not keep.
ABSENT = Row(0, [])
_YEAR_LIKE = 100  # a lone number above this, over a table, is a title
_NEARLY_ONE = 0.01  # how far rounding may take a correlation matrix's diagonal
# Printing may make an entry differ from its mirror image by this much.
_MIRRORED = 1e-3
# Symmetry is judged from this many rows, so that a large file is not read for each window.
_SAMPLE = 50


class Window(NamedTuple):
    rows: list[Row]
    left: int
    # The header and its labels, or the column of labels.
    header: Row | None = None
    heads: list[str] | None = None
    column: int | None = None
    # Whether blank rows or columns were trimmed. Such a window is accepted only if it has a
    # diagonal.
    trimmed: bool = False


class Fit(NamedTuple):
    frame: Frame
    symmetric: bool
    has_ones: bool


def is_title(row: Row, n: int) -> bool:
    """Whether a row outside a matrix of order n is safe to skip."""
    if not row.numbers:
        return True
    first = row.cell(row.start)
    if row.extent == row.start + 1:
        return n > 2 and abs(cells.parse(first, ".") or 0) > _YEAR_LIKE
    # Words may stand in a row of the table too, as they do in `C = [1 0.9 0.7`.
    is_sentence = row.kinds.count(TEXT) > 1 and (
        row.numbers < 2 or NUMBER * max(n - 1, 2) not in row.kinds
    )
    worded = is_sentence or words.is_statistic(first) or names.is_note(first)
    return row.kind(row.start) == TEXT and (worded or row.numbers < max(2, n / 2))


def fit(grid: Grid, window: Window, size: int | None) -> Fit | None:
    """The window as a frame, if its rows have the right lengths and all else is safe to skip."""
    rows, left, n = window.rows, window.left, len(window.rows)
    taken = {row.number for row in (*rows, window.header or ABSENT)}
    others = [row for row in grid.rows if row.number not in taken]
    spills = any(row.kind(left + n) == NUMBER or TEXT in row.kinds[left : left + n] for row in rows)
    if spills or not all(is_title(row, n) for row in others):
        return None
    # One row such as "Year, 2024" is a title, but several are a list, or rows of the table.
    if sum(_is_entry(row) for row in others) > 1:
        return None
    if (skips := _skipped_cells(grid, window)) is None:
        return None
    frame = _frame(grid, window, skips)
    frame.aside_rows |= {row.number for row in others if words.is_statistic(row.cell(row.start))}
    try:
        values = read_entries(replace(grid, dialect=replace(grid.dialect, dash="unknown")), frame)
    except ValueError:  # if no other window fits, this one's fault is reported
        return Fit(frame, symmetric=False, has_ones=False)
    if not _has_its_diagonal(grid, window, values, size):
        return None
    with np.errstate(invalid="ignore"):
        apart = np.abs(values[:_SAMPLE] - values.T[:_SAMPLE]) > _MIRRORED * np.abs(values[:_SAMPLE])
    return Fit(frame, not apart.any(), bool(np.any(np.diagonal(values) == 1)))


def _is_entry(row: Row) -> bool:
    label = row.cell(row.start)
    is_remark = words.is_statistic(label) or names.is_note(label)
    return (
        row.kinds.startswith(TEXT + NUMBER, row.start)
        and TEXT not in row.kinds[row.start + 1 :]
        and not is_remark
    )


def _skipped_cells(grid: Grid, window: Window) -> list[int] | None:
    """How many cells each row leaves out at its start. Short rows must make an exact triangle."""
    rows, left, n = window.rows, window.left, len(window.rows)
    if grid.delimiter is None or all(row is ABSENT or len(row) >= left + n for row in rows):
        return [0] * n
    # Blank cells at a row's end may be part of the triangle, or padding.
    for ends in ([len(row) for row in rows], [row.extent for row in rows]):
        counts = [max(end - left, 0) for end in ends]
        if counts in (list(range(n)), [int(rows[0] is not ABSENT), *range(2, n + 1)]):
            return [0] * n
        if counts in (list(range(n, 0, -1)), list(range(n - 1, -1, -1))):
            return [n - count for count in counts]
    return None


def _frame(grid: Grid, window: Window, skips: list[int]) -> Frame:
    rows, left, n = window.rows, window.left, len(window.rows)
    frame = Frame("a table", n, window.heads)
    for i, (row, skip) in enumerate(zip(rows, skips, strict=True)):
        if row is not ABSENT:
            frame.place(row, i, range(left, left + n - skip), range(skip, n))
    if window.header is not None:
        frame.labels_from = f"row {window.header.number}"
        frame.label_cells.append(
            (window.header, range(max(left + n, n + (window.header.cell(0) == "#"))))
        )
    if window.column is not None:
        frame.labels = [row.cell(window.column) for row in rows]
        frame.labels_from = grid.column_name(window.column)
        frame.label_cells += [(row, (window.column,)) for row in rows]
    if frame.labels:
        frame.aside_columns |= set(range(left))
    return frame


def _has_its_diagonal(grid: Grid, window: Window, values: np.ndarray, size: int | None) -> bool:
    """Whether the diagonal lies where the window puts it. A triangle could be off by one."""
    n, diagonal, known = len(values), np.diagonal(values), ~np.isnan(values)
    bare = window.heads is None and window.column is None
    if size is not None and bare:
        return n == size or (n != size - 1 and not window.trimmed)
    if window.trimmed and not known.diagonal().all() and grid.dialect.diagonal != "absent":
        return False
    corner_only = n > 1 and (known.diagonal() == (np.arange(n) > 0)).all() and known[1, 0]
    if bare and grid.dialect.labels is None and corner_only and window.rows[0].numbers:
        place = grid.place(window.rows[0].number, window.left)
        grid.fail(
            f"{place} is empty, so the numbers beside it may be labels; "
            f"say {grid.advice('labels', 'both', 'none')}"
        )
    # A row may be left out of a triangle with no diagonal, or be one blank cell and so an empty
    # line.
    empty_line = window.rows[0] is ABSENT and n > 1 and len(window.rows[1]) == window.left + 2
    cut = ABSENT in window.rows and grid.delimiter is not None and not (empty_line and n > 2)
    if np.triu(known, 1).any() and np.tril(known, -1).any():
        return not cut
    if size is not None:
        return not (cut and known.diagonal().any())
    if not known.diagonal().any():
        return grid.dialect.diagonal != "present" and _lacks_its_diagonal(grid, window, values, cut)
    doubtful = np.nanmax(np.abs(values)) <= 1 and np.nanmax(np.abs(diagonal - 1)) > _NEARLY_ONE
    if doubtful and bare and grid.dialect.diagonal is None and n > 1:
        grid.fail(
            f"it is a triangle whose diagonal is not 1, so it may be {n + 1} x {n + 1} with the "
            f"diagonal left out; say which with {grid.advice('diagonal', 'absent', 'present')}"
        )
    return not cut and grid.dialect.diagonal != "absent"


def _lacks_its_diagonal(grid: Grid, window: Window, values: np.ndarray, cut: bool) -> bool:
    """Whether a triangle with an empty diagonal is not rather a smaller one that has slipped."""
    beside = np.fmax(np.diagonal(values, 1), np.diagonal(values, -1))
    beside = beside[~np.isnan(beside)]
    # A title over a triangle with an empty diagonal looks like the first row of a larger one.
    titled = window.column is not None and len(window.rows[0]) <= window.left
    if titled and grid.delimiter and not any(row.kinds[-1] == NUMBER for row in window.rows):
        return False
    return not (len(beside) > (1 if cut else 2) and (np.abs(beside - 1) <= _NEARLY_ONE).all())
