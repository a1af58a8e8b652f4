"""Finds a table that has labels on one side only, or none.

Each rule proposes *windows*: squares of cells that might be the matrix. The labels set the size of
a window or, if there are none, the rows of numbers do.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import NoReturn

from sqp_jax._tables.formats import cells
from sqp_jax._tables.formats.cells import BLANK, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row, consecutive
from sqp_jax._tables.layouts import names
from sqp_jax._tables.layouts.frame import Frame
from sqp_jax._tables.layouts.windows import ABSENT, Window, fit, is_title

# Groups of windows, the likeliest first. Those of one group are equally likely.
Search = Iterator[list[Window]]
_LABEL_COLUMNS = 3  # row labels stand within this many columns of the left edge


def find(grid: Grid, size: int | None) -> Frame:
    """The first symmetric window that fits.

    If there is none, an asymmetric one is returned, which the caller refuses or symmetrises.
    """
    fallback = None
    for windows in _search(grid, size):
        fits = [found for window in windows if (found := fit(grid, window, size))]
        if len(fits) == 1 and not _has_numbers_for_labels(grid, fits[0].frame):
            fallback = fallback or fits[0].frame
        fits = [found for found in fits if found.symmetric]
        fits = [found for found in fits if found.has_ones] or fits
        if len(fits) > 1 and grid.dialect.range is None:
            grid.fail(
                "its empty rows and columns may be margins, or variables with no data; give the "
                f"table's cells with {grid.advice('range')}"
            )
        if fits:
            return fits[0].frame
    return fallback or explain(grid)


def _has_numbers_for_labels(grid: Grid, frame: Frame) -> bool:
    """Whether the labels are numbers. They could be data, unless the window is symmetric."""
    return grid.dialect.labels is None and all(map(cells.is_number, frame.labels or [""]))


def _search(grid: Grid, size: int | None) -> Search:
    said, core = grid.dialect.labels, _core(grid)
    margin = min((row.start for row in core), default=0)
    worded = [c for c in range(margin, margin + _LABEL_COLUMNS) if _holds_labels(core, c)]
    if said == "rows" or (said is None and worded):
        yield from _by_row_labels(grid, worded[-1] if worded else margin, said)
        return
    core = _without_title([row for row in core if row.kind(row.start) != TEXT])
    if said in (None, "columns"):
        yield from _by_header(grid, core, said)
    if said in (None, "none"):
        yield from _by_shape(grid, core, size)
    if said is None:
        yield from _by_numbers(grid, core)


def _core(grid: Grid) -> list[Row]:
    """The rows that surely belong to the table: those with no more words than the fullest row."""

    def fullness(row: Row) -> tuple[float, int]:
        return row.numbers - row.kinds.count(TEXT) / 2, row.number

    most = max(max(grid.rows, key=fullness, default=ABSENT).kinds.count(TEXT), 1)
    return [row for row in grid.rows if row.numbers and row.kinds.count(TEXT) <= most]


def _holds_labels(core: list[Row], column: int) -> bool:
    """Whether a column has words in half of the rows, and before numbers in one of the last two."""
    worded = sum(row.kind(column) == TEXT for row in core)
    late = any(row.kind(column) == TEXT and NUMBER in row.kinds[column:] for row in core[-2:])
    return late and 2 * worded >= len(core)


def _without_title(core: list[Row]) -> list[Row]:
    """A title may be a number, such as a year. A short row after it needs a blank line between."""
    if len(core) < 2 or not is_title(core[0], len(core)):
        return core
    return core[1:] if core[1].number > core[0].number + (core[1].numbers <= 2) else core


def _by_row_labels(grid: Grid, column: int, said: str | None) -> Search:
    """Windows with a variable for each row label, even one whose row has no numbers."""
    left = column + 1
    rows = [row for row in grid.rows if row.kind(column) != BLANK]
    full = [
        row
        for row in rows
        if NUMBER in row.kinds[left:] and TEXT not in row.kinds[left:].rstrip(BLANK + TEXT)
    ]
    if not full:
        return
    if said is None:
        _refuse_unmatched_header(grid, full, column)
    width = max(len(row) for row in rows if TEXT not in row.kinds[left:] or row in full) - left
    extent = max(len(row.kinds.rstrip(BLANK + TEXT)) for row in full) - left

    def is_variable(row: Row) -> bool:
        valued = row.kinds[left : left + extent].strip(BLANK)
        return TEXT not in valued and bool(valued or not names.is_note(row.cell(column)))

    def hold_together(a: Row, b: Row) -> bool:
        return b.number == a.number + 1 or min(a.extent, b.extent) > left

    # A sheet does not keep its last empty columns, and a triangle may have no diagonal.
    most = len(rows) if grid.delimiter is None else max(width, extent + 1)
    for n in range(min(most, len(rows)), extent - 1, -1):
        spans = (rows[top : top + n] for top in range(len(rows) - n + 1))
        yield [
            Window(span, left, column=column)
            for span in spans
            if all(map(is_variable, span))
            and all(itertools.starmap(hold_together, itertools.pairwise(span)))
        ]


def _refuse_unmatched_header(grid: Grid, full: list[Row], column: int) -> None:
    for header in (row for row in grid.rows if row.number == full[0].number - 1 and row.is_words):
        heads = [c for c in header.filled(column + 1) if header.kind(c) == TEXT]
        width = max(row.kinds.rindex(NUMBER) for row in full) - column
        covers = len(heads) >= max(len(full), 2) or (len(heads) >= width and len(full) > width + 1)
        if covers and grid.delimiter != " ":
            _explain_observations(grid, len(heads))
            grid.fail(
                f"the labels in row {header.number} match none of the rows': column 1, "
                f"{header.cell(heads[0])!r}, has no row; to use the rows' alone, say "
                + grid.advice("labels", "rows")
            )


def _by_header(grid: Grid, core: list[Row], said: str | None) -> Search:
    """Windows under a row of labels. If there are several such rows, the others hold units."""
    above = _worded_rows_above(grid, core, said)
    for header in _likeliest_first(grid, above):
        heads, is_last = _heads(grid, header), header is above[-1]
        worded = names.may_be_labels(heads) and any(map(cells.is_text, heads))
        repeats = len(set(heads)) < len(heads)
        if not heads or not (said or worded) or (repeats and not is_last):
            continue
        below = [row for row in grid.rows if row.number > above[-1].number]
        numeric = [row for row in core if row.number > above[-1].number]
        left = 0 if header.cell(0) == "#" else header.start
        if _is_index(numeric, len(heads)):
            names_index = left == 0 and len(heads) == len(numeric[0])
            heads, left = heads[names_index:], 1
        yield [Window(rows, left, header, heads) for rows in _spans(grid, below, len(heads), left)]

        width = max((len(row) for row in below if TEXT not in row.kinds), default=0)
        too_few = len(numeric) < len(heads) == width - left
        mixed = any(row.numbers and TEXT in row.kinds for row in below)
        if is_last and grid.delimiter != " " and too_few and not mixed:
            grid.fail(
                f"the table is not square: row {header.number} names {len(heads)} variables, but "
                f"{len(numeric)} rows of numbers follow; the file may be cut short"
            )


def _worded_rows_above(grid: Grid, core: list[Row], said: str | None) -> list[Row]:
    """The rows that may be the header. If the user says that there is one, numbers will do."""
    end = core[0].number if core else len(grid.rows) + 1
    # A header such as "2020,2021,total" has numbers, but its rows of data have no words.
    end += bool(core and TEXT in core[0].kinds)
    least = min(max(map(len, core), default=1), 2)
    worded = (row for row in grid.rows if row.number < end and TEXT in row.kinds)
    above = [row for row in worded if len(row.filled()) >= least]
    if said and core and not (above and above[-1].extent >= core[0].extent):
        return core[:1]
    return above


def _likeliest_first(grid: Grid, above: list[Row]) -> list[Row]:
    """The run of rows nearest to the numbers, from its top, and then the others upwards."""
    if grid.delimiter == " ":  # spaces cut a title into words, which then look like labels
        return above[::-1]
    breaks = [k for k in range(1, len(above)) if above[k].number > above[k - 1].number + 1]
    first = max(breaks, default=0)
    return above[first:] + above[:first][::-1]


def _heads(grid: Grid, header: Row) -> list[str]:
    """The header's labels, less the comment mark that NumPy puts before them."""
    heads = list(itertools.takewhile(bool, header.cells[header.start :]))
    if heads[0] == "#" and grid.delimiter == " ":
        return heads[1:]
    return [heads[0].removeprefix("# "), *heads[1:]]


