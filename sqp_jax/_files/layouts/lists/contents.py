"""The labels and the values in all the rows of a list, read a block of rows at a time."""

import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqp_jax._files.formats import cells, words
from sqp_jax._files.formats.blocks import Block, Labels, ListBlock
from sqp_jax._files.formats.cells import DASH
from sqp_jax._files.formats.grid import Row
from sqp_jax._files.formats.plain import read_plain
from sqp_jax._files.layouts.entries import Run, dash_value, read_numbers
from sqp_jax._files.layouts.lists.listing import Listing


class Contents(NamedTuple):
    """A list's rows, with their numbers in the file. A value is NaN where no number stands."""

    numbers: np.ndarray
    labels: list[Labels]
    values: np.ndarray
    # The places among the rows of those whose value is a lone dash.
    dashes: list[int]


def read_contents(listing: Listing, value: int | None) -> Contents:
    grid = listing.grid
    indices = [dict[str, int]() for _ in listing.keys]
    numbers, codes = list[np.ndarray](), [list[np.ndarray]() for _ in indices]
    runs: list[Run] = []
    for block in _blocks(listing):
        _refuse_extra_cells(listing, block, value)
        numbers.append(block.numbers)
        for key, index, parts in zip(listing.keys, indices, codes, strict=True):
            distinct, own = block.labels(key)
            if "" in distinct:
                place = grid.place(block.numbers[np.argmax(own == distinct.index(""))], key)
                grid.fail(f"{place} is blank, but each row of a list needs its labels")
            parts.append(
                np.array([index.setdefault(t, len(index)) for t in distinct], np.int32)[own]
            )
        # The values of a block are read as one long row, whose number is the block's.
        row = Row(len(runs), []) if value is None else _as_row(listing, len(runs), block, value)
        runs.append(Run(row, range(len(row))))

    def locate(run: Run, k: int) -> str:
        return grid.place(int(numbers[run.row.number][k]), value or 0)

    kinds = "".join(run.row.kinds for run in runs)
    return Contents(
        np.concatenate(numbers),
        [
            Labels(list(index), np.concatenate(parts))
            for index, parts in zip(indices, codes, strict=True)
        ],
        np.concatenate(list(read_numbers(grid, runs, locate))),
        [match.start() for match in re.finditer(DASH, kinds)],
    )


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
