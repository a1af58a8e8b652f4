"""Long format: a row for each pair of variables, with their labels and a value."""

import collections
import dataclasses
import math
import unicodedata

import numpy as np

from sqp_jax._files.account import describe
from sqp_jax._files.formats import cells, words
from sqp_jax._files.formats.cells import NUMBER, TEXT
from sqp_jax._files.formats.grid import Grid, Row
from sqp_jax._files.formats.guards import limit
from sqp_jax._files.layouts import names
from sqp_jax._files.layouts.entries import fill_dash
from sqp_jax._files.layouts.lists.contents import Contents, read_contents
from sqp_jax._files.layouts.lists.listing import (
    Listing,
    describe_list,
    find_listing,
    heading_test,
    heads_its_columns,
)
from sqp_jax._files.layouts.lists.pair_columns import constraint_columns, label_columns, usual_rows
from sqp_jax._files.layouts.lists.values import value_column
from sqp_jax._files.table import Table, with_labels

# With at least this many variables, a list that lacks one pair suggests a misspelt label.
_FEWEST_FOR_A_PATTERN = 4


def find_matrix(grid: Grid) -> Table | None:
    """The matrix that a list gives, whose variables are all the labels in it."""
    rows = usual_rows(grid)
    if not rows or (keys := label_columns(rows)) is None:
        return None
    entries = [
        row for row in rows if all(map(row.cell, keys)) or not words.is_total(row.cell(row.start))
    ]
    labels_seen = {row.cell(c) for row in entries for c in keys} - {""}

    def is_heading(row: Row, body: list[Row]) -> bool:
        below = collections.Counter(other.cell(c) for other in body for c in keys)
        # Where all other labels recur, pandas' 0 stands beside two that do not.
        is_alone = min(below.values()) > 1 and not any(row.cell(c) in below for c in keys)
        numbers = np.array([row.value(c) for c in row.places(NUMBER)])
        is_numbered = np.array_equal(numbers, numbers.round())
        return (is_alone and is_numbered) or heads_its_columns(row, body, keys, list(below))

    listing = find_listing(grid, keys, labels_seen.__contains__, is_heading)
    value, chosen = value_column(listing)
    if value is None:
        if not any(row.numbers for row in listing.body):
            grid.fail("it lists pairs, but gives no values for them")
        return None
    contents = read_contents(listing, value)
    if np.isnan(contents.values).all():
        grid.fail(f"it lists pairs, but {listing.name(value)} gives no values for them")
    labels = _in_order(contents)
    limit(grid.name, (len(labels),))
    index = {label: i for i, label in enumerate(labels)}
    places = [np.array([index[t] for t in side.distinct])[side.codes] for side in contents.labels]
    _refuse_respellings(grid, labels, places)
    _refuse_stray_label(grid, labels, places, contents.numbers)
    if grid.delimiter is not None:
        labels = list(map(cells.unescape, labels))
    return _as_table(listing, value, chosen, contents, labels, places)


def find_constraints(grid: Grid, variables: names.Variables) -> Table | None:
    """Constraints on some pairs of these variables. A mask may be a list with no values."""
    if not (keys := constraint_columns(grid, variables)):
        return None
    if len(keys) > 2:
        grid.fail(f"{len(keys)} columns name variables, but a list has a pair in each row")

    listing = find_listing(grid, keys, variables.knows, heading_test(keys, variables))
    value, chosen = value_column(listing)
    if value is None:
        _refuse_bare_list(listing, variables)
    contents, index = read_contents(listing, value), variables.indexer(grid.fail)
    if value is None:
        contents = contents._replace(values=np.ones(len(contents.numbers)))
    places = [np.array(list(map(index, side.distinct)))[side.codes] for side in contents.labels]
    return _as_table(listing, value, chosen, contents, variables.labels, places)


