"""A weight for each variable, down a column or along a row, with labels or in order."""

from dataclasses import replace

import numpy as np

from sqp_jax._files.account import Reading, Skipped
from sqp_jax._files.formats import cells, words
from sqp_jax._files.formats.cells import TEXT
from sqp_jax._files.formats.grid import Grid, Row
from sqp_jax._files.layouts import lists, names
from sqp_jax._files.layouts.frame import Frame
from sqp_jax._files.layouts.leftovers import account_for_the_rest
from sqp_jax._files.layouts.lists import Listing
from sqp_jax._files.table import Table


def find(grid: Grid, variables: names.Variables) -> Table | None:
    """A table of one row, with NaN for each variable that has no weight."""
    n, beside = len(variables.labels), tuple[Skipped, ...]()
    if across := _rows_across(grid, variables):
        used = Frame("", n, label_cells=[(row, range(len(row))) for row in across])
        beside, grid = account_for_the_rest(grid, used), replace(grid, rows=across).transposed()
    if (listing := _labelled(grid, variables) or _in_order(grid, variables)) is None:
        return None
    value, chosen = lists.value_column(listing)
    if value is None:
        return None
    contents = lists.read_contents(listing, value)
    values, weights = lists.with_dashes(listing, contents, value), np.full(n, np.nan)
    if listing.keys:
        (labels, codes), index = contents.labels[0], variables.indexer(grid.fail)
        places = np.array(list(map(index, labels)))[codes]
        for i in np.flatnonzero(np.bincount(places) > 1):
            grid.fail(f"{variables.labels[i]!r} has two weights")
        weights[places] = values
    elif len(values) == n:
        weights = values
    else:
        grid.fail(f"it has {len(values)} weights, but {variables.owner} has {n} variables")
    reading = Reading(grid.name, "a weight for each variable", n, "", _is_square=False)
    reading = lists.describe_list(listing, value, reading, chosen)
    return Table(
        weights[None], None, grid.name, 1, replace(reading, skipped=reading.skipped + beside)
    )


def _values(row: Row) -> list[int]:
    """The cells that hold a number, or stand for one."""
    return [c for c in row.filled() if row.kind(c) != TEXT]


def _valued_rows(grid: Grid, variables: names.Variables) -> list[Row]:
    """The rows with numbers, less titles and notes, which delimiters may have cut into cells."""

    def is_remark(row: Row) -> bool:
        first = row.cell(row.start)
        is_sentence = grid.delimiter == " " and row.kinds.count(TEXT) > 2
        return (
            is_sentence or (cells.is_text(first) and names.is_note(first)) or words.is_total(first)
        ) and not variables.knows(first)

    return [row for row in grid.rows if _values(row) and not is_remark(row)]


def _rows_across(grid: Grid, variables: names.Variables) -> list[Row]:
    """The one row that holds the weights, after that of their labels if there is one."""
    rows = _valued_rows(grid, variables)
    if not 0 < len(rows) < 3 or any(map(variables.knows, filter(cells.is_text, rows[-1].head))):
        return []
    above = [row for row in grid.rows if row.number < rows[-1].number and row.extent][-1:]
    for labels in above:
        known = sum(map(variables.knows, labels.cells))
        if known > 2 or (
            labels.is_words
            and (known or 1 < rows[-1].numbers == len(labels.filled()) == len(variables.labels))
        ):
            return [labels, rows[-1]]
    # One row of two numbers is a numbered variable and its weight, unless there are two variables.
    is_in_order = rows[0].numbers > 2 or rows[0].numbers == len(variables.labels)
    return rows if len(rows) == 1 and is_in_order else []


def _labelled(grid: Grid, variables: names.Variables) -> Listing | None:
    """The list, if one column holds labels, and the others are not those of a table."""
    if not (rows := _valued_rows(grid, variables)):
        return None
    n, columns = len(variables.labels), range(max(row.extent for row in rows))
    worded = [c for c in columns if 2 * sum(row.kind(c) == TEXT for row in rows) > len(rows)]
    known = {c: sum(variables.knows(row.cell(c)) for row in rows) for c in worded}
    key = max(known, key=known.__getitem__, default=rows[-1].start)
    numeric = {c for row in rows for c in _values(row) if c != key}
    numeric -= {c for c in range(key) if lists.counts_rows(rows, c) is not None}
    above = [row for row in grid.rows if row.number < rows[0].number and len(row.filled()) > 1]
    titles = (
        [above[-1].cell(c) for c in numeric]
        if above and above[-1].is_words and not variables.knows(above[-1].cell(key))
        else []
    )
    is_headed = bool(titles) and all(titles)
    # With no heading, one column of numbers stands next to the labels, or has no gaps.
    listed = sum(variables.knows(row.cell(key)) for row in grid.rows)
    is_single = numeric == {key + 1} or (len(numeric) == 1 and bool(worded) and listed <= len(rows))
    is_two_by_two = (
        not worded and n == len(rows) == 2 and rows[0].cell(key + 1) == rows[1].cell(key)
    )
    if is_two_by_two or not (is_single or (is_headed and any(known.values()))):
        return None
    if not any(variables.knows(row.cell(key)) for row in rows):
        if worded and not (len(rows) == n and all(map(str.isdigit, variables.labels))):
            variables.indexer(grid.fail)(rows[-1].cell(key))
        # A matrix with no labels takes its weights in order.
        return Listing(grid, (), rows, above[-1] if above else None) if worded else None

    def is_heading(row: Row, body: list[Row]) -> bool:
        own = [row.cell(key)] * variables.knows(row.cell(key))
        return lists.heads_its_columns(row, body, (key,), own + variables.labels)

    listing = lists.find_listing(grid, (key,), variables.knows, is_heading)
    is_index = len(listing.body) == n and lists.counts_rows(listing.body, key) is not None
    all_known = all(variables.knows(row.cell(key)) for row in listing.body)
    return None if is_index and not all_known else listing


def _in_order(grid: Grid, variables: names.Variables) -> Listing | None:
    """One column of numbers, perhaps after one that counts the rows, as R and pandas write it."""
    rows = [row for row in grid.rows if row.extent and TEXT not in row.kinds]
    if (
        len(rows) > 1
        and rows[0].cell(rows[0].start) == "0"
        and len(rows) == len(variables.labels) + 1
    ):
        rows = rows[1:]  # pandas heads a column that has no name with 0
    if not rows:
        return None
    first = min(row.start for row in rows)
    has_index = (
        lists.counts_rows(rows, first) is not None and max(r.extent for r in rows) > first + 1
    )
    if max(row.extent for row in rows) != first + 1 + has_index:
        return None
    above = [row for row in grid.rows if row.extent and row.number < rows[0].number]
    return Listing(grid, (), rows, above[-1] if above else None, first if has_index else None)
