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
from sqp_jax._tables.formats.cells import BLANK, MISSING, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.formats.guards import WIDEST_LIST, limit_list
from sqp_jax._tables.layouts import names
from sqp_jax._tables.layouts.frame import fill_dash
from sqp_jax._tables.layouts.lists.contents import Contents, read_contents
from sqp_jax._tables.layouts.lists.listing import (
    Listing,
    counts_rows,
    describe_list,
    find_listing,
    heading_test,
    heads_its_columns,
    value_column,
    worded_columns,
)
from sqp_jax._tables.layouts.programs import NONZEROS, lists_nonzeros
from sqp_jax._tables.sparse_table import SparseTable, names_only, repeats

# With at least this many variables, a list that lacks one pair suggests a misspelt label.
_FEWEST_FOR_A_PATTERN = 4


def find_matrix(grid: Grid) -> SparseTable | None:
    """The matrix that a list gives, whose variables are all the labels in it."""
    if lists_nonzeros(grid):
        dialect = dataclasses.replace(grid.dialect, absent=grid.dialect.absent or "zero")
        grid = dataclasses.replace(grid, dialect=dialect)
        if tuple(grid.rows[0].cells) == NONZEROS and any(row.numbers for row in grid.rows):
            return _as_we_write(grid)
    rows = _usual_rows(grid)
    if not rows or (keys := _label_columns(rows, grid.dialect.absent == "zero")) is None:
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
    if not (keys := _constraint_columns(grid, variables)):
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


# Finds which two columns of a list hold the labels of its pairs.


def _usual_rows(grid: Grid) -> list[Row]:
    """The rows of values that are as long as most are, if the file is narrow enough for a list."""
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


def _label_columns(rows: list[Row], is_sparse: bool) -> tuple[int, int] | None:
    """The two columns with most labels in common, if the rows could not as well be a square.

    The rows at the ends of a sparse table's list may have no label in common. Two columns are then
    taken if no others could hold labels.
    """
    width, worded = max(row.extent for row in rows), worded_columns(rows)
    columns = [[row.cell(c) for row in rows] for c in range(width)]
    numeric = [c for c in range(width) if c not in worded and any(columns[c])]
    wholes = [
        c
        for c in numeric
        if all(columns[c])
        and all(cells.as_index(text).isdigit() for text in columns[c][1:] or columns[c])
        and counts_rows(rows, c) is None
    ]
    could_be_square = width - min(row.start for row in rows) - len(rows) in (0, 1)
    could_be_square |= _is_symmetric(rows[1:], width)  # under a header of numbers
    scores = {}
    candidates = worded if worded or could_be_square else wholes
    are_alone = is_sparse and len(candidates) == 2
    for first, second in itertools.combinations(candidates, 2):
        a, b = (set(map(cells.as_index, columns[c])) - {""} for c in (first, second))
        after = sum(c > second for c in numeric)
        # Two levels of labels before a square have no repeats in the second.
        is_levels = 1 < len(rows) == len(b) <= after
        # One variable may be paired with each of the others, and so with none in the other column.
        is_star = 1 in (len(a), len(b)) and after == 1 and second == first + 1
        is_star &= bool(worded) or columns[second][-1].isdigit()
        is_filled = 2 * columns[second].count("") < len(rows) and columns[first] != columns[second]
        if is_filled and not is_levels and (a & b or is_star or (are_alone and after)):
            # The pairs of variables are all different, and those of their sectors are not.
            distinct = len(set(zip(columns[first], columns[second], strict=True)))
            scores[first, second] = (len(a & b) if worded else bool(a & b), distinct)
    return max(scores, key=scores.__getitem__, default=None)


def _is_symmetric(rows: list[Row], width: int) -> bool:
    """Whether the rows are a square whose cells equal their mirror images."""
    pairs = itertools.combinations(range(width), 2)
    return len(rows) == width and all(rows[i].cell(j) == rows[j].cell(i) for i, j in pairs)


def _constraint_columns(grid: Grid, variables: names.Variables) -> tuple[int, ...]:
    """The columns that name these variables, if the file is a list with two such or more."""
    rows = [row for row in grid.rows if len(row.filled()) > 1]
    if not rows or max(row.extent for row in rows) > WIDEST_LIST:
        return ()
    return _named_columns(grid, rows, variables) or _numbered_columns(grid, variables)


def _named_columns(grid: Grid, rows: list[Row], variables: names.Variables) -> tuple[int, ...]:
    naming = [row for row in rows if any(map(variables.knows, filter(cells.is_text, row.cells)))]
    if naming and _is_header(grid, naming, variables):
        return ()
    # The first such row may be a heading that happens to name variables.
    entries = naming[1:] or naming or rows[-1:]
    worded = worded_columns(entries)
    known = [c for c in worded if any(variables.knows(row.cell(c)) for row in entries)]
    # In a short list, all the names in a column may be misspelt.
    alike = [c for c in worded if names.resembles(entries[0].cell(c), variables.labels)]
    found = sorted({*known, *alike})
    if known and any(len({row.cell(c) for c in found} - {""}) > 1 for row in naming):
        return tuple(found)
    # Two words and at most a number are a pair, and so one of the words is no variable's name.
    last = entries[-1]
    is_pair = len(worded) == 2 == len(last.filled()) - min(last.numbers, 1)
    is_list = naming or len(rows) == 1 or rows[0].is_words
    if is_pair and is_list and grid.dialect.role != "weights":
        for column in worded:
            variables.indexer(grid.fail)(last.cell(column))
    return ()


def _is_header(grid: Grid, naming: list[Row], variables: names.Variables) -> bool:
    """Whether the first of the rows that name variables is the header of a table."""
    below = [row for row in grid.rows if row.number > naming[0].number and row.extent]
    has_values = any(TEXT not in row.kinds[row.start + 1 :] and not row.is_words for row in below)
    if len(naming) == 1 and naming[0].is_words and has_values:
        return True
    # A variable by itself labels a blank row of a table.
    lone = (row for row in below if len(row.filled()) == 1 and row.start < naming[0].start)
    return any(variables.knows(row.cell(row.start)) for row in lone)


def _numbered_columns(grid: Grid, variables: names.Variables) -> tuple[int, ...]:
    """The first two columns, after any that counts the rows, if they hold variables' numbers."""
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
    # Numbers such as 2.0 are more likely values if they fill a square, or a row or two of weights.
    is_square = len(body) == width == len(variables.labels)
    may_be_values = is_square or (len(body) < 3 and grid.dialect.role == "weights")
    knows = variables.knows if may_be_values else variables.knows_index
    are_known = all(knows(a) and knows(b) for a, b in pairs)
    return (first, first + 1) if is_list and are_known and any(a != b for a, b in pairs) else ()
