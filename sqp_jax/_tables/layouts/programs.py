"""The layouts of particular programs: our own, those of SPSS and SAS, and a console's."""

import dataclasses
import re

from sqp_jax._tables.formats import words
from sqp_jax._tables.formats.cells import BLANK, NUMBER, TEXT
from sqp_jax._tables.formats.grid import HEAD, Grid, Row
from sqp_jax._tables.formats.guards import WIDEST_LIST
from sqp_jax._tables.layouts.frame import Frame
from sqp_jax._tables.layouts.names import CORNER

# The layouts that sqp_jax writes. They are known exactly, so no label can be taken for a note.

# The heading of a sparse table's list. It says that the pairs which are not listed are 0.
NONZEROS = ("row", "column", "nonzero")
_TITLES = 20  # the heading is sought among so many rows


def lists_nonzeros(grid: Grid) -> bool:
    """Whether the file has that heading, though it may have been edited since we wrote it."""
    headings = (row for row in grid.rows[:_TITLES] if len(row) <= WIDEST_LIST and row.is_words)
    return any({cell.lower() for cell in row.cells}.issuperset(NONZEROS) for row in headings)


def find_written(grid: Grid) -> Frame | None:
    """A full table with nothing around it, whose labels are the same on both sides, in order."""
    if (n := sum(row.extent > 0 for row in grid.rows) - 1) < 1:
        return None
    header, *rows = (row for row in grid.rows if row.extent)
    if header.extent != n + 1 or header.cell(0) not in ("", CORNER):
        return None
    labels = header.cells[1 : n + 1]
    # Under a blank corner, numbers could be the first row of a table that has no labels.
    # Labels such as "1-" were written under a blank corner, although they can be read as numbers.
    has_words = header.numbers < n or all(label.endswith("-") for label in labels)
    is_labelled = all(labels) and (header.cell(0) == CORNER or has_words)
    is_full = all(row.extent == n + 1 and row.kinds.count(NUMBER, 1) == n for row in rows)
    if not (is_labelled and is_full and len(set(labels)) == n):
        return None
    if labels != [row.cell(0) for row in rows]:
        return None
    source = f"row {header.number} and {grid.column_name(0)}"
    frame = Frame("a labelled table", n, labels, source, label_cells=[(header, range(n + 1))])
    for i, row in enumerate(rows):
        frame.label_cells.append((row, (0,)))
        frame.place(row, i, range(1, n + 1), range(n))
    return frame


# Handles SPSS and SAS, which give each variable several rows, one for each statistic.

_CORRELATION = re.compile(
    r"r|rho|corr?|.*(correlation|korrelation|corr\u00e9lation|correlaci\u00f3n|pearson|spearman).*",
    re.IGNORECASE,
)
_COVARIANCE = re.compile(r"cov|covariance|kovarianz", re.IGNORECASE)
_OTHER = re.compile(r"SUMWGT|(Sig\.|Signifikanz|Sum of Squares|p-value).*")


def wanted_rows(grid: Grid) -> tuple[Grid, set[int]]:
    """The grid less the rows of other statistics, and the numbers of those rows."""
    margin = min((row.start for row in grid.rows if row.numbers), default=0)
    for column in range(margin, margin + HEAD - 1):
        tags = {
            row.number: row.cell(column)
            for row in grid.rows
            if row.kind(column) == TEXT and row.extent > column + 1
        }
        kinds = []
        for pattern in (_CORRELATION, _COVARIANCE):
            found = {number: tag for number, tag in tags.items() if pattern.fullmatch(tag)}
            # A statistic's name repeats, as a variable's does not.
            kinds += [set(found)] * (len(found) > len(set(found.values())))
        if kinds:
            chosen = kinds.pop(-1 if grid.dialect.role == "covariances" else 0)
            others = {
                k for k, tag in tags.items() if _OTHER.fullmatch(tag) or words.is_statistic(tag)
            }
            others = others.union(*kinds)
            rows = _labelled_alike(grid.rows, chosen, others, column)
            kept = [row for row in rows if row.number not in others]
            return dataclasses.replace(grid, rows=kept), others
    return grid, set()


def _labelled_alike(rows: list[Row], chosen: set[int], others: set[int], column: int) -> list[Row]:
    """SPSS names a variable only in the first of its rows, which may not be the chosen one."""
    result, label = [], ""
    for row in rows:
        if row.number in chosen and column and row.kind(column - 1) == BLANK and label:
            row = Row(row.number, [*row.head[: column - 1], label, *row.head[column:]], row.tail)
        label = (row.cell(column - 1) or label) if row.number in others and column else ""
        result.append(row)
    return result


# Handles console output, in which spaces separate both the cells and the words of a label.

_MAX_WORDS = 6


def with_whole_labels(grid: Grid) -> Grid:
    """Join the words that open a row of numbers, wherever the same words stand in a header."""
    if grid.delimiter != " " or grid.middle:
        return grid
    headers = [
        row
        for row in grid.rows
        if row.kinds.count(TEXT) > max(row.numbers, 1)
        and NUMBER * 2 not in row.kinds
        and not _heads_a_list(row)
    ]
    phrases = set()
    for row in grid.rows:
        # A label may end in a number, as "S&P 500" does, but a value follows it.
        most = min(row.kinds.rfind(TEXT, 0, _MAX_WORDS) + 2, row.kinds.rfind(NUMBER))
        for length in range(most if row.kind(0) == TEXT else 0, 1, -1):
            phrase = tuple(map(row.cell, range(length)))
            if any(header.number < row.number and _holds(header, phrase) for header in headers):
                phrases.add(phrase)
                break
    if not phrases:
        return grid
    return dataclasses.replace(grid, rows=[_joined(row, phrases) for row in grid.rows])


def _heads_a_list(row: Row) -> bool:
    return len(row) == 3 and words.names_values(row.cell(2))


def _holds(header: Row, phrase: tuple[str, ...]) -> bool:
    starts = (k for k, cell in enumerate(header.head) if cell == phrase[0])
    return any(tuple(header.head[k : k + len(phrase)]) == phrase for k in starts)


def _joined(row: Row, phrases: set[tuple[str, ...]]) -> Row:
    cells, k = [], 0
    while k < len(row):
        lengths = range(_MAX_WORDS + 1, 1, -1)
        length = next((m for m in lengths if tuple(row.cells[k : k + m]) in phrases), 1)
        cells.append(" ".join(row.cells[k : k + length]))
        k += length
    return Row(row.number, cells)
