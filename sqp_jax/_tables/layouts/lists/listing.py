"""Finds which rows of a file form a list, and which row is its heading."""

import collections
import dataclasses
import functools
import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sqp_jax._tables.account import Reading
from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import BLANK, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Grid, Row, letters
from sqp_jax._tables.layouts import names, roles
from sqp_jax._tables.layouts.frame import Frame, account_for_the_rest


@dataclass(frozen=True)
class Listing:
    """A list whose `keys` are its columns of labels. `body` lacks the middle of a long one."""

    grid: Grid
    keys: tuple[int, ...]
    body: list[Row]
    heading: Row | None
    # In a list with no labels, the column that counts the rows, if there is one.
    index: int | None = None

    @property
    def width(self) -> int:
        return max(map(len, self.body))

    @functools.cached_property
    def titles(self) -> list[str]:
        """The heading's cells, by the columns that they stand over."""
        if self.heading is None:
            return []
        # R gives the column of row names no heading.
        if not self.keys:
            # Between commas, a cell too many is more likely half of a number such as 3,500.
            has_row_names = counts_rows(self.body, 0) is not None and self.grid.delimiter != ","
        else:
            has_row_names = self.keys[0] > 0 or (len(self.keys) == 1 and self.share(0, TEXT) > 0)
        usual = statistics.mode(map(len, self.body))
        is_short = self.grid.delimiter is not None and len(self.heading) == usual - 1
        return [""] * (has_row_names and is_short) + self.heading.cells[: self.heading.extent]

    def title(self, column: int) -> str:
        return self.titles[column] if column < len(self.titles) else ""

    def name(self, column: int) -> str:
        title = self.title(column)
        return self.grid.column_name(column) + f" ({title!r})" * bool(title)

    def share(self, column: int, kind: str) -> float:
        """The share of a column's filled cells that are of this kind."""
        kinds = [row.kind(column) for row in self.body if row.kind(column) != BLANK]
        return kinds.count(kind) / max(len(kinds), 1)


def counts_rows(rows: Sequence[Row], column: int) -> int | None:
    """If a column only numbers the rows, the number that it starts from (0 or 1), or else None."""
    texts = [row.cell(column) for row in rows]
    for first in (0, 1):
        by_place = (str(first + k) for k in range(len(rows)))
        by_number = (str(first + row.number - rows[0].number) for row in rows)
        if rows and texts in (list(by_place), list(by_number)):
            return first
    return None


def worded_columns(rows: list[Row]) -> list[int]:
    """The columns in which most of the filled cells are words."""
    columns = ([row.kind(c) for row in rows] for c in range(max(row.extent for row in rows)))
    return [
        c
        for c, kinds in enumerate(columns)
        if 2 * kinds.count(TEXT) > len(kinds) - kinds.count(BLANK)
    ]


def without_unnamed_heading(rows: list[Row], expected: int) -> list[Row]:
    """Drop the 0 with which pandas heads an unnamed column. It looks like a first value."""
    is_headed = len(rows) == expected + 1 and [*filter(None, rows[0].cells)] == ["0"]
    return rows[1:] if is_headed else rows


def find_listing(
    grid: Grid,
    keys: tuple[int, ...],
    knows: Callable[[str], bool],
    is_heading: Callable[[Row, list[Row]], bool],
) -> Listing:
    """The rows from the first that has a known label to the last, and their like on either side.

    A first or last row with a faulty label is thus a row of the list, and no title or note.
    """
    rows = [row for row in grid.rows if row.extent]

    def names_a_label(row: Row) -> bool:
        # A row that has slipped sideways has its labels in other columns.
        has_slipped = row.numbers and len(row.filled()) <= len(keys) + 2
        slipped = filter(cells.is_text, row.cells) if has_slipped else ()
        return any(map(knows, (*map(row.cell, keys), *slipped)))

    naming = [k for k, row in enumerate(rows) if names_a_label(row)]
    top, bottom = naming[0], naming[-1]
    lengths = collections.Counter(len(row) for row in rows[top : bottom + 1])
    usual = rows[bottom]

    def is_alike(row: Row) -> bool:
        fits = grid.delimiter is None or len(row) in lengths
        filled = all(row.kind(c) != BLANK for c in keys) and (len(keys) > 1 or row.numbers > 0)
        label = row.cell(keys[0])
        is_note = names.is_note(label) and (":" in label or row.kinds != usual.kinds)
        is_remark = is_note or words.is_total(label)
        return fits and filled and (row.kinds == usual.kinds or not row.is_words) and not is_remark

    while top and is_alike(rows[top - 1]):
        top -= 1
    while bottom + 1 < len(rows) and is_alike(rows[bottom + 1]):
        bottom += 1
    starts = [
        k
        for k in range(top, min(naming[0] + 1, bottom))
        if is_heading(rows[k], rows[k + 1 : bottom + 1])
    ]
    top = starts[-1] + 1 if starts else top
    heading = rows[top - 1] if top else None
    if heading and len(heading.filled()) == 1 and heading.start == keys[0]:
        heading = None  # a title
    # A word by itself among the rows heads a group of them.
    body = [
        row
        for row in rows[top : bottom + 1]
        if len(row.filled()) > 1 or row.numbers or knows(row.cell(row.start))
    ]
    return Listing(grid, keys, _with_merged_cells(grid, body, keys), heading)


