"""Finding the matrix in a grid of cells, among titles, labels and empty space."""

import collections
import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from sqp_jax._host import cells
from sqp_jax._host.labelled import Table, with_labels

# In the corner of a table that we write, this shows that labels which are numbers are labels.
CORNER = "label"


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. None leaves a matter to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    labels: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class Row(NamedTuple):
    number: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """How many cells there are up to the last that is not empty."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)


class _Layout(NamedTuple):
    body: list[Row]
    side: int
    row_labels: list[str] | None
    column_labels: list[str] | None


def find_table(name: str, rows: list[Row], dialect: Dialect, doubtful: bool = False) -> Table:
    """Find and read the matrix. `doubtful` says that a point may well be a thousands mark."""
    rows = [row for row in rows if row.extent]
    # Notes may follow the table, after an empty row.
    gaps = [k for k in range(1, len(rows)) if rows[k].number > rows[k - 1].number + 1]
    if gaps and not any(map(_has_data, rows[gaps[-1] :])):
        rows = rows[: gaps[-1]]
    data = [row for row in rows if _has_data(row)]
    if not data:
        raise ValueError(f"{name}: there is no table of numbers in it")
    first = max(rows.index(data[0]) - 1, 0)
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in data)
    if any(any(row.cells[:margin]) and sum(map(bool, row.cells)) > 1 for row in rows[first:]):
        margin = 0
    if margin:
        rows = [
            Row(row.number, row.cells[margin:] if not any(row.cells[:margin]) else row.cells)
            for row in rows
        ]

    widths = {max(row.extent for row in rows[k:]) for k in (min(first + 1, len(rows) - 1), first)}
    sides = {None: (1, 0), "both": (1,), "rows": (1,), "columns": (0,), "none": (0,)}[
        dialect.labels
    ]
    layouts = (_try_layout(rows, w, side, dialect.labels) for w in sorted(widths) for side in sides)
    layout = next(filter(None, layouts), None) or _explain(name, rows, margin)
    values = _read_values(name, layout, dialect, doubtful, margin)
    diagonal = np.isnan(np.diagonal(values))
    if dialect.labels is None and not layout.side and diagonal[0] and not diagonal[1:].any():
        raise ValueError(
            f"{name}: row {layout.body[0].number}, column {margin + 1} is empty, so the numbers "
            "beside it may be labels; say --labels both or --labels none"
        )
    return with_labels(name, values, layout.row_labels, layout.column_labels, origin=1)


def _has_data(row: Row) -> bool:
    return any(map(cells.is_number, row.cells))


def _is_title(row: Row, n: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    numbers = sum(map(cells.is_number, filled))
    return (
        numbers == 0
        or (n > 2 and len(filled) == 1 and abs(cells.parse(filled[0], ".") or 0) > 100)
        or (cells.is_text(filled[0]) and numbers < max(2, n / 2))
    )


def _may_be_labels(labels: list[str]) -> bool:
    """Numbers pass for labels only if they are distinct whole numbers, or rise as maturities do."""
    if not all(labels):
        return False
    values = [cells.parse(label, "," if "," in label else ".") for label in labels]
    numbers = [value for value in values if value is not None and not np.isnan(value)]
    if len(numbers) < len(labels):
        fractions = sum(value != round(value) for value in numbers if np.isfinite(value))
        return sum(map(cells.is_text, labels)) > fractions
    whole = all(re.fullmatch(r"\d+", label) for label in labels) and len(set(numbers)) == len(
        numbers
    )
    return whole or (numbers[0] >= 0 and all(a < b for a, b in itertools.pairwise(numbers)))


def _try_layout(rows: list[Row], width: int, side: int, said: str | None) -> _Layout | None:
    """Read the last rows as the matrix, with `side` columns of labels, if all else then fits."""
    n = width - side
    if not 0 < n <= len(rows) or (body := _squared(rows[-n:], side, n)) is None:
        return None
    above, row_labels = rows[:-n], [row.cells[0] for row in body] if side else None
    header, corner = None, ""
    if above and said in (None, "both", "columns"):
        top = above[-1].cells[: above[-1].extent]
        # R leaves out the corner cell. Then the header must repeat the row labels, to be no title.
        if len(top) == width and all(top[side:]):
            header, corner = top[side:], top[0] if side else ""
        elif row_labels and sorted(top) == sorted(row_labels):
            header = top
    if said is None and not _is_plausible(_Layout(body, side, row_labels, header), corner):
        return None
    if said in ("both", "columns") and header is None:
        return None
    if not all(_is_title(row, n) for row in (above[:-1] if header else above)):
        return None
    return _Layout(body, side, row_labels, header)


def _is_plausible(layout: _Layout, corner: str) -> bool:
    """Whether what the layout takes for labels could not just as well be data."""
    body, side = layout.body, layout.side
    named = [labels for labels in (layout.row_labels, layout.column_labels) if labels]
    if any(cells.is_text(row.cells[side]) for row in body):
        return False
    if not named or (len(named) == 2 and corner == CORNER):
        return True
    # A number in the corner, with numbers among the labels, is the first entry of a spoiled matrix.
    if cells.is_number(corner) and any(map(cells.is_number, named[0])):
        return False
    agree = len(named) == 2 and sorted(named[0]) == sorted(named[1])
    if not (any if agree else all)(map(_may_be_labels, named)):
        return False
    if not any(all(map(cells.is_number, labels)) for labels in named) or cells.is_text(corner):
        return True
    if len(named) == 2:
        place = {label: k for k, label in enumerate(named[1])}
        diagonal = (row.cells[side + place.get(row.cells[0], i)] for i, row in enumerate(body))
        return not any(map(cells.is_missing, diagonal))
    # A lone row or column of numbers may well belong to a table that is not square.
    return len(body) > 1 and _mirrors(body, side)


def _mirrors(body: list[Row], side: int) -> bool:
    pairs = ((body[0].cells[side + k], row.cells[side]) for k, row in enumerate(body))
    return all(a[:6] == b[:6] or cells.is_missing(a) or cells.is_missing(b) for a, b in pairs)


def _squared(body: list[Row], side: int, n: int) -> list[Row] | None:
    """The rows at full length. Short rows are allowed only if they make an exact triangle."""
    width, extents = side + n, [row.extent - side for row in body]
    if max(extents) > n:
        return None
    if all(len(row.cells) >= width for row in body) or extents in (
        list(range(1, n + 1)),
        list(range(n)),
    ):
        return [Row(row.number, (row.cells + [""] * width)[:width]) for row in body]
    if extents == list(range(n, 0, -1)):
        return [
            Row(r.number, r.cells[:side] + [""] * i + r.cells[side : r.extent])
            for i, r in enumerate(body)
        ]
    return None


def _read_values(
    name: str, layout: _Layout, dialect: Dialect, doubtful: bool, margin: int
) -> np.ndarray:
    body = [row.cells[layout.side :] for row in layout.body]

    def where(i: int, j: int) -> str:
        return f"{name}: row {layout.body[i].number}, column {margin + layout.side + j + 1}"

    # Without a comma in sight, 1.234 is in doubt only where decimal commas are the custom.
    marks = dialect.decimal or (
        ".," if doubtful or any("," in "".join(row) for row in body) else "."
    )
    readings, stops = [], []
    for mark in marks:
        parsed = list(
            itertools.takewhile(
                lambda v: v is not None, (cells.parse_row(row, mark) for row in body)
            )
        )
        if len(parsed) == len(body):
            readings.append(np.array(parsed))
        else:
            i = len(parsed)
            stops.append(
                (i, next(j for j, cell in enumerate(body[i]) if cells.parse(cell, mark) is None))
            )
    if not readings:
        i, j = max(stops)
        fault = (
            "mixes decimal points and commas" if cells.is_number(body[i][j]) else "is not a number"
        )
        raise ValueError(f"{where(i, j)} {fault}: {body[i][j][:40]!r}")
    for i, j in np.argwhere(np.nan_to_num(readings[0]) != np.nan_to_num(readings[-1]))[:1]:
        raise ValueError(
            f"{where(i, j)}: {body[i][j]!r} may have a decimal mark or a thousands mark; "
            "say which with --decimal point or --decimal comma"
        )
    return readings[0]


def _explain(name: str, rows: list[Row], margin: int) -> NoReturn:
    """No layout fits. Name the likeliest reason."""
    data = [
        row
        for row in rows
        if _has_data(row)
        and not (_is_title(row, 0) and row.extent < rows[-1].extent and row is rows[0])
    ]
    side = int(2 * sum(cells.is_text(row.cells[0]) for row in data) > len(data))
    usual = collections.Counter(len(row.cells) for row in data).most_common(1)[0][0]
    for row in data:
        if len(row.cells) != usual:
            column = margin + min(len(row.cells), usual) + 1
            raise ValueError(
                f"{name}: row {row.number}, column {column}: "
                f"the row has {len(row.cells)} cells, and others have {usual}"
            )
        for j, cell in enumerate(row.cells[side:], margin + side + 1):
            if cells.is_text(cell):
                raise ValueError(
                    f"{name}: row {row.number}, column {j} is not a number: {cell[:40]!r}"
                )
    columns = max(row.extent for row in data) - side
    span = f"rows {data[0].number} to {data[-1].number}"
    shape = f"{span} hold {len(data)} rows and {columns} columns of numbers"
    fault = "the table is not square" if len(data) != columns else "the labels do not fit the table"
    raise ValueError(f"{name}: {fault}: {shape}; if some are labels, say so with --labels")
