"""Constraints that name only some of a matrix's variables: a list of pairs, or part of a table."""

from typing import NamedTuple

from sqp_jax._files import cells
from sqp_jax._files.cells import BLANK, NUMBER, TEXT
from sqp_jax._files.frame import Frame
from sqp_jax._files.grid import Grid, Row
from sqp_jax._files.layouts import axes, pairs
from sqp_jax._files.names import Variables


def find_pairs(grid: Grid, variables: Variables) -> tuple[list[Row], pairs.Columns] | None:
    """A row for each pair, under an optional heading, perhaps after an index."""
    rows = [row for row in grid.rows if len(row.filled()) > 1]
    if any(len(row.filled()) == 1 and variables.knows(row.cell(row.start)) for row in grid.rows):
        return None  # a variable alone labels a blank row of a table
    naming = [k for k, row in enumerate(rows) if any(map(variables.knows, row.head[:3]))]
    worded = [k for k, row in enumerate(rows) if row.kinds.strip(BLANK) == 2 * TEXT + NUMBER]
    if not rows or (not naming and not worded and rows[-1].kinds.strip(BLANK) != 2 * TEXT):
        return None
    # The heading names no variable, and notes at the end have more words than a pair.
    top = min(naming + worded, default=len(rows) - 1)
    body = [
        row
        for k, row in enumerate(rows)
        if k >= top and (k <= max(naming + worded, default=k) or row.kinds == rows[top].kinds)
    ]
    for first in (body[0].start, body[0].start + 1):

        def is_pair(row: Row, first: int = first) -> bool:
            named = (
                row.kind(c) == TEXT or variables.knows(row.cell(c)) for c in (first, first + 1)
            )
            numbered = TEXT not in row.kinds[first : first + 2]
            return (
                all(named)
                and not (numbered and row.extent > first + 3)
                and (row.kind(first + 2) != TEXT or row.numbers > 0)
            )

        if all(map(is_pair, body)) and not any(
            row.numbers for row in grid.rows if row.number > body[-1].number
        ):
            value = pairs.value_column(grid, body, rows[top - 1] if top else None, first + 1)
            return body, pairs.Columns(first, first + 1, value)
    return None


class _Part(NamedTuple):
    """The cells that may be part of a table."""

    header: Row
    # The labels across, by column; the rows below them; and the column of the rows' labels.
    heads: dict[int, str]
    rows: list[Row]
    column: int


def find_part(grid: Grid, variables: Variables) -> Frame | None:
    """Any of the variables across, and any down. A short row is blank from there on."""
    filled = [row for row in grid.rows if row.extent]
    for k, header in enumerate(filled[:-1]):
        rows = [
            row
            for row in filled[k + 1 :]
            if variables.knows(row.cell(row.start))
            or (NUMBER in row.kinds[row.start + 1 :] and row.kinds.count(TEXT) <= 1)
        ]
        if not rows or not any(map(variables.knows, header.head)):
            continue
        if _is_label(header, 0, variables) and TEXT not in header.kinds[1:]:
            return None  # a row of a table with no header
        column = min(row.start for row in rows)
        heads = axes.heads(header, column, shifted=_is_label(header, column, variables))
        part = _Part(header, heads, rows, column)
        crossed = heads and _is_labelled(part, variables) and not _is_cut(grid, part)
        return _frame(grid, part, variables) if crossed else None
    return None


def _is_label(row: Row, column: int, variables: Variables) -> bool:
    return row.kind(column) == TEXT and variables.knows(row.cell(column))


def _is_labelled(part: _Part, variables: Variables) -> bool:
    """Whether both the header and the column hold labels."""
    header, heads, rows, column = part
    down = [row.kind(column) in (TEXT, NUMBER) or variables.knows(row.cell(column)) for row in rows]
    if not all(down):
        return False
    if header.is_words:
        is_title = len(header) > 1 and header.extent == header.start + 1 == column + 1
        across = all(map(cells.is_text, heads.values())) and not (is_title and len(heads) == 1)
        return across and any(row.kind(column) == TEXT for row in rows)
    # Numbers pass for labels only if all are known, and the corner is not one of them.
    texts = [*heads.values(), *(row.cell(column) for row in rows)]
    corner = header.kind(column) in (BLANK, TEXT) and not variables.knows(header.cell(column))
    return (
        corner and len(set(heads.values())) == len(heads) > 1 and all(map(variables.knows, texts))
    )


def _is_cut(grid: Grid, part: _Part) -> bool:
    """Whether rows leave out cells at their start. Those are for the reader of whole tables."""
    width, lengths = len(part.heads), [len(row) - min(part.heads) for row in part.rows]
    if grid.delimiter is None or min(lengths) >= width:
        return False
    upper = lengths in (list(range(width, 0, -1)), list(range(width - 1, -1, -1)))
    return upper or grid.delimiter == " "


def _frame(grid: Grid, part: _Part, variables: Variables) -> Frame:
    header, heads, rows, column = part
    index, seen = variables.indexer(grid.fail), dict[int, Row]()
    source = f"row {header.number} and column {column + 1}"
    frame = Frame("a labelled table", len(variables.labels), variables.labels, source)
    targets = list(map(index, heads.values()))
    if len(set(targets)) < len(targets):
        grid.fail(f"row {header.number} names a variable twice")
    frame.label_cells.append((header, range(column, max(heads) + 1)))
    for row in rows:
        if (earlier := seen.setdefault(index(row.cell(column)), row)) is not row:
            grid.fail(
                f"rows {earlier.number} and {row.number} have the same label, {row.cell(column)!r}"
            )
        if row.kind(max(heads) + 1) == NUMBER:
            grid.fail(f"{grid.place(row, max(heads) + 1)} has a number, but no label above it")
        frame.label_cells.append((row, (column,)))
        frame.place(row, index(row.cell(column)), list(heads), targets)
    return frame