def _is_index(rows: list[Row], heads: int) -> bool:
    """Whether the first column only counts the rows."""
    first = rows[0].cell(0) if len(rows) > 1 else ""
    counts = first in ("0", "1") and all(
        row.cell(0) == str(int(first) + k) for k, row in enumerate(rows)
    )
    return counts and max(map(len, rows)) == len(rows) + 1 and heads >= len(rows)


def _spans(grid: Grid, below: list[Row], n: int, left: int) -> list[list[Row]]:
    """Each run of n rows under a header that holds all the numbers."""

    def belongs(row: Row) -> bool:
        return TEXT not in row.kinds[: left + n] or not is_title(row, n)

    rows = _without_spacers(grid, list(itertools.takewhile(belongs, below)), left + n)
    filled = [k for k, row in enumerate(rows) if row.extent]
    if len(filled) == n:
        return [[rows[k] for k in filled]]
    if grid.delimiter is None:
        rows = rows + [ABSENT] * n
    elif len(rows) == n - 1:
        return [[ABSENT, *rows], [*rows, ABSENT]]
    tops = range(max(filled[-1] - n + 1, 0), filled[0] + 1) if filled else [0]
    return [rows[top : top + n] for top in tops if top + n <= len(rows)]


def _without_spacers(grid: Grid, rows: list[Row], width: int) -> list[Row]:
    """A blank row of delimiters belongs to the table if it is as long, or a step of a triangle."""
    steps = all(len(b) == len(a) + 1 for a, b in itertools.pairwise(rows))
    if grid.delimiter is None or steps:
        return rows
    return [row for row in rows if row.extent or len(row) >= width]


