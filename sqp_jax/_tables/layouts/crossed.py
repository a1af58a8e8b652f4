"""A table with labels on both axes. The matrix is the labels that stand on both, and they alone
decide each cell's place. Any other row or column must be a margin.

A long header may be wrapped into several blocks, as R, Stata and pandas print it.
"""

import bisect
import collections
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import BLANK, MISSING, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts import names
from sqp_jax._tables.layouts.axes import Axes, find_axes, heads
from sqp_jax._tables.layouts.frame import Frame, compact
from sqp_jax._tables.layouts.margins import Body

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
        _place_rows(grid, frame, own, wanted)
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


# Handles labels that are on only one axis of a table. Each belongs to a margin, or is an error.


@dataclass
class Unmatched:
    """The columns with no row, and the rows with no column, that could be variables'.

    Attributes:
        own, places: the variables' rows in the file's order, and their columns by key.
        heads: the header's texts, by column.
    """

    grid: Grid
    axes: Axes
    own: list[Row]
    places: dict[str, int]
    heads: dict[int, str]
    columns: list[int]
    rows: list[Row]

    def label(self, row: Row) -> str:
        return row.cell(self.axes.column)

    def set_margins_aside(self, frame: Frame) -> None:
        """Set aside the lines whose cells, names or repeated label show them to be margins."""
        first = {self.axes.name(row): row for row in self.own}
        is_square = first.keys() >= self.places.keys()
        in_order = [first[name] for name in self.places] if is_square else self.own
        body = Body.of(in_order, list(self.places.values()), self.grid.dialect)
        across = collections.Counter(self.heads.values())
        down = collections.Counter(map(self.label, self.rows))
        leftmost = min(self.axes.column, *body.columns)
        columns = [
            c
            for c in self.columns
            if c < leftmost
            or across[self.heads[c]] > 1
            or body.has_margin_in_column(self.heads[c], c)
        ]
        rows = [
            row
            for row in self.rows
            if self._is_unlabelled(row)
            or down[self.label(row)] > 1
            or body.has_margin_in_row(self.label(row), row)
        ]
        self._set_aside(frame, columns, rows)
        self.rows = [row for row in self.rows if self._is_near(row)]

    def set_attributes_aside(self, frame: Frame, labels: list[str]) -> None:
        """Set aside lines with names like `weight`, unless they may be one variable's."""
        if any(row.kind(c) == NUMBER for row in self.rows for c in self.columns):
            return
        columns = [c for c in self.columns if words.is_attribute(self.heads[c], labels)]
        rows = [row for row in self.rows if words.is_attribute(self.label(row), labels)]
        self._set_aside(frame, columns, rows)

    def _set_aside(self, frame: Frame, columns: list[int], rows: list[Row]) -> None:
        frame.aside_columns |= set(columns)
        frame.aside_rows |= {row.number for row in rows}
        self.columns = [c for c in self.columns if c not in frame.aside_columns]
        self.rows = [row for row in self.rows if row.number not in frame.aside_rows]

    def _is_unlabelled(self, row: Row) -> bool:
        """Between spaces, a row of p-values with no label seems to be labelled by its first."""
        column, is_spaced = self.axes.column, self.grid.delimiter == " "
        is_inside = row.number <= self.own[-1].number + 2
        return is_spaced and is_inside and row.kind(column) != TEXT == self.own[0].kind(column)

    def _is_near(self, row: Row) -> bool:
        """Whether a row could be one of the table's, and not a note or part of another table."""
        last, column = self.own[-1], self.axes.column
        as_long = row.numbers > 0 and row.extent >= last.extent > column + 2
        # A listing may put a row of p-values and an empty line under each variable.
        gap = 1 + as_long * (2 if self.grid.delimiter == " " else 1)
        near = row.number <= last.number + gap or not self.grid.dialect.is_for_a_matrix
        worded = row.kinds.count(TEXT) > max(self.own[0].kinds.count(TEXT), 1) + as_long
        return near and not worded and (as_long or not names.is_note(self.label(row)))

    def completing(self, labels: dict[str, str]) -> dict[str, str] | None:
        """The `labels` with those of a triangle that has no diagonal, if that is what these are.

        Such a triangle needs no first row or last column, as in R's `dist`; or the reverse.
        Journals leave out the last column alone.
        """
        if len(self.rows) != 1 or len(self.columns) > 1:
            return None
        row, key, places = self.rows[0], self.axes.key, self.places.values()
        label = self.label(row)
        columnless = {key(label): names.best_spelling(key, label, label)}
        rowless = {key(self.heads[c]): self.heads[c] for c in self.columns}
        diagonal = [(other, self.places[self.axes.name(other)]) for other in self.own]
        if row.number > self.own[-1].number and all(c < min(places) for c in self.columns):
            # A full diagonal with no first row would rather be a table whose labels have slipped.
            if not all(other.extent <= c + (not rowless) for other, c in diagonal):
                return None
            # Under a diagonal of numbers, only its own number shows a last row to be a variable's.
            is_open = all(other.kind(c) != NUMBER for other, c in diagonal)
            is_margin = words.is_attribute(label, labels.values())
            is_variable = row.numbers and (names.is_numbered(label) or (is_open and not is_margin))
            return rowless | labels | columnless if rowless or is_variable else None
        if row.number < self.own[0].number and any(c > max(places) for c in self.columns):
            counts = (len(other.filled(self.axes.column + 1)) for other in self.own)
            if all(count <= len(labels) - i for i, count in enumerate(counts)):
                return columnless | labels | rowless
        return None

    def refuse(self, variables: names.Variables | None) -> None:
        """Refuse the table if any is left. A row with no numbers only heads a group of others."""
        grid, lost = self.grid, [self.heads[c] for c in self.columns]
        strays = [row for row in self.rows if row.numbers > cells.is_number(self.label(row))]
        if variables:
            for label in (*lost, *map(self.label, strays)):
                grid.fail(f"it names {label!r}, which is not a variable of {variables.owner}")
        advice = f"if it is no variable, give the table's cells with {grid.advice('range')}"
        for label in lost:
            fault = f"column {list(self.heads.values()).index(label) + 1}, {label!r}, has no row"
            if strays:
                grid.fail_layout(f"{fault}, and row {self.label(strays[0])!r} has no column")
            reason = f"{fault}, so the table is not square; the file may be cut short, or {advice}"
            grid.fail_layout(reason, clue="it may be cut short")
        for row in strays:
            fault = f"row {row.number}, {self.label(row)!r}, has no column"
            grid.fail_layout(f"{fault}, so the table is not square; {advice}")