def _with_merged_cells(grid: Grid, body: list[Row], keys: tuple[int, ...]) -> list[Row]:
    """In a workbook, pandas writes a pair's first label only where it changes."""
    first = keys[0]
    blank = sum(row.kind(first) == BLANK for row in body)
    if grid.delimiter is not None or len(keys) < 2 or 2 * blank < len(body):
        return body
    filled, label = [], ""
    for row in body:
        label = row.cell(first) or label
        filled.append(Row(row.number, [*row.cells[:first], label, *row.cells[first + 1 :]]))
    return filled


def heading_test(
    keys: tuple[int, ...], variables: names.Variables
) -> Callable[[Row, list[Row]], bool]:
    """`heads_its_columns`, for a list whose labels should be those of these variables."""

    def is_heading(row: Row, body: list[Row]) -> bool:
        spellings = [row.cell(c) for c in keys if variables.knows(row.cell(c))]
        return heads_its_columns(row, body, keys, spellings + variables.labels)

    return is_heading


def heads_its_columns(
    row: Row, body: list[Row], keys: tuple[int, ...], known: Sequence[str]
) -> bool:
    """Whether a first row is a heading. If not, its labels must be among the `known` ones.

    Words above numbers make a heading, as do the usual names of columns. Nothing else does: a first
    row whose labels are misspelt must not be dropped in silence.
    """
    labels = [row.cell(c) for c in keys]
    numeric = [
        c for c in range(len(body[0])) if c not in keys and any(r.kind(c) == NUMBER for r in body)
    ]
    above = [row.cell(c) for c in numeric if row.kind(c) != BLANK]
    is_usual = all(map(words.names_labels, labels))
    as_below = any(row.kind(c) == body[0].kind(c) and row.cell(c) in known for c in keys)
    if as_below:
        rest = [cell for c, cell in enumerate(row.cells) if c not in keys and cells.is_text(cell)]
        return any(map(words.names_values, above)) or (
            is_usual and row.is_words and any(map(words.is_attribute, rest))
        )
    if above and row.is_words and all(map(cells.is_text, above)):
        return True
    # pandas heads a column that has no name with its number.
    if not all(cells.is_text(cell) or cells.likely_value(cell) == 0 for cell in above):
        return False
    stems = {re.sub(r"[\W_]*[012abijxy]$", "", label, flags=re.IGNORECASE) for label in labels}
    is_counted = len(stems) == 1 < len(set(labels))
    return is_usual or (is_counted and not any(names.resembles(label, known) for label in labels))


def describe_list(listing: Listing, value: int | None, reading: Reading, chosen: bool) -> Reading:
    """The `reading`, with the columns that were used and all that was left out."""
    grid, used = listing.grid, [*listing.keys, *([] if value is None else [value])]
    frame = Frame(reading.layout, 2, label_cells=[(row, used) for row in listing.body])
    frame.aside_columns = set(range(listing.width)) - set(used)
    if listing.heading:
        frame.label_cells.append((listing.heading, ()))
    source = " and ".join(map(listing.name, listing.keys))
    parts = [f"labels from {source}" if source else "no labels"]
    parts += [] if value is None else [f"values from {listing.name(value)}"]
    skipped = account_for_the_rest(grid, frame)
    return dataclasses.replace(
        reading,
        labels="; ".join(parts),
        skipped=skipped,
        notes=grid.notes + reading.notes,
        _used_column_option=chosen,
    )


