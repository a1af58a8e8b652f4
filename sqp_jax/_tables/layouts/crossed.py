"""A table with labels on both axes. The matrix is the labels that stand on both, and they alone
decide each cell's place. Any other row or column must be a margin.

A long header may be wrapped into several blocks, as R, Stata and pandas print it.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

from sqp_jax._tables.formats.cells import BLANK, MISSING, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts import names, ragged
from sqp_jax._tables.layouts.axes import Axes, find_axes, heads
from sqp_jax._tables.layouts.frame import Frame
from sqp_jax._tables.layouts.margins import Body
from sqp_jax._tables.layouts.unmatched import Unmatched

_ELLIPSES = ("..", "...", "\u2026", "\u22ee")


class _Block(NamedTuple):
    header: Row
    shifted: bool
    heads: dict[int, str]
    rows: list[Row]


def find(grid: Grid, variables: names.Variables | None = None) -> Frame | None:
    """The frame of a matrix, or of constraints on any of these `variables`."""
    if (axes := find_axes(grid, variables)) is None:
        return None
    blocks, column = list(_blocks(grid, axes)), axes.column
    if any(row.cell(column) in _ELLIPSES for row in blocks[0].rows):
        grid.fail("it has '...' in place of some rows, so it is not whole; save the table as CSV")
    source = f"row {blocks[0].header.number} and {grid.column_name(column)}"
    frame = Frame("a labelled table", 0, labels_from=source)
    if not (labels := _variables(grid, axes, blocks, variables, frame)):
        return None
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
            if len(named) > 1 and named <= columns & rows:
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
    column, key = axes.column, axes.key
    rows = [row for row in blocks[0].rows if row.kind(column) != BLANK]
    first = {axes.name(row): row for row in reversed(rows)}
    known = set(variables.labels if variables else first)
    frame.aside_columns |= _remark_columns(rows) & axes.heads.keys()
    across = {c: text for c, text in axes.heads.items() if c not in frame.aside_columns}
    wrapped = [text for block in blocks[1:] for text in block.heads.values()]
    labels: dict[str, str] = {}
    for position, text in enumerate([*across.values(), *wrapped], 1):
        if key(text) in labels:
            earlier = list(labels).index(key(text)) + 1
            grid.fail_layout(f"columns {earlier} and {position} have the same label, {text!r}")
        if key(text) in known:
            down = first[key(text)].cell(column) if key(text) in first else text
            labels[key(text)] = key(text) if variables else names.best_spelling(key, text, down)
    if variables:  # constraints need not have the same variables on both axes
        labels |= {name: name for name in map(axes.name, rows) if name in known}
    places = {key(text): c for c, text in across.items() if key(text) in labels}
    own = sorted((first[name] for name in labels if name in first), key=lambda row: row.number)
    if not places or not own:
        return {}
    rowless = [c for c, text in across.items() if key(text) not in labels]
    columnless = [row for row in rows if axes.name(row) not in labels]
    unmatched = Unmatched(grid, axes, own, places, across, rowless, columnless)
    unmatched.set_margins_aside(frame)
    if not variables and len(blocks) == 1 and (completed := unmatched.completing(labels)):
        return completed
    unmatched.set_attributes_aside(frame, variables.labels if variables else list(labels.values()))
    unmatched.refuse(variables)
    return labels


def _remark_columns(rows: list[Row]) -> set[int]:
    """The columns that have words in several of the rows with numbers, and no number."""
    valued = [row for row in rows if row.numbers]
    times = collections.Counter(c for row in valued for c in row.places(TEXT))
    return {c for c, k in times.items() if k > 1 and not any(r.kind(c) == NUMBER for r in valued)}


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
    left = min([column, *wanted])
    frame.aside_columns |= {*range(left), *_remark_columns(rows) - {column, *wanted}}
    gaps = set(range(left, last + 2)) - {column, *wanted, *frame.aside_columns}
    numeric = {
        c: [row for row in (*own.values(), *unlabelled) if row.kind(c) == NUMBER] for c in gaps
    }
    numeric = {c: found for c, found in sorted(numeric.items()) if found}
    for c, found in numeric.items():
        is_full = 2 * len(found) > len(own)
        body = Body.of(rows, list(wanted), grid.dialect)
        # Under merged cells of a header, each variable has such a column.
        if not (len(numeric) > 2 or (is_full and body.has_margin_in_column("", c))):
            grid.fail_layout(
                f"{grid.place(found[0].number, c)} has a number, but no label above it"
            )
        frame.aside_columns.add(c)
