"""A weight for each variable, down a column or along a row, with labels or in order."""

from dataclasses import replace

import numpy as np

from sqp_jax._tables.account import Reading, Skipped
from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts import names
from sqp_jax._tables.layouts.frame import Frame, account_for_the_rest
from sqp_jax._tables.layouts.lists.contents import read_contents, with_dashes
from sqp_jax._tables.layouts.lists.listing import (
    Listing,
    counts_rows,
    describe_list,
    find_listing,
    heading_test,
    value_column,
    without_unnamed_heading,
    worded_columns,
)
from sqp_jax._tables.table import Table


def find(grid: Grid, variables: names.Variables) -> Table | None:
    """A table of one row, with NaN for each variable that has no weight."""
    n, beside = len(variables.labels), tuple[Skipped, ...]()
    if across := _rows_across(grid, variables):
        used = Frame("", n, label_cells=[(row, range(len(row))) for row in across])
        beside, grid = account_for_the_rest(grid, used), replace(grid, rows=across).transposed()
    if (listing := _labelled(grid, variables) or _in_order(grid, variables)) is None:
        return None
    value, chosen = value_column(listing)
    if value is None:
        return None
    contents = read_contents(listing, value)
    values, weights = with_dashes(listing, contents, value), np.full(n, np.nan)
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
    reading = Reading(
        grid.name, "a weight for each variable", n, "", notes=contents.notes, _is_square=False
    )
    reading = describe_list(listing, value, reading, chosen)
    return Table(
        weights[None], None, grid.name, 1, replace(reading, skipped=reading.skipped + beside)
    )


def _value_cells(row: Row) -> list[int]:
    """The cells that hold a number, or stand for one."""
    return [c for c in row.filled() if row.kind(c) != TEXT]


def _valued_rows(grid: Grid, variables: names.Variables) -> list[Row]:
    """The rows with numbers, less titles and notes, which delimiters may have cut into cells."""

    def is_remark(row: Row) -> bool:
        first = row.cell(row.start)
        if not cells.is_text(first) or variables.knows(first):
            return False
        is_sentence = grid.delimiter == " " and row.kinds.count(TEXT) > 2
        return is_sentence or names.is_note(first) or words.is_total(first)

    return [row for row in grid.rows if _value_cells(row) and not is_remark(row)]


def _row_above(grid: Grid, row: Row) -> Row | None:
    return next((r for r in reversed(grid.rows) if r.number < row.number and r.extent), None)


def _rows_across(grid: Grid, variables: names.Variables) -> list[Row]:
    """The one row that holds the weights, after that of their labels if there is one."""
    rows, n = _valued_rows(grid, variables), len(variables.labels)
    if not 0 < len(rows) < 3 or any(map(variables.knows, filter(cells.is_text, rows[-1].head))):
        return []
    weights = rows[-1]
    if labels := _row_above(grid, weights):
        known, is_whole = (
            sum(map(variables.knows, labels.cells)),
            weights.numbers == len(labels) == n,
        )
        # Labels that are numbers need to be more than a variable's number and its weight.
        if known > 2 or (labels.is_words and (known or is_whole)):
            return [labels, weights]
    return rows if len(rows) == 1 and (weights.numbers > 2 or weights.numbers == n) else []


def _label_column(grid: Grid, rows: list[Row], variables: names.Variables) -> int | None:
    """The column of labels, if the rows are a list of weights, and not those of a table."""
    worded = worded_columns(rows)
    known = {c: sum(variables.knows(row.cell(c)) for row in rows) for c in worded}
    key = max(known, key=known.__getitem__, default=rows[-1].start)
    numeric = {c for row in rows for c in _value_cells(row) if c != key}
    numeric -= {c for c in range(key) if counts_rows(rows, c) is not None}
    heading = _row_above(grid, rows[0])
    titles = heading.cells if heading and heading.is_words else []
    is_headed = any(titles[c] for c in numeric if c < len(titles)) and not any(
        map(variables.knows, titles[key:][:1])
    )
    if is_headed and any(known.values()):
        return key
    is_two_by_two = not worded and len(variables.labels) == len(rows) == 2
    if is_two_by_two and rows[0].cell(key + 1) == rows[1].cell(key):
        return None
    # With no heading, the one column of numbers stands next to the labels, or has no gaps.
    has_no_gaps = bool(worded) and sum(variables.knows(r.cell(key)) for r in grid.rows) <= len(rows)
    return key if numeric == {key + 1} or (len(numeric) == 1 and has_no_gaps) else None


def _labelled(grid: Grid, variables: names.Variables) -> Listing | None:
    rows, n = _valued_rows(grid, variables), len(variables.labels)
    if not rows or (key := _label_column(grid, rows, variables)) is None:
        return None
    if any(variables.knows(row.cell(key)) for row in rows):
        listing = find_listing(grid, (key,), variables.knows, heading_test((key,), variables))
        # A count of the rows from 0 is no column of labels, though most of it would pass for one.
        is_index = len(listing.body) == n and counts_rows(listing.body, key) is not None
        all_known = all(variables.knows(row.cell(key)) for row in listing.body)
        return None if is_index and not all_known else listing
    if rows[-1].kind(key) != TEXT:
        return None
    # Only a matrix that has no labels can take weights with other labels, in order.
    is_one_each = len({row.cell(key) for row in rows}) == len(rows) == n
    if not is_one_each or not all(map(str.isdigit, variables.labels)):
        variables.indexer(grid.fail)(rows[-1].cell(key))
    return Listing(grid, (), rows, _row_above(grid, rows[0]))


def _in_order(grid: Grid, variables: names.Variables) -> Listing | None:
    """One column of numbers, perhaps after one that counts the rows, as R and pandas write it."""
    rows = [row for row in grid.rows if row.extent and TEXT not in row.kinds]
    rows = without_unnamed_heading(rows, len(variables.labels))
    if not rows:
        return None
    first, last = min(row.start for row in rows), max(row.extent for row in rows) - 1
    has_index = last > first and counts_rows(rows, first) is not None
    if last != first + has_index:
        return None
    return Listing(grid, (), rows, _row_above(grid, rows[0]), first if has_index else None)
