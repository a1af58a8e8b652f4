"""Finds a header and a column of labels that name the same variables."""

import collections
import itertools
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import BLANK, NUMBER, TEXT
from sqp_jax._tables.formats.grid import HEAD, Grid, Row, consecutive
from sqp_jax._tables.layouts import names

# The header is sought only above this many rows of numbers.
_SEARCHED_ROWS = 6
# With more variables than this, the search stops at the first good match, to save time.
_LARGE = 50
_WRAP_MARKS = ("\\", "...")  # pandas ends a wrapped header with one

Key = Callable[[str], str]


class Axes(NamedTuple):
    # The header's place among the grid's rows, the labels' column, and how labels are compared.
    header: int
    column: int
    key: Key
    # Whether the header has no corner cell, as R and consoles write it.
    shifted: bool
    # The header's texts, by the column of the body that each stands over.
    heads: dict[int, str]

    def name(self, row: Row) -> str:
        return self.key(row.cell(self.column))


def heads(
    header: Row, column: int, shifted: bool, key: Key, known: Container[str]
) -> dict[int, str]:
    """The header's texts, by the column of the body that each stands over.

    Blank cells part them into runs. A run belongs to the header if it adds a `known` label, and so
    does the first to the right of the labels' column.
    """
    filled = [c for c in header.filled() if header.cell(c) not in _WRAP_MARKS]
    right = consecutive([c for c in filled if c + shifted > column], int)
    before = [c for c in filled if c < column and header.kind(c) == TEXT and not shifted]
    left = consecutive(before, int)
    texts, seen = dict[int, str](), set[str]()
    for run in right + left[::-1]:
        new = {name for c in run if (name := key(header.cell(c))) in known} - seen
        if new or run in right[:1]:
            texts, seen = texts | {c + shifted: header.cell(c) for c in run}, seen | new
    return dict(sorted(texts.items()))


def find_axes(grid: Grid, variables: names.Variables | None = None) -> Axes | None:
    """The pair with most labels in common. In a file of constraints, they are the `variables`'."""
    found = list(_candidates(grid, variables))
    # A command that a console echoes names the variables too, but the header is nearer to the rows.
    nearest = [pair for pair in found if not any(_lies_above(grid, pair[1], b) for _, b in found)]
    return max(nearest, key=lambda pair: pair[0], default=(None, None))[1]


def _lies_above(grid: Grid, axes: Axes, other: Axes) -> bool:
    between = grid.rows[axes.header + 1 : other.header + 1]
    return (
        axes.column == other.column
        and axes.header < other.header
        and sum(map(cells.is_text, other.heads.values())) > 1
        and not any(axes.name(row) in map(axes.key, axes.heads.values()) for row in between[:-1])
        and (grid.delimiter == " " or not other.shifted)
    )


def _candidates(
    grid: Grid, variables: names.Variables | None
) -> Iterator[tuple[tuple[int, ...], Axes]]:
    numeric = [k for k, row in enumerate(grid.rows) if row.numbers][:_SEARCHED_ROWS]
    top = grid.rows[: numeric[-1] + 1 if numeric else None]
    keys = [variables.key] if variables else list(names.KEYS)
    keys += [names.as_in_stata] * any("~" in cell for row in top for cell in row.head)
    for column, (rank, key) in itertools.product(_label_columns(grid, numeric), enumerate(keys)):
        headers = [(h, row) for h, row in enumerate(top) if _may_be_header(grid, row, column)]
        down = [row.cell(column) and key(row.cell(column)) for row in grid.rows] if headers else []
        for h, header in headers:
            below, known = grid.rows[h + 1 :], set(down[h + 1 :]) - {""}
            if variables:
                known = set() if known.isdisjoint(variables.labels) else set(variables.labels)
            shifted = _is_shifted(grid, header, below, column, key, known)
            axes = Axes(h, column, key, shifted, heads(header, column, shifted, key, known))
            matched = [text for text in axes.heads.values() if key(text) in known]
            if _is_header(grid, axes, matched) and not (variables and _is_data(axes, matched)):
                yield (len(set(map(key, matched))), -rank, column, -h), axes
                if len(matched) == len(axes.heads) == len(below) > _LARGE:
                    return  # no other pair can do better