# Placing the rows of a labelled table, which may have fewer cells than its header.


def _place_rows(grid: Grid, frame: Frame, own: dict[int, Row], wanted: dict[int, int]) -> None:
    """Put each variable's row in the frame. `wanted` gives the variable of each column.

    Short rows must make an exact triangle, or only leave out blank cells at their ends.
    """
    sources, targets = compact(list(wanted)), compact(list(wanted.values()))
    counts = {i: bisect.bisect_left(sources, len(row)) for i, row in own.items()}
    is_upper = False
    if grid.delimiter is not None and min(counts.values()) < len(sources):
        # How many columns lie left of each row's diagonal, without it and with it.
        edges = [
            {i: find(targets, i) for i in own} for find in (bisect.bisect_left, bisect.bisect_right)
        ]
        is_upper = counts not in edges and any(
            all(counts[i] == len(sources) - edge[i] for i in own) for edge in edges
        )
        # A row that is cut at its left does not start with a blank cell.
        is_upper &= not any(
            row.kinds[sources[0] :][:1] == BLANK and row.extent > sources[0] for row in own.values()
        )
        if not is_upper and counts not in edges:
            # In a file of constraints, a row may stop wherever the rest of it would be blank.
            to_diagonal = edges[1] if grid.dialect.is_for_a_matrix else dict.fromkeys(own, 0)
            _refuse_short_rows(grid, own, counts, to_diagonal, sources[-1] + 1, len(sources))
    for i, row in own.items():
        skipped = len(sources) - counts[i] if is_upper else 0
        frame.place(row, i, sources[: len(sources) - skipped], targets[skipped:])


def _refuse_short_rows(
    grid: Grid,
    own: dict[int, Row],
    counts: dict[int, int],
    to_diagonal: dict[int, int],
    width: int,
    columns: int,
) -> None:
    """Some programs drop the blank cells at the end of each row. A row that has lost a cell looks
    the same, so each must reach the diagonal, and one short row among whole ones is refused."""
    short = [i for i, count in counts.items() if 0 < count < columns]
    has_diagonal = 2 * sum(counts[i] >= to_diagonal[i] for i in own) > len(own)
    faulty = [i for i in short if counts[i] < to_diagonal[i] - (not has_diagonal)]
    if grid.delimiter == " " or (len(short) == 1 and all(counts.values())):
        faulty += short
    for i in faulty:
        row = own[i]
        name = next(filter(None, row.head))
        wanted = f"the header asks for {width}"
        if counts[i] == to_diagonal[i] - 1 and len(short) > 1:
            wanted = "it is a cell short of the diagonal"
        reason = f"{grid.place(row.number, len(row))}: the row has {len(row)} cells, and {wanted}"
        grid.fail_layout(f"{reason} (it starts with {name!r})", clue=reason)
