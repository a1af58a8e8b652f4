"""A table with labels on both sides. They alone decide its size and each cell's place.

A long header may be wrapped into several blocks, as R, Stata and pandas print it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sqp_jax._files import names
from sqp_jax._files.cells import BLANK, MISSING, NUMBER, TEXT
from sqp_jax._files.frame import Frame, compact
from sqp_jax._files.grid import Dialect, Grid, Row
from sqp_jax._files.layouts.axes import Axes, find_axes, heads

# Whether row i has a cell in column j, in each kind of triangle whose rows leave the others out.
_TRIANGLES: tuple[Callable[[int, int], bool], ...] = (
    lambda i, j: j <= i,
    lambda i, j: j < i,
    lambda i, j: j >= i,
    lambda i, j: j > i,
)


class _Block(NamedTuple):
    header: Row
    shifted: bool
    heads: dict[int, str]
    rows: list[Row]


def find(grid: Grid, dialect: Dialect) -> Frame | None:
    if (axes := find_axes(grid, said=dialect.labels == "both")) is None:
        return None
    blocks, column = list(_blocks(grid, axes)), axes.column
    labels = _variables(grid, axes, blocks)
    source = f"row {blocks[0].header.number} and column {grid.margin + column + 1}"
    frame = Frame("a labelled table", len(labels), list(labels.values()), source)
    index = {name: i for i, name in enumerate(labels)}
    owners = [_own_rows(grid, axes, block, index) for block in blocks]
    # Variables may be numbered in one column, and named in the next.
    named = len(owners[0]) == len(index) and all(
        row.kinds[column : column + 2] == NUMBER + TEXT for row in owners[0].values()
    )
    if named:
        frame.labels = [owners[0][i].cell(column + 1) for i in range(len(index))]
    for block, own in zip(blocks, owners, strict=True):
        wanted = {c: index[axes.key(t)] for c, t in block.heads.items() if axes.key(t) in index}
        _set_aside(grid, frame, column, block, own, set(block.heads) - set(wanted))
        frame.label_cells.append((block.header, [column, *(c - block.shifted for c in wanted)]))
        frame.label_cells += [(row, range(column, column + 1 + named)) for row in own.values()]
        # Between spaces, a name that the header has no cell for pushes each row to the right.
        push = int(named and grid.delimiter == " " and min(block.heads) == column + 1)
        _place(grid, frame, own, {c + push: j for c, j in wanted.items()}, max(block.heads) + push)
    return frame


def _blocks(grid: Grid, axes: Axes) -> Iterator[_Block]:
    """The header and its rows, then each further header that names columns not yet seen."""
    header, column, key = grid.rows[axes.header], axes.column, axes.key
    block = _Block(header, axes.shifted, heads(header, column, axes.shifted), [])
    columns, rows = set(map(key, block.heads.values())), set[str]()
    for row in filter(lambda row: row.extent, grid.rows[axes.header + 1 :]):
        repeats = row.kind(column) != BLANK and axes.name(row) in rows
        if repeats or row.cell(column) in ("", header.cell(column)):
            texts = heads(row, column, repeats)
            named = set(map(key, texts.values()))
            if named and named <= rows - columns:
                yield block
                block, columns = _Block(row, repeats, texts, []), columns | named
                continue
            if len(named) > 1 and named <= columns <= rows:
                break  # another table begins
        rows.add(axes.name(row))
        block.rows.append(row)
    yield block


def _variables(grid: Grid, axes: Axes, blocks: list[_Block]) -> dict[str, str]:
    """Each variable's label by its key, in order. Any other must be a statistic's, or a note."""
    column, key = axes.column, axes.key
    rows = [row for row in blocks[0].rows if row.kind(column) != BLANK]
    first = {axes.name(row): row for row in reversed(rows)}
    labels: dict[str, str] = {}
    across = (head for block in blocks for head in block.heads.items())
    for position, (c, text) in enumerate(across, 1):
        if key(text) in labels:
            earlier = list(labels).index(key(text)) + 1
            grid.fail(f"columns {earlier} and {position} have the same label, {text!r}")
        if key(text) in first:
            labels[key(text)] = names.best_spelling(key, text, first[key(text)].cell(column))
        elif not names.is_statistic(text) and not _holds_remarks(rows, c):
            labels[key(text)] = text

    own = [row for row in rows if first[axes.name(row)] is row and axes.name(row) in labels]
    strays = [
        row for row in rows if axes.name(row) not in labels and _is_stray(grid, column, row, own)
    ]
    rowless = [name for name in labels if name not in first]
    if whole := _with_left_out(axes, blocks[0], labels, own, strays, rowless):
        return whole
    strays = [row for row in strays if row.extent > column + 1]
    if rowless:
        fault = f"column {list(labels).index(rowless[0]) + 1}, {labels[rowless[0]]!r}, has no row"
        if strays:
            grid.fail(f"{fault}, and row {strays[0].cell(column)!r} has no column")
        grid.fail(f"{fault}, so the table is not square; the file may be cut short")
    for row in strays:
        grid.fail(
            f"row {row.number}, {row.cell(column)!r}, has no column, so the table is not square; "
            "if it is no variable, leave it out with --range"
        )
    return labels


def _holds_remarks(rows: list[Row], column: int) -> bool:
    return any(row.kind(column) == TEXT and row.numbers for row in rows)


def _is_stray(grid: Grid, column: int, row: Row, own: list[Row]) -> bool:
    """Whether a row with no column looks like a variable's, and not a note or a statistic's."""
    label, values = row.cell(column), row.kinds[column + 1 :]
    # Between spaces, a row of p-values with no label seems to be labelled by its first.
    unlabelled = grid.delimiter == " " and row.kind(column) != TEXT == own[0].kind(column)
    worded = TEXT in values and TEXT not in own[0].kinds[column + 1 :]
    as_long = NUMBER in values and row.extent >= own[-1].extent > column + 2
    near = row.number <= own[-1].number + (2 if as_long else 1)
    return near and not (unlabelled or worded or names.is_statistic(label) or names.is_note(label))


def _with_left_out(
    axes: Axes,
    block: _Block,
    labels: dict[str, str],
    own: list[Row],
    strays: list[Row],
    rowless: list[str],
) -> dict[str, str] | None:
    """A triangle with no diagonal needs no first row or last column, as in R's `dist`; or the
    reverse. Journals leave out the last column alone."""
    if len(strays) != 1 or len(rowless) > 1:
        return None
    row, order = strays[0], list(labels)
    label = row.cell(axes.column)
    extra = {axes.name(row): names.best_spelling(axes.key, label, label)}
    place = {axes.key(text): c for c, text in block.heads.items()}
    if row.number > own[-1].number and rowless in ([], order[:1]):
        # A full diagonal with no first row would rather be a table whose labels have slipped.
        below = all(other.extent <= place.get(axes.name(other), 0) + (not rowless) for other in own)
        return labels | extra if below and (rowless or row.numbers) else None
    if row.number < own[0].number and rowless == order[-1:]:
        shortens = all(
            len(other.filled(axes.column + 1)) < len(order) - i for i, other in enumerate(own)
        )
        return extra | labels if shortens else None
    return None


def _own_rows(grid: Grid, axes: Axes, block: _Block, index: dict[str, int]) -> dict[int, Row]:
    """Each variable's row in a block. Once all have one, a repeat belongs to another table."""
    own: dict[int, Row] = {}
    for row in block.rows:
        if row.kind(axes.column) == BLANK or (i := index.get(axes.name(row))) is None:
            continue
        if i in own and row.numbers and (len(own) < len(index) or _adjoins(block, len(own), row)):
            label = row.cell(axes.column)
            grid.fail(f"rows {own[i].number} and {row.number} have the same label, {label!r}")
        own.setdefault(i, row)
    if not own:
        grid.fail(f"the header in row {block.header.number} has no rows under it")
    return own