def _is_data(axes: Axes, matched: list[str]) -> bool:
    """Whether a row of constraints names a variable only by its own label, or by its 1s."""
    if any(map(cells.is_text, matched)):
        return axes.shifted and len(matched) == 1
    return axes.shifted or not 1 < len(set(matched)) == len(axes.heads)


def _label_columns(grid: Grid, numeric: list[int]) -> list[int]:
    """The first few columns, and any other that holds words beside the numbers."""
    rows = [grid.rows[k] for k in numeric]
    margin = min((row.start for row in rows), default=0)
    times = collections.Counter(c for row in rows for c in row.places(TEXT))
    further = {c for c, k in times.items() if 2 * k > len(rows) > 1}
    return sorted({*range(max(margin - 1, 0), margin + HEAD), *further})


def _may_be_header(grid: Grid, row: Row, column: int) -> bool:
    is_data = NUMBER * 2 in row.kinds[column:][:2] and row.extent >= len(grid.rows[-1]) > _LARGE
    return (row.extent > column or row.is_words) and not is_data


def _is_shifted(
    grid: Grid, header: Row, below: list[Row], column: int, key: Key, known: set[str]
) -> bool:
    rows = [row for row in below if row.kind(column) != BLANK]
    one_short = (
        header.extent
        == max((row.extent for row in rows if row.kinds[row.extent - 1] != TEXT), default=0) - 1
    )
    if header.kind(column) == NUMBER:
        return one_short and header.extent - column > 1
    corner = key(header.cell(column))
    if header.kind(column) == BLANK or corner in map(key, header.cells[column + 1 :]):
        return False
    # pandas repeats the corner in a row of its own, beside the names of the other levels.
    is_level = any(
        row.start < column and not row.numbers
        for row in rows[:1]
        if key(row.cell(column)) == corner
    )
    return (corner in known and not is_level) or (grid.delimiter == " " and one_short)


def _is_header(grid: Grid, axes: Axes, matched: list[str]) -> bool:
    """Whether half of its texts are labels, but for those of statistics and of remarks."""
    if not matched:
        return False
    below, labels = grid.rows[axes.header + 1 :], set(matched)
    rows = [row for row in below[:_LARGE] if row.numbers]
    if min(axes.heads) < axes.column and not any(row.kind(axes.column) == TEXT for row in rows):
        return False
    others = sum(
        not (words.is_statistic(text) or words.is_attribute(text))
        and not (rows and rows[-1].kind(c) == TEXT)
        for c, text in axes.heads.items()
        if text not in labels
    )
    said = grid.dialect.labels == "both"
    return len(matched) >= others and (
        said or _are_labels(axes, grid.rows[axes.header], below, matched)
    )


def _are_labels(axes: Axes, header: Row, below: list[Row], matched: list[str]) -> bool:
    """Whether matching cells are labels.

    The first row of a symmetric matrix matches its first column too, so numbers need further
    evidence.
    """
    column, numbers = axes.column, list(filter(cells.is_number, matched))
    corner = "" if axes.shifted else header.cell(column)
    if corner == names.CORNER:
        return True
    if not numbers:
        return any(map(cells.is_text, matched))
    place = {axes.key(text): c for c, text in axes.heads.items()}
    if cells.is_number(corner):
        return False
    if any(map(cells.is_text, matched)) and _have_diagonal(axes, below, place):
        return True
    if not names.may_be_labels(matched):
        return False
    keys = set(map(axes.key, numbers))
    rows = [row for row in below if axes.name(row) in keys][: len(numbers)]
    if any(map(cells.is_text, matched)) or all(row.kind(column) == TEXT for row in rows):
        return True
    if header.start < column or (header.kind(column) not in (BLANK, TEXT) and not axes.shifted):
        return False
    if any(abs(cells.likely_value(text)) > 1 for text in numbers):
        return True
    # Labels that could be correlations count only if they have a diagonal under them.
    return len(numbers) == len(place) and _have_diagonal(axes, rows, place)


def _have_diagonal(axes: Axes, rows: list[Row], place: dict[str, int]) -> bool:
    return all(row.kind(place[axes.name(row)]) == NUMBER for row in rows if axes.name(row) in place)
