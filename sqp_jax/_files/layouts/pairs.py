"""Long format: a row for each pair of variables, with their labels and a value."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from sqp_jax._files.cells import BLANK, NUMBER, TEXT
from sqp_jax._files.frame import Frame
from sqp_jax._files.grid import Grid, Row
from sqp_jax._files.guards import WIDEST_LIST, limit

_VALUE = re.compile(
    r"r|rho|cor+|correlation|cov|covariance|value|estimate|coef(ficient)?|freq", re.IGNORECASE
)
_SAMPLE = 200  # rows, which show what each column holds


class Columns(NamedTuple):
    first: int
    second: int
    # None in a bare list of pairs.
    value: int | None


def find(grid: Grid) -> Frame | None:
    if max(map(len, grid.rows), default=0) > WIDEST_LIST:
        return None
    rows = [row for row in grid.rows if len(row.filled()) > 1]
    full = [row for row in rows if row.numbers]
    if not full:
        return None
    width, texts = (
        collections.Counter(counts).most_common(1)[0][0]
        for counts in (map(len, full), (row.kinds.count(TEXT) for row in full))
    )
    if 2 * sum(len(row) == width for row in full) <= len(full) + (len(full) > 1):
        return None
    valued = [
        k
        for k, row in enumerate(rows)
        if len(row) == width and (row.numbers or row.kinds.count(TEXT) <= texts)
    ]
    body = rows[valued[0] : valued[-1] + 1]
    if (pair := _label_columns(body[:_SAMPLE])) is None:
        return None
    # A first or last row with a faulty value is still a row of the list, and no title or note.
    known = set(_in_order(body, *pair))
    naming = [k for k, row in enumerate(rows) if any(row.cell(c) in known for c in pair)]
    top, bottom = min(valued[0], naming[0]), max(valued[-1], naming[-1])
    heading, body = rows[top - 1] if top else None, rows[top : bottom + 1]
    if (value := value_column(grid, body, heading, pair[1])) is None:
        return None
    labels = _in_order(body, *pair)
    limit(grid.name, (len(labels),))
    _refuse_respellings(grid, body, pair, labels)
    index = {label: i for i, label in enumerate(labels)}
    return list_frame(grid, body, Columns(*pair, value), labels, index.__getitem__)


def _refuse_respellings(
    grid: Grid, body: list[Row], pair: tuple[int, int], labels: list[str]
) -> None:
    """Labels that differ only in case or a full stop are two variables only if a row pairs them."""
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if other != label and not any(
            {row.cell(c) for c in pair} == {other, label} for row in body
        ):
            grid.fail(
                f"{other!r} and {label!r} may be one variable or two; "
                "spell them alike, or further apart"
            )


def _label_columns(body: list[Row]) -> tuple[int, int] | None:
    """Two columns that draw on one set of labels, if the rows could not as well be a square."""
    width, columns = len(body[0]), [[row.cell(c) for row in body] for c in range(len(body[0]))]
    texts = [c for c in range(width) if 2 * sum(row.kind(c) == TEXT for row in body) > len(body)]
    square = max(row.extent for row in body) - len(body) in (0, 1)
    counts = [[str(first + k) for k in range(len(body))] for first in (0, 1)]
    wholes = [
        c for c in range(width) if all(map(str.isdigit, columns[c])) and columns[c] not in counts
    ]
    for first, second in itertools.combinations(texts if texts or square else wholes, 2):
        a, b = columns[first], columns[second]
        # Two levels of labels before a square have no repeats in the second.
        levels = len(set(b)) == len(b) == width - second - 1 > 1
        star = len(set(a)) == 1 or len(set(b)) == 1
        if (
            all(a + b)
            and a != b
            and not levels
            and (set(a) & set(b) or (star and width - second == 2))
        ):
            return first, second
    return None


def value_column(grid: Grid, body: list[Row], heading: Row | None, after: int) -> int | None:
    width = max(map(len, body[:_SAMPLE]))
    numeric = [c for c in range(after + 1, width) if any(row.kind(c) == NUMBER for row in body)]
    if not numeric and heading:  # the value may come first, if its heading says so
        numeric = [c for c in range(after) if _VALUE.fullmatch(heading.cell(c))]
    if len(numeric) < 2:
        return numeric[0] if numeric else None
    # R leaves out the heading of its row numbers.
    named = [
        c for c in numeric if heading and _VALUE.fullmatch(heading.cell(c - width + len(heading)))
    ]
    if len(named) != 1:
        grid.fail(
            "it lists pairs, but has several columns of numbers; choose the cells with --range"
        )
    return named[0]


def _in_order(body: list[Row], first: int, second: int) -> list[str]:
    """The variables in the order of the matrix that the list was made from."""
    columns = [[row.cell(c) for row in body if row.kind(c) != BLANK] for c in (first, second)]
    if all(label.isdigit() for column in columns for label in column):
        return sorted({*columns[0], *columns[1]}, key=int)
    # In a triangle, the first variable is the one that opens a column and fills it most.
    lead = int(columns[1].count(columns[1][0]) > columns[0].count(columns[0][0]))
    return list(dict.fromkeys(columns[lead] + columns[1 - lead]))


def list_frame(
    grid: Grid, body: list[Row], columns: Columns, labels: list[str], index: Callable[[str], int]
) -> Frame:
    first, second, value = columns
    source = f"columns {grid.margin + first + 1} and {grid.margin + second + 1}"
    frame, seen = (
        Frame("a list of pairs", len(labels), labels, source),
        dict[tuple[int, int], Row](),
    )
    for row in body:
        if BLANK in (row.kind(first), row.kind(second)):
            grid.fail(f"row {row.number} is in a list of pairs, but does not name two variables")
        i, j = index(row.cell(first)), index(row.cell(second))
        frame.label_cells.append((row, (first, second)))
        frame.aside_rows.add(row.number)
        if value is None:
            continue
        if (earlier := seen.setdefault((i, j), row)).cell(value) != row.cell(value):
            pair = f"({row.cell(first)}, {row.cell(second)})"
            grid.fail(f"rows {earlier.number} and {row.number} give different values for {pair}")
        frame.place(row, i, (value,), (j,))
    return frame
