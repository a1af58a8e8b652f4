"""Finding a header and a column of labels that name the same variables."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sqp_jax._files import cells, names
from sqp_jax._files.cells import BLANK, NUMBER, TEXT
from sqp_jax._files.grid import Grid, Row

# The header comes within this many rows of numbers, and the labels within this many columns.
_SEARCHED_ROWS, _SEARCHED_COLUMNS = 6, 4
_LARGE = 50  # beyond this many variables, the search takes short cuts
_WRAP_MARKS = ("\\", "...")  # pandas ends a wrapped header with one


class Axes(NamedTuple):
    # The header's place among the grid's rows, the labels' column, and how labels are compared.
    header: int
    column: int
    key: Callable[[str], str]
    # Whether the header has no corner cell, as R and consoles write it.
    shifted: bool

    def name(self, row: Row) -> str:
        return self.key(row.cell(self.column))


def heads(header: Row, column: int, shifted: bool) -> dict[int, str]:
    """The header's run of texts, by the column of the body that each stands over."""
    first = column if shifted else next(iter(header.filled(column + 1)), len(header))
    run = itertools.takewhile(lambda c: header.kind(c) != BLANK, itertools.count(first))
    return {c + shifted: header.cell(c) for c in run if header.cell(c) not in _WRAP_MARKS}


def find_axes(grid: Grid, said: bool) -> Axes | None:
    """The pair with most labels in common. If the user `said` that there is one, any will do."""
    return max(_candidates(grid, said), key=lambda pair: pair[0], default=(None, None))[1]


def _candidates(grid: Grid, said: bool) -> Iterator[tuple[tuple[int, ...], Axes]]:
    numeric = [k for k, row in enumerate(grid.rows) if row.numbers][:_SEARCHED_ROWS]
    margin = min((grid.rows[k].start for k in numeric), default=0)
    columns = range(max(margin - 1, 0), margin + _SEARCHED_COLUMNS)
    top = grid.rows[: numeric[-1] + 1 if numeric else None]
    for column, (rank, key) in itertools.product(columns, enumerate(names.KEYS)):
        headers = [(h, row) for h, row in enumerate(top) if _may_be_header(grid, row, column)]
        keys = [row.cell(column) and key(row.cell(column)) for row in grid.rows] if headers else []
        for h, header in headers:
            below, known = grid.rows[h + 1 :], set(keys[h + 1 :]) - {""}
            axes = Axes(h, column, key, _is_shifted(grid, header, below, column, key, known))
            texts = list(heads(header, column, axes.shifted).values())
            matched = [text for text in texts if key(text) in known]
            wanted = sum(key(text) in known or not names.is_statistic(text) for text in texts)
            if (
                matched
                and 2 * len(matched) >= wanted
                and (said or _are_labels(axes, header, below, matched))
            ):
                yield (len(set(map(key, matched))), -rank, column, -h), axes
                if len(matched) == len(texts) == len(below) > _LARGE:
                    return  # no other pair can do better


def _may_be_header(grid: Grid, row: Row, column: int) -> bool:
    is_data = row.kinds.startswith(NUMBER * 2, column) and row.extent >= len(grid.rows[-1]) > _LARGE
    return row.extent > column and not is_data


def _is_shifted(
    grid: Grid,
    header: Row,
    below: list[Row],
    column: int,
    key: Callable[[str], str],
    known: set[str],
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
    return corner in known or (grid.delimiter == " " and one_short)


def _are_labels(axes: Axes, header: Row, below: list[Row], matched: list[str]) -> bool:
    """A symmetric matrix's first row matches its first column too, so numbers need evidence."""
    column, numbers = axes.column, list(filter(cells.is_number, matched))
    corner = "" if axes.shifted else header.cell(column)
    if corner == names.CORNER:
        return True
    if not numbers:
        return any(map(cells.is_text, matched))
    place = {axes.key(text): c for c, text in heads(header, column, axes.shifted).items()}
    if cells.is_number(corner):
        return False
    if any(map(cells.is_text, matched)) and _have_diagonal(axes, below, place):
        return True
    if not names.may_be_labels(matched):
        return False
    rows = [row for row in below if axes.name(row) in set(map(axes.key, numbers))][: len(numbers)]
    if any(map(cells.is_text, matched)) or all(row.kind(column) == TEXT for row in rows):
        return True
    if header.start < column or (header.kind(column) not in (BLANK, TEXT) and not axes.shifted):
        return False
    if any(abs(cells.parse(text, "," if "," in text else ".") or 0) > 1 for text in numbers):
        return True
    # Labels that could be correlations count only if they have a diagonal under them.
    return len(numbers) == len(place) and _have_diagonal(axes, rows, place)


def _have_diagonal(axes: Axes, rows: list[Row], place: dict[str, int]) -> bool:
    return all(row.kind(place[axes.name(row)]) == NUMBER for row in rows if axes.name(row) in place)