def _by_shape(grid: Grid, core: list[Row], size: int | None) -> Search:
    """Windows with no labels. Blank cells at a table's edge may be its own, or may be a margin.

    So the file is first taken as it stands, and then without its blank rows and columns.
    """
    top = core[0].number if core else 0
    numeric = (row for row in grid.rows if row.kind(row.start) != TEXT)
    rows = [row for row in numeric if row.number >= top or not row.numbers]
    filled = [row for row in rows if row.extent]
    width = max(map(len, filled or rows), default=0)
    margin = min((row.start for row in filled), default=0)
    whole = [row for row in _without_spacers(grid, rows, width) if len(row)]
    trimmed = Window(filled, margin, trimmed=margin > 0 or len(whole) > len(filled))
    if _lacks_its_first_step(whole):
        yield [Window([ABSENT, *whole], 0)]
    if len(whole) == width > 0 and (all(len(row) == width for row in whole) or grid.delimiter):
        # A spreadsheet that has padded a title to this width may have padded a margin too.
        has_padded_title = any(len(row) == width and row.is_words for row in grid.rows)
        yield [Window(whole, 0), *[trimmed] * (len(filled) < width and has_padded_title)]
    if filled:
        yield from _by_filled_rows(grid, rows, trimmed, size)


def _lacks_its_first_step(rows: list[Row]) -> bool:
    """Whether these are a lower triangle whose first row, a single blank cell, is an empty line."""
    is_stepped = [len(row) for row in rows] == list(range(2, len(rows) + 2))
    return is_stepped and len(rows) > 1 and BLANK in (rows[0].kinds[0], rows[0].kinds[-1])


