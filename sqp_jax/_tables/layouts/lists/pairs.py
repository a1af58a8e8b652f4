"""Long format: a row for each pair of variables, with their labels and a value."""

import collections
import dataclasses
import itertools
import math
import unicodedata
from collections.abc import Callable

import numpy as np

from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.blocks import Labels
from sqp_jax._tables.formats.cells import NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.formats.guards import limit_list
from sqp_jax._tables.layouts import names, written
from sqp_jax._tables.layouts.entries import fill_dash
from sqp_jax._tables.layouts.lists.contents import Contents, read_contents
from sqp_jax._tables.layouts.lists.listing import (
    Listing,
    describe_list,
    find_listing,
    heading_test,
    heads_its_columns,
)
from sqp_jax._tables.layouts.lists.pair_columns import constraint_columns, label_columns, usual_rows
from sqp_jax._tables.layouts.lists.values import value_column
from sqp_jax._tables.sparse_table import SparseTable, names_only, repeats

# With at least this many variables, a list that lacks one pair suggests a misspelt label.
_FEWEST_FOR_A_PATTERN = 4


def find_matrix(grid: Grid) -> SparseTable | None:
    """The matrix that a list gives, whose variables are all the labels in it."""
    if written.lists_nonzeros(grid):
        dialect = dataclasses.replace(grid.dialect, absent=grid.dialect.absent or "zero")
        grid = dataclasses.replace(grid, dialect=dialect)
        if tuple(grid.rows[0].cells) == written.NONZEROS and any(row.numbers for row in grid.rows):
            return _as_we_write(grid)
    rows = usual_rows(grid)
    if not rows or (keys := label_columns(rows, grid.dialect.absent == "zero")) is None:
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
    contents = contents._replace(labels=list(map(_with_plain_indices, contents.labels)))
    labels = _in_order(contents)
    limit_list(grid.name, len(labels), grid.dialect)
    places = _places(contents, {label: i for i, label in enumerate(labels)}.__getitem__)
    _refuse_respellings(grid, labels, places)
    _refuse_stray_label(grid, labels, places, contents.numbers)
    if grid.delimiter is not None:
        labels = list(map(cells.unescape, labels))
    return _as_table(listing, value, chosen, contents, labels, places)


def _as_we_write(grid: Grid) -> SparseTable:
    """Our own list of nonzeros, whose labels may be any texts. It starts with its diagonal."""
    heading, *body = (row for row in grid.rows if row.extent)
    listing = Listing(grid, (0, 1), body, heading)
    contents = read_contents(listing, 2)
    labels = list(dict.fromkeys(contents.labels[0].distinct + contents.labels[1].distinct))
    places = _places(contents, {label: i for i, label in enumerate(labels)}.__getitem__)
    return _as_table(listing, 2, False, contents, list(map(cells.unescape, labels)), places)


def _places(contents: Contents, index: Callable[[str], int]) -> list[np.ndarray]:
    """The row and the column of each pair."""
    return [
        np.array([*map(index, side.distinct)], np.int32)[side.codes] for side in contents.labels
    ]


def _with_plain_indices(column: Labels) -> Labels:
    """Labels that are all whole numbers lose their decimals, unless two would then be the same."""
    digits = list(itertools.takewhile(str.isdigit, map(cells.as_index, column.distinct)))
    return column._replace(distinct=digits) if len(set(digits)) == len(column.distinct) else column


def find_constraints(grid: Grid, variables: names.Variables) -> SparseTable | None:
    """Constraints on some pairs of these variables. A mask may be a list with no values."""
    if not (keys := constraint_columns(grid, variables)):
        return None
    if len(keys) > 2:
        grid.fail(f"{len(keys)} columns name variables, but a list has a pair in each row")

    listing = find_listing(grid, keys, variables.knows_index, heading_test(keys, variables))
    value, chosen = value_column(listing)
    if value is None:
        _refuse_bare_list(listing, variables)
    contents, index = read_contents(listing, value), variables.indexer(grid.fail)
    places = _places(
        contents, lambda text: index(text if variables.knows(text) else cells.as_index(text))
    )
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
    """Refuse labels that differ only in case, a full stop or decimals, unless a row pairs them."""
    seen, (rows, columns) = dict[str, int](), places
    for i, label in enumerate(labels):
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        j = seen.setdefault(cells.as_index(plain), i)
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
        elif len(numbers) in complete and len(lone) <= 2 and grid.dialect.absent != "zero":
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
) -> SparseTable:
    grid, (rows, columns), values = listing.grid, places, contents.values
    _fill_dashes(listing, contents, places, value or 0)
    earlier, later = repeats(rows, columns)
    differ = (values[earlier] != values[later]) & ~(
        np.isnan(values[earlier]) & np.isnan(values[later])
    )
    for k, last in zip(earlier[differ], later[differ], strict=True):
        pair, numbers = f"({labels[rows[k]]}, {labels[columns[k]]})", contents.numbers
        grid.fail(f"rows {numbers[k]} and {numbers[last]} give different values for {pair}")
    if len(later):
        rows, columns, values = (np.delete(part, later) for part in (rows, columns, values))
    table = SparseTable(
        names_only(grid.name, len(labels), tuple(labels), 1), rows, columns, values, np.nan
    )
    if grid.dialect.absent == "zero":
        # Only pairs are left out for being 0. A diagonal that is left out is still unknown.
        unlisted = np.setdiff1d(np.arange(len(labels)), rows[rows == columns])
        table = table.adding(unlisted, unlisted, np.full(len(unlisted), np.nan))
        table = dataclasses.replace(table, absent=0.0)
    reading = table.reading("", "a list of pairs", contents.notes)
    table = table.with_names(reading=describe_list(listing, value, reading, chosen))
    return table.mirrored() if table.absent == 0 else table


def _fill_dashes(
    listing: Listing, contents: Contents, places: list[np.ndarray], value: int
) -> None:
    """Put in the values what each lone dash means, which depends on its mirror image."""
    if not len(contents.dashes):
        return
    pairs = list(zip(*(side.tolist() for side in places), strict=True))
    entries = collections.defaultdict(lambda: np.nan, zip(pairs, contents.values, strict=True))
    for k in contents.dashes:
        i, j = pairs[k]
        fill_dash(listing.grid, entries, i, j, listing.grid.place(contents.numbers[k], value))
        contents.values[k] = entries[i, j]
