"""Long format: a row for each pair of variables, with their labels and a value."""

import collections
import dataclasses
import itertools
import math
import unicodedata

import numpy as np

from sqp_jax._files.account import describe
from sqp_jax._files.formats import cells
from sqp_jax._files.formats.cells import BLANK, MISSING, NUMBER, TEXT
from sqp_jax._files.formats.grid import Grid, Row
from sqp_jax._files.formats.guards import WIDEST_LIST, limit
from sqp_jax._files.layouts import lists, names
from sqp_jax._files.layouts.entries import fill_dash
from sqp_jax._files.layouts.lists import Contents, Listing
from sqp_jax._files.table import Table, with_labels

_FEWEST_FOR_A_PATTERN = 4  # variables, among which a missing pair stands out


def find_matrix(grid: Grid) -> Table | None:
    """The matrix that a list gives, whose variables are all the labels in it."""
    rows = _usual_rows(grid)
    if not rows or (keys := _label_columns(rows)) is None:
        return None
    times = collections.Counter(row.cell(c) for row in rows for c in keys)

    def is_heading(row: Row, body: list[Row]) -> bool:
        below = collections.Counter(other.cell(c) for other in body for c in keys)
        # Where all other labels recur, pandas' 0 stands beside two that do not.
        is_alone = min(below.values()) > 1 and not any(row.cell(c) in below for c in keys)
        is_numbered = all(row.cell(c).isdigit() for c in row.filled() if row.kind(c) == NUMBER)
        return (is_alone and is_numbered) or lists.heads_its_columns(row, body, keys, list(below))

    listing = lists.find_listing(
        grid, keys, lambda label: bool(label) and label in times, is_heading
    )
    value, chosen = lists.value_column(listing)
    if value is None:
        if not any(row.numbers for row in listing.body):
            grid.fail("it lists pairs, but gives no values for them")
        return None
    contents = lists.read_contents(listing, value)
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
    rows = [row for row in grid.rows if len(row.filled()) > 1]
    if not rows or max(row.extent for row in rows) > WIDEST_LIST:
        return None
    if not (keys := _named_columns(grid, rows, variables) or _numbered_columns(grid, variables)):
        return None
    if len(keys) > 2:
        grid.fail(f"{len(keys)} columns name variables, but a list has a pair in each row")

    listing = lists.find_listing(grid, keys, variables.knows, lists.heading_test(keys, variables))
    value, chosen = lists.value_column(listing)
    if value is None:
        _refuse_bare_list(listing, variables)
    contents, index = lists.read_contents(listing, value), variables.indexer(grid.fail)
    if value is None:
        contents = contents._replace(values=np.ones(len(contents.numbers)))
    places = [np.array(list(map(index, side.distinct)))[side.codes] for side in contents.labels]
    return _as_table(listing, value, chosen, contents, variables.labels, places)


def _usual_rows(grid: Grid) -> list[Row]:
    """The rows with numbers that are as long as most are, if the file is narrow enough for a list."""
    if max((row.extent for row in grid.rows), default=0) > WIDEST_LIST:
        return []
    valued = [row for row in grid.rows if row.numbers and len(row.filled()) > 1]
    if not valued:
        return []
    # The rows of unknown entries have NA, or just their two labels.
    unknown = [
        row
        for row in grid.rows
        if row.start == valued[0].start
        and row.kinds.strip(BLANK) in (2 * TEXT, 2 * TEXT + MISSING)
        and row is not grid.rows[0]
    ]
    full = sorted(valued + unknown, key=lambda row: row.number)
    if grid.delimiter is None:
        return full
    width = collections.Counter(map(len, full)).most_common(1)[0][0]
    rows = [row for row in full if len(row) == width]
    return rows if 2 * len(rows) > len(full) + (len(full) > 1) else []