# Finds which column of a list holds its values.

_LARGEST_PERCENTAGE = 100


def value_column(listing: Listing) -> tuple[int | None, bool]:
    """The column of values, if there is one, and whether the user's option chose it."""
    grid, dialect = listing.grid, listing.grid.dialect
    width = max(listing.width, len(listing.titles))
    others = [c for c in range(width) if c not in (*listing.keys, listing.index)]
    said, is_hint = _said_column(listing, others), "column" in dialect.hints
    if said is not None and (not is_hint or dialect.is_for_a_matrix):
        return said, True
    if dialect.column is not None and not is_hint:
        grid.fail(f"it has no column {dialect.column!r}, but has {_names(listing, others)}")
    # A heading that names the values is believed even if its column is empty or faulty.
    ranks = {c: words.value_rank(listing.title(c), dialect.role) for c in others}
    best = min((rank for rank in ranks.values() if rank is not None), default=None)
    found = [c for c, rank in ranks.items() if rank == best is not None]
    found = found or _numeric_columns(listing, others)
    holds = {c: roles.headed(listing.title(c), dialect.role) for c in others}
    if len(found) > 1 and said is None:
        found = [c for c in found if holds[c] and holds[c] == roles.HOLDS[dialect.role]] or found
    if not found:
        return None, False
    if len(found) > 1 and said is None:
        choices = [listing.title(c) or letters(grid.margin + c) for c in found]
        grid.fail(
            f"several columns could hold its values: {_names(listing, found)}; choose one, as with "
            + grid.advice("column", *choices[:2])
        )
    value = said if len(found) > 1 and said is not None else found[0]
    if holds[value] and roles.contradicts(
        title := listing.title(value), holds[value], dialect.role
    ):
        grid.fail(
            f"{listing.name(value)} is headed as {holds[value]}, but the file was given for "
            f"{roles.HOLDS[dialect.role]}; to take it all the same, say {grid.name}:column={title}"
        )
    return value, value == said


def _names(listing: Listing, columns: list[int]) -> str:
    return ", ".join(map(listing.name, columns))


def _said_column(listing: Listing, columns: list[int]) -> int | None:
    """The column that the user names by its heading, its letters or its number."""
    said, margin = (listing.grid.dialect.column or "").strip().casefold(), listing.grid.margin
    headed = [c for c in columns if said and listing.title(c).casefold() == said]
    placed = [c for c in columns if said in (letters(margin + c).casefold(), str(margin + c + 1))]
    return next(iter(headed + placed), None)


def _numeric_columns(listing: Listing, columns: list[int]) -> list[int]:
    """The columns of numbers, less those that count rows, date them, or hold other statistics."""
    body, role = listing.body, listing.grid.dialect.role

    def is_something_else(c: int) -> bool:
        title = listing.title(c)
        # A list of weights may be headed by anything that a user weighs by, such as `n`.
        is_statistic = words.is_statistic(title) and not words.names_values(title)
        is_index = c < min(listing.keys, default=0) and (
            counts_rows(body, c) is not None or (bool(listing.titles) and not title)
        )
        return words.is_bookkeeping(title) or (is_statistic and role != "weights") or is_index

    def is_unlikely(c: int) -> bool:
        """Whether a column looks like counts or codes, and so serves only if no other does."""
        values = np.array([row.value(c) for row in body if row.kind(c) == NUMBER])
        is_whole = bool(np.all(values == np.round(values)))
        if role == "fixed":
            return not np.isin(values, (0, 1)).all()
        is_count = role == "correlations" and np.abs(values).max() > _LARGEST_PERCENTAGE
        return is_whole and (is_count or c < max(listing.keys, default=0))

    shares = {c: listing.share(c, NUMBER) for c in columns}
    numeric = [c for c, share in shares.items() if share and share >= listing.share(c, TEXT)]
    numeric = [c for c in numeric if not is_something_else(c)]
    return [c for c in numeric if not is_unlikely(c)] or numeric
