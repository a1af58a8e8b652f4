"""Finds which two columns of a list hold the labels of its pairs."""

import collections
import itertools

from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.cells import BLANK, MISSING, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.formats.guards import WIDEST_LIST
from sqp_jax._tables.layouts import names
from sqp_jax._tables.layouts.lists.listing import counts_rows, worded_columns


def usual_rows(grid: Grid) -> list[Row]:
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


def label_columns(rows: list[Row], is_sparse: bool) -> tuple[int, int] | None:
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


def constraint_columns(grid: Grid, variables: names.Variables) -> tuple[int, ...]:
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
