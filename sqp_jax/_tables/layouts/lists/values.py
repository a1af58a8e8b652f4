"""Finds which column of a list holds its values."""

import numpy as np

from sqp_jax._tables.formats import words
from sqp_jax._tables.formats.cells import NUMBER, TEXT
from sqp_jax._tables.formats.grid import letters
from sqp_jax._tables.layouts import roles
from sqp_jax._tables.layouts.lists.listing import Listing, counts_rows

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
