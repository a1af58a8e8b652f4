"""The labels and the values in all the rows of a list, read a block of rows at a time."""

import collections
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqp_jax._files.formats import cells
from sqp_jax._files.formats.cells import DASH
from sqp_jax._files.formats.grid import Block, Row
from sqp_jax._files.formats.guards import WIDEST_LIST
from sqp_jax._files.layouts.entries import Run, dash_value, read_numbers
from sqp_jax._files.layouts.lists.listing import Listing


class Labels(NamedTuple):
    """A column of labels: each distinct one in order of appearance, and which each row has."""

    distinct: list[str]
    codes: np.ndarray


class Contents(NamedTuple):
    """A list's rows, with their numbers in the file. A value is NaN where no number stands."""

    numbers: np.ndarray
    labels: list[Labels]
    values: np.ndarray
    # The places among the rows of those whose value is a lone dash.
    dashes: list[int]


def read_contents(listing: Listing, value: int | None) -> Contents:
    grid = listing.grid
    indices = [collections.defaultdict[str, int]() for _ in listing.keys]
    for index in indices:
        index.default_factory = index.__len__  # a new label takes the next code
    numbers, codes = list[np.ndarray](), [list[np.ndarray]() for _ in indices]
    runs: list[Run] = []
    for block in _blocks(listing):
        _refuse_extra_cells(listing, block, value)
        columns = block.columns + [[""] * len(block.numbers)] * WIDEST_LIST
        numbers.append(np.array(block.numbers))
        for key, index, parts in zip(listing.keys, indices, codes, strict=True):
            parts.append(np.fromiter(map(index.__getitem__, columns[key]), np.int32))
            if "" in index:
                number = block.numbers[columns[key].index("")]
                grid.fail(
                    f"{grid.place(number, key)} is blank, but each row of a list needs its labels"
                )
        # The values of a block are read as one long row, whose number is the block's.
        texts = columns[value] if value is not None else []
        runs.append(Run(Row(len(runs), texts), range(len(texts))))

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
    yield Block.of(before)
    if middle:
        yield from (block for block in middle.blocks() if len(block.numbers))
        yield Block.of(after)


def _refuse_extra_cells(listing: Listing, block: Block, value: int | None) -> None:
    """A row with a number too many has slipped, or a comma has split one of its numbers in two."""
    if value is not None and listing.title(value):
        width = len(listing.titles)
    else:
        usual = statistics.mode([row.extent for row in listing.body if row.numbers] or [0])
        width = max(usual, len(listing.titles), (value or 0) + 1)
    for column, texts in enumerate(block.columns[width:], width):
        for number, text in zip(block.numbers, texts, strict=True):
            if cells.is_number(text):
                place = listing.grid.place(number, column)
                listing.grid.fail(f"{place} has a number, but the list has only {width} columns")