def _by_filled_rows(grid: Grid, rows: list[Row], trimmed: Window, size: int | None) -> Search:
    """The `trimmed` window, and those that give it back the blank rows that it may have lost."""
    filled, margin = trimmed.rows, trimmed.left
    # A sheet does not keep the blank rows at the end of a mask, whose size is known.
    if size is not None and grid.delimiter is None and len(filled) != size >= len(grid.rows):
        yield [Window((grid.rows + [ABSENT] * size)[:size], 0)]
    yield [trimmed]
    # A blank row among the others may be a variable with no data.
    between = [row for row in rows if filled[0].number <= row.number <= filled[-1].number]
    if len(between) > len(filled):
        yield [Window(between, margin, trimmed=margin > 0)]
    # A triangle with no diagonal has no first row if it is the lower, and no last if the upper.
    if grid.dialect.diagonal == "absent" or size == len(filled) + 1:
        yield [Window([ABSENT, *filled], margin)]
        yield [Window([*filled, ABSENT], max(margin - 1, 0))]


def _by_numbers(grid: Grid, core: list[Row]) -> Search:
    """Windows whose labels are numbers, such as years or maturities, on one side."""
    if len(core) < 2:
        return
    margin, heads = min(row.start for row in core), core[0].cells[core[0].start : core[0].extent]
    if len(core) > 2 and names.may_be_labels(heads):
        left, below = core[0].start, [row for row in grid.rows if row.number > core[0].number]
        spans = (rows for rows in _spans(grid, below, len(heads), left) if ABSENT not in rows)
        yield [Window(rows, left, core[0], heads) for rows in spans]
    if names.may_be_labels([row.cell(margin) for row in core]):
        yield [Window(core, margin + 1, column=margin)]


# Explains why no layout fits a grid.


def explain(grid: Grid) -> NoReturn:
    data = [row for row in grid.rows if row.numbers]
    if not data:
        grid.fail("there is no table of numbers in it")
    if len(data) > 1 and is_title(data[0], 0) and data[0].extent < data[-1].extent:
        data = data[1:]
    _refuse_several(grid, data)
    margin = min(row.start for row in data)
    side = margin + (2 * sum(row.kind(margin) == TEXT for row in data) > len(data))
    usual = collections.Counter(map(len, data)).most_common(1)[0][0]
    for row in data:
        fault = None
        if len(row) != usual and grid.delimiter is not None:
            place = grid.place(row.number, min(len(row), usual))
            fault = f"{place}: the row has {len(row)} cells, and others have {usual}"
        elif (column := row.kinds.find(TEXT, side)) >= 0:
            fault = f"{grid.place(row.number, column)} is not a number: {row.cell(column)[:40]!r}"
        if fault:
            grid.fail_layout(fault, clue=fault)
    columns = max(row.extent for row in data) - side
    _explain_observations(grid, columns)
    shape = (
        f"rows {data[0].number} to {data[-1].number} hold {len(data)} rows "
        f"and {columns} columns of numbers"
    )
    fault = "the table is not square" if len(data) != columns else "the labels do not fit the table"
    remedies = []
    # One row or column of numbers too many may be labels, if the user has not said what they are.
    if abs(len(data) - columns) == 1 and grid.dialect.labels is None and side == margin:
        line, labelled = ("row", "columns") if len(data) > columns else ("column", "rows")
        remedies.append(f"if the first {line} holds labels, say {grid.advice('labels', labelled)}")
    remedies += [f"give the table's cells with {grid.advice('range')}"] * (not grid.dialect.range)
    grid.fail_layout("; ".join([f"{fault}: {shape}", *remedies]), clue=shape)


def _explain_observations(grid: Grid, columns: int) -> None:
    """Refuse a table that has far more rows than columns, and no diagonal of ones."""
    rows = [row for row in grid.rows if row.numbers >= columns]
    if len(rows) > columns + 1 > 2 and not all(
        1 in map(row.value, range(len(row))) for row in rows[1:columns]
    ):
        grid.fail(
            f"it looks like {len(rows)} observations of {columns} variables, and not like a "
            "matrix, as it is not square; compute their correlations first"
        )


def _refuse_several(grid: Grid, data: list[Row]) -> None:
    runs = consecutive(data, lambda row: row.number)
    if len(runs) > 1 and all(len(run) > 1 for run in runs):
        headers = {row.number + 1: [row] for row in grid.rows if len(row.filled()) > 1}
        grid.fail_for_several([headers.get(run[0].number, []) + run for run in runs])
