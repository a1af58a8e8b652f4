"""A table with labels on both axes. The matrix is the labels that stand on both, and they alone
decide each cell's place. Any other row or column must be a margin.

A long header may be wrapped into several blocks, as R, Stata and pandas print it.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

from sqp_jax._files.formats import words
from sqp_jax._files.formats.cells import BLANK, MISSING, NUMBER, TEXT
from sqp_jax._files.formats.grid import Grid, Row
from sqp_jax._files.layouts import names, ragged
from sqp_jax._files.layouts.axes import Axes, find_axes, heads
from sqp_jax._files.layouts.frame import Frame
from sqp_jax._files.layouts.margins import Body

_ELLIPSES = ("..", "...", "\u2026", "\u22ee")


class _Block(NamedTuple):
    header: Row
    shifted: bool
    heads: dict[int, str]
    rows: list[Row]


class _Unmatched(NamedTuple):
    """The columns with no row, and the rows with no column, that could be variables'."""

    columns: dict[int, str]
    rows: list[Row]


def find(grid: Grid, variables: names.Variables | None = None) -> Frame | None:
    """The frame of a matrix, or of constraints on any of these `variables`."""
    if (axes := find_axes(grid, variables)) is None:
        return None
    blocks, column = list(_blocks(grid, axes)), axes.column
    if any(row.cell(column) in _ELLIPSES for row in blocks[0].rows):
        grid.fail("it has '...' in place of some rows, so it is not whole; save the table as CSV")
    known = set(variables.labels if variables else map(axes.name, blocks[0].rows))
    remarks = _remark_columns(blocks[0].rows)
    has_column = any(axes.key(text) in known and c not in remarks for c, text in axes.heads.items())
    if not has_column or known.isdisjoint(map(axes.name, blocks[0].rows)):
        return None
    source = f"row {blocks[0].header.number} and {grid.column_name(column)}"
    frame = Frame("a labelled table", 0, labels_from=source)
    labels = _variables(grid, axes, blocks, variables, frame)
    frame.size, frame.labels = len(labels), list(labels.values())
    index = {name: i for i, name in enumerate(labels)}
    owners = [_own_rows(grid, axes, block, index) for block in blocks]
    # Variables may be numbered in one column, and named in the next.
    named = len(owners[0]) == len(index) and all(
        row.kinds[column : column + 2] == NUMBER + TEXT for row in owners[0].values()
    )
    if named:
        frame.labels = [owners[0][i].cell(column + 1) for i in range(len(index))]
    for block, own in zip(blocks, owners, strict=True):
        wanted = {
            c: index[axes.key(text)]
            for c, text in block.heads.items()
            if axes.key(text) in index and (block is not blocks[0] or c not in frame.aside_columns)
        }
        frame.label_cells.append((block.header, [column, *(c - block.shifted for c in wanted)]))
        frame.label_cells += [(row, range(column, column + 1 + named)) for row in own.values()]
        # Between spaces, a name that the header has no cell for pushes each row to the right.
        push = int(named and grid.delimiter == " " and min(block.heads) == column + 1)
        wanted = {c + push: j for c, j in wanted.items()}
        frame.aside_columns |= set(range(min([column, *wanted])))
        _set_unlabelled_aside(grid, frame, column, block, own, wanted, max(block.heads) + push)
        ragged.place_rows(grid, frame, own, wanted)
    return frame


def _blocks(grid: Grid, axes: Axes) -> Iterator[_Block]:
    """The header and its rows, then each further header that names columns not yet seen."""
    header, column, key = grid.rows[axes.header], axes.column, axes.key
    block = _Block(header, axes.shifted, axes.heads, [])
    columns, rows = set(map(key, block.heads.values())), set[str]()
    for row in filter(lambda row: row.extent, grid.rows[axes.header + 1 :]):
        repeats = row.kind(column) != BLANK and axes.name(row) in rows
        if repeats or row.cell(column) in ("", header.cell(column)):
            texts = heads(row, column, repeats, key, rows)
            named = set(map(key, texts.values()))
            if named and named <= rows - columns:
                yield block
                block, columns = _Block(row, repeats, texts, []), columns | named
                continue
            if len(named) > 1 and named <= columns and columns & rows >= named:
                break  # another table begins
        # Between spaces, a row of p-values with no label seems to be labelled by its first.
        if row.kind(column) != NUMBER or not header.is_words or axes.key is not str:
            rows.add(axes.name(row))
        block.rows.append(row)
    yield block