def _refuse_bare_list(listing: Listing, variables: names.Variables) -> None:
    """Refuse a list with no values, unless it is a mask and no other column selects its pairs."""
    grid, n = listing.grid, len(variables.labels)
    if grid.dialect.role != "fixed":
        grid.fail("it lists pairs, but gives no values for them")
    others = [c for c in range(listing.width) if c not in listing.keys and listing.share(c, TEXT)]
    if others and len(listing.body) >= math.comb(n, 2) > 1:
        grid.fail(
            f"it lists every pair, and the words in {listing.name(others[0])} are not understood; "
            "write 1 for a pair that is fixed, and 0 for one that is not"
        )


def _in_order(contents: Contents) -> list[str]:
    """The variables in the order of the matrix that the list was made from."""
    first, second = contents.labels
    labels = first.distinct + second.distinct
    if all(map(str.isdigit, labels)):
        return sorted(set(labels), key=int)
    # In a triangle, the first variable is the one that opens a column and fills it most.
    if np.count_nonzero(second.codes == 0) > np.count_nonzero(first.codes == 0):
        labels = second.distinct + first.distinct
    return list(dict.fromkeys(labels))


def _refuse_respellings(grid: Grid, labels: list[str], places: list[np.ndarray]) -> None:
    """Refuse labels that differ only in case or a full stop, unless some row pairs them."""
    seen, (rows, columns) = dict[str, int](), places
    for i, label in enumerate(labels):
        j = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), i)
        if i != j and not np.any((rows == i) & (columns == j) | (rows == j) & (columns == i)):
            grid.fail(
                f"{labels[j]!r} and {label!r} may be one variable or two; "
                "spell them alike, or further apart"
            )


def _refuse_stray_label(
    grid: Grid, labels: list[str], places: list[np.ndarray], numbers: np.ndarray
) -> None:
    """A label that stands once is a slip if it is a number among names, or if its row would
    complete the list of the other variables."""
    n, times = len(labels) - 1, np.bincount(np.concatenate(places))
    complete = (n * (n - 1) // 2, n * (n + 1) // 2, n * (n - 1), n * n)
    lone = np.flatnonzero(times == 1).tolist()
    are_names = 2 * sum(map(cells.is_text, labels)) > len(labels)
    for i in lone:
        label, fault = labels[i], None
        if are_names and cells.is_number(label) and times.max() > 2:
            fault = "it is a number among names"
        elif len(numbers) in complete and len(lone) <= 2:
            is_misspelt = names.resembles(label, labels[:i] + labels[i + 1 :]) and label.isalpha()
            if n >= _FEWEST_FOR_A_PATTERN or is_misspelt:
                fault = "one other pair is missing; if it is not misspelt, list that pair with NA"
        if fault:
            number = numbers[np.flatnonzero((places[0] == i) | (places[1] == i))[0]]
            grid.fail(f"only row {number} names {label!r}, and {fault}")


def _as_table(
    listing: Listing,
    value: int | None,
    chosen: bool,
    contents: Contents,
    labels: list[str],
    places: list[np.ndarray],
) -> Table:
    grid, (rows, columns), numbers = listing.grid, places, contents.numbers
    values = np.full((len(labels), len(labels)), np.nan)
    values[rows, columns] = contents.values
    kept = values[rows, columns]
    overwritten = (kept != contents.values) & ~(np.isnan(kept) & np.isnan(contents.values))
    for k in np.flatnonzero(overwritten)[:1]:
        last = numbers[(rows == rows[k]) & (columns == columns[k])][-1]
        pair = f"({labels[rows[k]]}, {labels[columns[k]]})"
        grid.fail(f"rows {numbers[k]} and {last} give different values for {pair}")
    for k in contents.dashes:
        fill_dash(grid, values, rows[k], columns[k], grid.place(numbers[k], value or 0))
    reading = describe(grid.name, values, "", "a list of pairs")
    table = with_labels(grid.name, values, None, labels, origin=1)
    return dataclasses.replace(table, reading=describe_list(listing, value, reading, chosen))
