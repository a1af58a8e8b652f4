"""The labels and the values in all the rows of a list, read a block of rows at a time."""

import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqp_jax._core.text import count
from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.blocks import Block, Labels, ListBlock
from sqp_jax._tables.formats.cells import DASH, read_plain
from sqp_jax._tables.formats.grid import Row
from sqp_jax._tables.formats.guards import limit_list
from sqp_jax._tables.layouts import roles
from sqp_jax._tables.layouts.frame import Run, dash_value, read_numbers
from sqp_jax._tables.layouts.lists.listing import Listing


class Contents(NamedTuple):
    """A list's rows, with their numbers in the file. A value is NaN where no number stands.

    In a list with no values, each is 1.
    """

    numbers: np.ndarray
    labels: list[Labels]
    values: np.ndarray
    # The places among the rows of those whose value is a lone dash.
    dashes: np.ndarray
    notes: tuple[str, ...] = ()

    def only(self, kept: np.ndarray) -> "Contents":
        labels = [Labels(column.distinct, column.codes[kept]) for column in self.labels]
        dashes = np.flatnonzero(np.isin(np.flatnonzero(kept), self.dashes))
        return Contents(self.numbers[kept], labels, self.values[kept], dashes)


def read_contents(listing: Listing, value: int | None) -> Contents:
    """The rows, less those of a file of constraints that are marked for another role."""
    grid = listing.grid
    others = set(range(listing.width)) - {*listing.keys, value}
    marks = {c: _Column() for c in sorted(others) if not grid.dialect.is_for_a_matrix}
    keys = {c: _Column() for c in listing.keys}
    numbers, runs = list[np.ndarray](), list[Run]()
    for block in _blocks(listing):
        _refuse_extra_cells(listing, block, value)
        numbers.append(block.numbers)
        for c, column in (keys | marks).items():
            distinct, codes = column.add(block.labels(c))
            if c in keys and "" in distinct:
                place = grid.place(block.numbers[np.argmax(codes == distinct.index(""))], c)
                grid.fail(f"{place} is blank, but each row of a list needs its labels")
        if grid.dialect.is_for_a_matrix:
            limit_list(grid.name, max(map(len, keys.values())), grid.dialect)
        # The values of a block are read as one long row, whose number is the block's.
        row = Row(len(runs), []) if value is None else _as_row(listing, len(runs), block, value)
        runs.append(Run(row, range(len(row))))

    def locate(run: Run, k: int) -> str:
        return grid.place(int(numbers[run.row.number][k]), value or 0)

    all_numbers, kinds = np.concatenate(numbers), "".join(run.row.kinds for run in runs)
    values = np.concatenate(list(read_numbers(grid, runs, locate)))
    contents = Contents(
        all_numbers,
        [column.whole() for column in keys.values()],
        np.ones(len(all_numbers)) if value is None else values,
        np.array([match.start() for match in re.finditer(DASH, kinds)], int),
    )
    kept, notes = np.ones(len(all_numbers), bool), list[str]()
    for c, column in marks.items():
        if (own := _rows_in_role(listing, c, column.whole(), all_numbers)) is not None:
            kept &= own
            rows = count(int(np.sum(~own)), "row")
            notes.append(f"left out {rows} that {listing.name(c)} marks as something else")
    return contents.only(kept)._replace(notes=tuple(notes)) if notes else contents


class _Column:
    """Gathers the labels of one column from block after block."""

    def __init__(self) -> None:
        self._index, self._codes = dict[str, int](), list[np.ndarray]()

    def __len__(self) -> int:
        return len(self._index)

    def add(self, labels: Labels) -> Labels:
        index = self._index
        codes = [index.setdefault(text, len(index)) for text in labels.distinct]
        self._codes.append(np.array(codes, np.int32)[labels.codes])
        return labels

    def whole(self) -> Labels:
        return Labels(list(self._index), np.concatenate(self._codes))


def _rows_in_role(
    listing: Listing, column: int, marks: Labels, numbers: np.ndarray
) -> np.ndarray | None:
    """The rows that a column marks for the file's role, if it marks any for another."""
    grid, role = listing.grid, listing.grid.dialect.role
    if (kinds := roles.of_marks(listing.title(column), marks.distinct, role)) is None:
        return None
    other = next(mark for mark, kind in kinds.items() if not roles.serves(kind, role) and kind)
    for code, mark in enumerate(marks.distinct):
        if kinds[mark] is None:
            grid.fail(
                f"{listing.name(column)} marks some rows as {other!r}, but it is not clear whether "
                f"row {numbers[np.argmax(marks.codes == code)]}, with {mark!r}, is among the "
                f"{roles.HOLDS[role]}"
            )
    own = np.array([roles.serves(kinds[mark], role) for mark in marks.distinct])[marks.codes]
    if not own.any():
        grid.fail(
            f"it was given for {roles.HOLDS[role]}, but {listing.name(column)} marks each row as "
            f"something else, such as {other!r}"
        )
    return np.asarray(own)


def with_dashes(listing: Listing, contents: Contents, value: int) -> np.ndarray:
    """The values, with each lone dash as what the user says that it means."""
    values = contents.values.copy()
    for k in contents.dashes:
        values[k] = dash_value(listing.grid, listing.grid.place(contents.numbers[k], value))
    return values


def _blocks(listing: Listing) -> Iterator[Block]:
    middle, body = listing.grid.middle, listing.body
    start = middle.numbers.start if middle else body[-1].number + 1
    before, after = [r for r in body if r.number < start], [r for r in body if r.number >= start]
    if middle and not (before and after):
        listing.grid.fail("it holds a list and much else; save the list by itself")
    yield ListBlock.of_rows([row.number for row in before], [row.cells for row in before])
    if middle:
        yield from (block for block in middle.blocks() if len(block.numbers))
        yield ListBlock.of_rows([row.number for row in after], [row.cells for row in after])


def _as_row(listing: Listing, number: int, block: Block, column: int) -> Row:
    plain = read_plain(block.joined(column), "\t")
    if plain and len(plain.kinds) == len(block.numbers):
        return Row(number, [], plain)
    texts = block.texts(column)
    return Row(
        number, [*map(words.as_flag, texts)] if listing.grid.dialect.role == "fixed" else texts
    )


def _refuse_extra_cells(listing: Listing, block: Block, value: int | None) -> None:
    """A row with a number too many has slipped, or a comma has split one of its numbers in two."""
    if value is not None and listing.title(value):
        width = len(listing.titles)
    else:
        usual = statistics.mode([row.extent for row in listing.body if row.numbers] or [0])
        width = max(usual, len(listing.titles), (value or 0) + 1)
    for column in range(width, block.width):
        distinct, codes = block.labels(column)
        for code in (k for k, text in enumerate(distinct) if cells.is_number(text)):
            place = listing.grid.place(block.numbers[np.argmax(codes == code)], column)
            listing.grid.fail(f"{place} has a number, but the list has only {width} columns")