def _adjoins(block: _Block, count: int, row: Row) -> bool:
    """Whether `row` comes straight after the block's first `count` rows."""
    return row is block.rows[count] and row.number == block.rows[count - 1].number + 1


def _set_aside(
    grid: Grid, frame: Frame, column: int, block: _Block, own: dict[int, Row], statistics: set[int]
) -> None:
    """Note the rows and columns of statistics, such as the p-values under each row."""
    frame.aside_columns |= statistics | set(range(column))
    end = max(row.number for row in own.values()) + 2
    for row in block.rows:
        unlabelled = row.kind(column) == BLANK or (
            grid.delimiter == " " and row.kind(column) != TEXT
        )
        if (unlabelled and row.number <= end) or names.is_statistic(row.cell(column)):
            frame.aside_rows.add(row.number)
    valued = (
        NUMBER in (kinds := row.kinds[column + 1 :]) or MISSING in kinds for row in own.values()
    )
    if not any(valued) and any(row.numbers and row.kind(column) == BLANK for row in block.rows):
        grid.fail(
            f"the numbers stand on other rows than the labels in column {grid.margin + column + 1}"
        )


def _place(
    grid: Grid, frame: Frame, own: dict[int, Row], wanted: dict[int, int], last: int
) -> None:
    sources, targets = compact(list(wanted)), compact(list(wanted.values()))
    inside = _triangle(grid, own, sources, targets)
    for i, row in own.items():
        if inside is not None:
            present = compact([j for j in targets if inside(i, j)])
            frame.place(row, i, range(sources[0], sources[0] + len(present)), present)
        elif row.kind(last + 1) == NUMBER:
            grid.fail(f"{grid.place(row, last + 1)} has a number, but no label above it")
        else:
            frame.place(row, i, sources, targets)


def _triangle(
    grid: Grid, own: dict[int, Row], sources: Sequence[int], targets: Sequence[int]
) -> Callable[[int, int], bool] | None:
    """The triangle that short rows make, or None if each cell stands under its own label."""
    counts = {i: len(row) - sources[0] for i, row in own.items()}
    if grid.delimiter is None or min(counts.values()) >= len(sources):
        return None
    for inside in _TRIANGLES:
        if all(count == sum(inside(i, j) for j in targets) for i, count in counts.items()):
            return inside
    for i, row in own.items():
        reaches_diagonal = grid.delimiter != " " and counts[i] >= sum(j < i for j in targets)
        if 0 < counts[i] < len(sources) and not reaches_diagonal:
            grid.fail(
                f"{grid.place(row, len(row))}: the row has {len(row)} cells, "
                f"and the header asks for {sources[-1] + 1}"
            )
    return None
