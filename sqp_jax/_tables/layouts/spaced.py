"""Handles console output, in which spaces separate both the cells and the words of a label."""

import dataclasses

from sqp_jax._tables.formats import words
from sqp_jax._tables.formats.cells import NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row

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