def _variables(
    grid: Grid, axes: Axes, blocks: list[_Block], variables: names.Variables | None, frame: Frame
) -> dict[str, str]:
    """Each variable's label by its key, in order. The margins are set aside in `frame`."""
    column, key, block = axes.column, axes.key, blocks[0]
    rows = [row for row in block.rows if row.kind(column) != BLANK]
    first = {axes.name(row): row for row in reversed(rows)}
    known = set(variables.labels if variables else first)
    frame.aside_columns |= _remark_columns(rows) & block.heads.keys()
    across = {c: text for c, text in block.heads.items() if c not in frame.aside_columns}
    labels: dict[str, str] = {}
    for position, text in enumerate(
        [*across.values(), *(t for b in blocks[1:] for t in b.heads.values())], 1
    ):
        if key(text) in labels:
            earlier = list(labels).index(key(text)) + 1
            grid.fail_layout(f"columns {earlier} and {position} have the same label, {text!r}")
        if key(text) in known:
            down = first[key(text)].cell(column) if key(text) in first else text
            labels[key(text)] = key(text) if variables else names.best_spelling(key, text, down)
    if variables:
        labels |= {name: name for name in map(axes.name, rows) if name in known}
    unmatched = _unmatched(grid, axes, across, rows, labels, frame)
    if not variables and (whole := _with_left_out(axes, across, rows, labels, unmatched)):
        return whole
    frame.aside_columns |= {c for c, text in unmatched.columns.items() if words.is_attribute(text)}
    frame.aside_rows |= {r.number for r in unmatched.rows if words.is_attribute(r.cell(column))}
    lost = [text for c, text in unmatched.columns.items() if c not in frame.aside_columns]
    strays = [
        row
        for row in unmatched.rows
        if row.number not in frame.aside_rows and row.numbers > (row.kind(column) == NUMBER)
    ]
    for text in [*lost, *(row.cell(column) for row in strays)] if variables else ():
        grid.fail(f"it names {text!r}, which is not a variable of {variables and variables.owner}")
    advice = f"if it is no variable, give the table's cells with {grid.advice('range')}"
    for text in lost:
        fault = f"column {list(across.values()).index(text) + 1}, {text!r}, has no row"
        if strays:
            grid.fail_layout(f"{fault}, and row {strays[0].cell(column)!r} has no column")
        reason = f"{fault}, so the table is not square; the file may be cut short, or {advice}"
        grid.fail_layout(reason, clue="it may be cut short")
    for row in strays:
        fault = f"row {row.number}, {row.cell(column)!r}, has no column"
        grid.fail_layout(f"{fault}, so the table is not square; {advice}")
    return labels


def _remark_columns(rows: list[Row]) -> set[int]:
    """The columns that have words in several of the rows with numbers, and no number."""
    valued = [row for row in rows if row.numbers]
    times = collections.Counter(c for row in valued for c in row.places(TEXT))
    return {c for c, k in times.items() if k > 1 and not any(r.kind(c) == NUMBER for r in valued)}


def _unmatched(
    grid: Grid,
    axes: Axes,
    across: dict[int, str],
    rows: list[Row],
    labels: dict[str, str],
    frame: Frame,
) -> _Unmatched:
    """Sort the labels that stand on one axis only. A label that repeats is no variable's."""
    column, key = axes.column, axes.key
    first = {axes.name(row): row for row in reversed(rows)}
    places = {key(text): c for c, text in across.items() if key(text) in labels}
    own = sorted((first[name] for name in labels if name in first), key=lambda row: row.number)
    is_square = all(name in first for name in places)
    ordered = [first[name] for name in places] if is_square else own
    body = Body.of(ordered, list(places.values()), grid.dialect)
    times_across = collections.Counter(across.values())
    times_down = collections.Counter(row.cell(column) for row in rows)
    found = _Unmatched({}, [])
    for c, text in across.items():
        if key(text) in labels:
            continue
        if (
            c < min([column, *body.columns])
            or times_across[text] > 1
            or body.has_margin_in_column(text, c)
        ):
            frame.aside_columns.add(c)
        else:
            found.columns[c] = text
    for row in (row for row in rows if axes.name(row) not in labels):
        label = row.cell(column)
        # Between spaces, a row of p-values with no label seems to be labelled by its first.
        unlabelled = grid.delimiter == " " and row.kind(column) != TEXT == own[0].kind(column)
        if unlabelled or times_down[label] > 1 or body.has_margin_in_row(label, row):
            if row.number <= own[-1].number + 2 or not unlabelled:
                frame.aside_rows.add(row.number)
        elif _may_be_a_variable(grid, row, column, own):
            found.rows.append(row)
    return found