def _label_columns(rows: list[Row]) -> tuple[int, int] | None:
    """The two columns with most labels in common, if the rows could not as well be a square."""
    width, worded = max(row.extent for row in rows), lists.worded_columns(rows)
    columns = [[row.cell(c) for row in rows] for c in range(width)]
    numeric = [c for c in range(width) if c not in worded and any(columns[c])]
    wholes = [
        c
        for c in numeric
        if all(columns[c])
        and all(map(str.isdigit, columns[c][1:] or columns[c]))
        and lists.counts_rows(rows, c) is None
    ]
    could_be_square = width - min(row.start for row in rows) - len(rows) in (0, 1)
    scores = {}
    for first, second in itertools.combinations(worded if worded or could_be_square else wholes, 2):
        a, b = (set(columns[c]) - {""} for c in (first, second))
        after = sum(c > second for c in numeric)
        # Two levels of labels before a square have no repeats in the second.
        is_levels = 1 < len(rows) == len(b) <= after
        # One variable may be paired with each of the others, and so with none in the other column.
        is_star = 1 in (len(a), len(b)) and after == 1 and second == first + 1
        is_filled = 2 * columns[second].count("") < len(rows) and columns[first] != columns[second]
        if is_filled and not is_levels and (a & b or is_star):
            # The pairs of variables are all different, and those of their sectors are not.
            distinct = len(set(zip(columns[first], columns[second], strict=True)))
            scores[first, second] = (len(a & b) if worded else bool(a & b), distinct)
    return max(scores, key=scores.__getitem__, default=None)


def _named_columns(grid: Grid, rows: list[Row], variables: names.Variables) -> tuple[int, ...]:
    """The columns that name variables in words, if there are two or more."""
    naming = [row for row in rows if any(map(variables.knows, filter(cells.is_text, row.cells)))]
    # The first such row may be a table's header, or a heading that happens to name variables.
    valued = [row for row in grid.rows if row.kind(row.start) not in (TEXT, BLANK)]
    if len(naming) == 1 and naming[0].is_words and valued and valued[-1].number > naming[0].number:
        return ()
    if naming and any(
        len(row.filled()) == 1
        and row.start < naming[0].start
        and variables.knows(row.cell(row.start))
        for row in grid.rows
    ):
        return ()  # a variable by itself labels a blank row of a table
    entries = naming[1:] or naming or rows[-1:]
    worded = lists.worded_columns(entries)
    known = [c for c in worded if any(variables.knows(row.cell(c)) for row in entries)]
    # In a short list, all the names in a column may be misspelt.
    alike = [c for c in worded if names.resembles(entries[0].cell(c), variables.labels)]
    if naming and len(found := sorted({*known, *alike})) > 1 and known:
        if all(len({row.cell(c) for c in found} - {""}) < 2 for row in entries):
            return ()
        return tuple(found)
    is_pair = len(worded) == 2 == len(entries[-1].filled()) - min(entries[-1].numbers, 1)
    if (
        is_pair
        and grid.dialect.role != "weights"
        and (naming or len(rows) == 1 or rows[0].is_words)
    ):
        for column in worded:
            variables.indexer(grid.fail)(entries[-1].cell(column))
    return ()


def _numbered_columns(grid: Grid, variables: names.Variables) -> tuple[int, ...]:
    """The first two columns, after any that counts the rows, if they hold the variables' numbers."""
    body = [row for row in grid.rows if row.kind(row.start) == NUMBER]
    if not body or any(row.start != body[0].start for row in body):
        return ()
    heading = [
        row for row in grid.rows if row.number == body[0].number - 1 and row.kinds.count(TEXT) > 1
    ]
    first = body[0].start + any(row.start == body[0].start + 1 for row in heading)
    pairs = [(row.cell(first), row.cell(first + 1)) for row in body]
    width = max(row.extent for row in body) - first
    # A numbered variable and its weight are not a pair.
    is_list = (
        width == 3 or (width == 2 and grid.dialect.role != "weights") or (width > 3 and heading)
    )
    are_known = all(variables.knows(a) and variables.knows(b) for a, b in pairs)
    return (first, first + 1) if is_list and are_known and any(a != b for a, b in pairs) else ()


def _refuse_bare_list(listing: Listing, variables: names.Variables) -> None:
    """Only a mask needs no values, and then no other column may be what picks its pairs."""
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
    """Labels that differ only in case or a full stop are two variables only if a row pairs them."""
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
    for k in np.flatnonzero(
        (kept != contents.values) & ~(np.isnan(kept) & np.isnan(contents.values))
    )[:1]:
        last = numbers[(rows == rows[k]) & (columns == columns[k])][-1]
        pair = f"({labels[rows[k]]}, {labels[columns[k]]})"
        grid.fail(f"rows {numbers[k]} and {last} give different values for {pair}")
    for k in contents.dashes:
        fill_dash(grid, values, rows[k], columns[k], grid.place(numbers[k], value or 0))
    reading = describe(grid.name, values, "", "a list of pairs")
    table = with_labels(grid.name, values, None, labels, origin=1)
    return dataclasses.replace(table, reading=lists.describe_list(listing, value, reading, chosen))