def _may_be_a_variable(grid: Grid, row: Row, column: int, own: list[Row]) -> bool:
    """Whether a row is near enough to the table not to be a note, or part of another table."""
    as_long = row.numbers > 0 and row.extent >= own[-1].extent > column + 2
    near = row.number <= own[-1].number + (2 if as_long else 1) or not grid.dialect.is_for_a_matrix
    worded = row.kinds.count(TEXT) > max(own[0].kinds.count(TEXT), 1) + as_long
    return near and not worded and (as_long or not names.is_note(row.cell(column)))


def _with_left_out(
    axes: Axes,
    across: dict[int, str],
    rows: list[Row],
    labels: dict[str, str],
    unmatched: _Unmatched,
) -> dict[str, str] | None:
    """A triangle with no diagonal needs no first row or last column, as in R's `dist`; or the
    reverse. Journals leave out the last column alone."""
    if len(unmatched.rows) != 1 or len(unmatched.columns) > 1:
        return None
    row, rowless = unmatched.rows[0], {axes.key(text): text for text in unmatched.columns.values()}
    label = row.cell(axes.column)
    extra = {axes.name(row): names.best_spelling(axes.key, label, label)}
    place = {axes.key(text): c for c, text in across.items() if axes.key(text) in labels}
    own = [other for other in rows if axes.name(other) in place]
    diagonal = [(other, place[axes.name(other)]) for other in own]
    if row.number > own[-1].number and all(c < min(place.values()) for c in unmatched.columns):
        # A full diagonal with no first row would rather be a table whose labels have slipped.
        if not all(other.extent <= c + (not rowless) for other, c in diagonal):
            return None
        # Under a diagonal of numbers, only its own number shows a last row to be a variable's.
        is_open = all(other.kind(c) != NUMBER for other, c in diagonal)
        is_variable = names.is_numbered(label) or (is_open and not words.is_attribute(label))
        return rowless | labels | extra if rowless or (row.numbers and is_variable) else None
    if row.number < own[0].number and any(c > max(place.values()) for c in unmatched.columns):
        counts = (len(other.filled(axes.column + 1)) for other in own)
        if all(count <= len(labels) - i for i, count in enumerate(counts)):
            return extra | labels | rowless
    return None


def _own_rows(grid: Grid, axes: Axes, block: _Block, index: dict[str, int]) -> dict[int, Row]:
    """Each variable's row in a block. Once all have one, a repeat belongs to another table."""
    own: dict[int, Row] = {}
    for row in block.rows:
        if row.kind(axes.column) == BLANK or (i := index.get(axes.name(row))) is None:
            continue
        if i in own and row.numbers:
            adjoins = row.number == max(other.number for other in own.values()) + 1
            if len(own) < len(index) or adjoins or not own[i].numbers:
                label = row.cell(axes.column)
                grid.fail_layout(
                    f"rows {own[i].number} and {row.number} have the same label, {label!r}"
                )
        own.setdefault(i, row)
    if not own:
        grid.fail_layout(f"the header in row {block.header.number} has no rows under it")
    return own


def _set_unlabelled_aside(
    grid: Grid,
    frame: Frame,
    column: int,
    block: _Block,
    own: dict[int, Row],
    wanted: dict[int, int],
    last: int,
) -> None:
    """Rows and columns of numbers with no label, such as p-values, must be margins too."""
    end = max(row.number for row in own.values()) + 2
    unlabelled = [row for row in block.rows if row.kind(column) == BLANK and row.number <= end]
    frame.aside_rows |= {row.number for row in unlabelled}
    valued = any(row.kind(c) in (NUMBER, MISSING) for row in own.values() for c in wanted)
    if not valued and any(row.numbers for row in unlabelled):
        grid.fail_layout(
            f"the numbers stand on other rows than the labels in {grid.column_name(column)}"
        )
    rows = [own[j] for j in wanted.values() if j in own]
    frame.aside_columns |= _remark_columns(rows) - {column, *wanted}
    gaps = set(range(min([column, *wanted]), last + 2)) - {column, *wanted, *frame.aside_columns}
    numeric = {
        c: [row for row in (*own.values(), *unlabelled) if row.kind(c) == NUMBER] for c in gaps
    }
    numeric = {c: found for c, found in sorted(numeric.items()) if found}
    for c, found in numeric.items():
        is_full = 2 * len(found) > len(own)
        body = Body.of(rows, list(wanted), grid.dialect)
        if not (len(numeric) > 2 or (is_full and body.has_margin_in_column("", c))):
            grid.fail_layout(
                f"{grid.place(found[0].number, c)} has a number, but no label above it"
            )
        frame.aside_columns.add(c)
