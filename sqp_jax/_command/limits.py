"""Limits on a network's links: by link number, by the nodes at their ends, or one for each link."""

import collections
import re

import numpy as np

from sqp_jax._tables.account import Reading
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.cells import BLANK, DASH, MISSING, TEXT
from sqp_jax._tables.formats.grid import Grid, Row
from sqp_jax._tables.layouts import roles
from sqp_jax._tables.layouts.lists.contents import read_contents, with_dashes
from sqp_jax._tables.layouts.lists.listing import (
    Listing,
    counts_rows,
    describe_list,
    value_column,
    without_unnamed_heading,
)
from sqp_jax._tables.layouts.names import Variables
from sqp_jax._tables.reading import read_file
from sqp_jax._tables.table import Table
from sqp_jax._traffic.tntp.links import meanings

_LINK_HEADING = re.compile(
    r"(link|edge|arc)s?[\W_]*(id|no|nr|num(ber)?|index)?\.?|id|no\.?|nr\.?|number|#"
)
_LINK_NUMBER = re.compile(r"(?:link|edge|arc|l|#)[\s_#]*(\d+)", re.IGNORECASE)
_TWO_ENDS = re.compile(r"\(?(\d+)\s*(?:-+>?|>|\u2192|\u2013|to|[_,/ ])\s*(\d+)\)?")


def read_limits(name: str, ends: np.ndarray, dialect: Dialect) -> tuple[np.ndarray, Reading]:
    """A limit for each of the links that have these `ends`, infinite where the file gives none."""
    found = read_file(name, dialect)
    if isinstance(found, Grid):
        limits, reading = _from_grid(found.whole(), ends)
        roles.refuse_other_role(found, Variables(name, []), is_list=True)
    else:
        limits, reading = _from_array(found.dense(), len(ends))
    for k in np.flatnonzero(limits < 0)[:1]:
        raise ValueError(f"{name}: the limit of link {k + 1} is negative: {limits[k]:g}")
    if np.isnan(limits).all():
        raise ValueError(f"{name}: it limits nothing, as it gives no link a number")
    return np.where(np.isnan(limits), np.inf, limits), reading


def _from_array(table: Table, links: int) -> tuple[np.ndarray, Reading]:
    if table.values.shape != (1, links):
        raise ValueError(f"{table.name}: it has {table.values.size} limits for {links} links")
    return table.values[0], Reading(table.name, "an array", links, "no labels", _is_square=False)


def _from_grid(grid: Grid, ends: np.ndarray) -> tuple[np.ndarray, Reading]:
    listing = _find_listing(grid, len(ends))
    value, chosen = value_column(listing)
    if value is None:
        grid.fail("it limits nothing, as it has no column of limits")
    contents = read_contents(listing, value)
    values, limits = with_dashes(listing, contents, value), np.full(len(ends), np.nan)
    if not listing.keys and len(listing.body) != len(ends):
        grid.fail(
            f"it has {len(listing.body)} limits for {len(ends)} links; to limit only some, "
            "head two columns link,limit or three from,to,limit"
        )
    by_ends = collections.defaultdict(list)
    for k, pair in enumerate(ends.tolist()):
        by_ends[tuple(pair)].append(k)
    by_row = {
        row.number: _link(listing, row, by_ends, len(ends)) if listing.keys else place
        for place, row in enumerate(listing.body)
    }
    links = [by_row[number] for number in contents.numbers]
    first: dict[int, int] = {}
    for place, link in enumerate(links):
        earlier = first.setdefault(link, place)
        if not np.array_equal(values[earlier], values[place], equal_nan=True):
            both = f"rows {contents.numbers[earlier]} and {contents.numbers[place]}"
            grid.fail(f"{both} give link {link + 1} different limits")
    limits[links] = values
    layout = "a list of links" if listing.keys else "a limit for each link, in order"
    reading = Reading(grid.name, layout, len(ends), "", notes=contents.notes, _is_square=False)
    return limits, describe_list(listing, value, reading, chosen)


def _find_listing(grid: Grid, links: int) -> Listing:
    """The keys are a column of link numbers, or the columns of their two ends, or all three.

    A list with no keys gives a limit for each link, in order.
    """
    heading, body = _heading_and_body(grid, links)
    titles = Row(0, Listing(grid, (), body, heading).titles)
    keys = _named_keys(titles)
    if len(keys) > 1:
        return Listing(grid, keys, body, heading)
    first, last = min(row.start for row in body), max(row.extent for row in body) - 1
    if first == last and not keys:
        return Listing(grid, (), _with_empty_lines(grid, heading, body, links), heading)
    key = keys[0] if keys else first
    # Among three columns or more, one that counts up could as well hold the links' first nodes.
    counts_links = len(body) == links and counts_rows(body, key) is not None
    if counts_links and (keys or last == first + 1 or (heading and not titles.cell(key))):
        return Listing(grid, (), body, heading, index=key)
    labels = [row.cell(key) for row in body]
    if all(map(cells.is_text, labels)):
        # The network does not have its roads' names, so those cannot say which link is meant.
        return Listing(grid, (key,) if any(map(_names_a_link, labels)) else (), body, heading)
    if keys or (heading is None and last - first <= 2):
        return Listing(grid, keys or tuple(range(first, last)), body, heading)
    grid.fail("it is not clear which columns name the links; head them link, or from and to")


def _heading_and_body(grid: Grid, links: int) -> tuple[Row | None, list[Row]]:
    """The list starts under a heading that names its keys, or else at its first number."""
    filled = [row for row in grid.rows if row.extent]
    tops = [k + 1 for k, row in enumerate(filled) if row.is_words and _named_keys(row)]
    tops += [k for k, row in enumerate(filled) if row.numbers]
    body = without_unnamed_heading(filled[tops[0] :] if tops else [], links)
    above = filled[: len(filled) - len(body)]
    while body and body[-1].kind(body[-1].start) == TEXT and _is_remark(body[-1], body[0]):
        body.pop()
    if not body:
        grid.fail("it limits nothing, as it has no number")
    # A row with no number may still be a link's, whose limit is blank.
    while above and not _named_keys(above[-1]) and above[-1].kinds.strip(BLANK) in (MISSING, DASH):
        body.insert(0, above.pop())
    return above[-1] if above else None, body


def _names_a_link(label: str) -> re.Match[str] | None:
    return _TWO_ENDS.fullmatch(label) or _LINK_NUMBER.fullmatch(label)


def _named_keys(heading: Row) -> tuple[int, ...]:
    """The columns headed as the two ends of a link, and then the one headed as its number."""
    found = meanings(heading.cells)
    has_ends = found.count("from") == found.count("to") == 1
    numbers = [c for c, text in enumerate(heading.cells) if _LINK_HEADING.fullmatch(text.lower())]
    numbers.sort(key=lambda c: "link" not in heading.cell(c).lower())
    return (*([found.index("from"), found.index("to")] if has_ends else []), *numbers[:1])


def _is_remark(row: Row, first: Row) -> bool:
    """Whether a last row that starts with words is a note or a total, and not a link's."""
    label = row.cell(row.start)
    is_alike = row.kinds == first.kinds or (row.numbers > 0 and len(row) == len(first))
    return words.is_total(label) or not (is_alike or _names_a_link(label))


def _with_empty_lines(grid: Grid, heading: Row | None, body: list[Row], links: int) -> list[Row]:
    """A single column with its empty lines, if the file shows that it has one for each link."""
    top, given = heading.number if heading else 0, {row.number: row for row in body}
    if len(body) == links or max(row.number for row in grid.rows if len(row)) != top + links:
        return body
    return [given.get(top + k, Row(top + k, [""])) for k in range(1, links + 1)]


def _link(listing: Listing, row: Row, by_ends: dict[tuple[int, ...], list[int]], links: int) -> int:
    """The link that a row names, from 0."""
    grid, keys = listing.grid, listing.keys
    texts = [row.cell(c) for c in keys]
    if len(keys) == 1 and (match := _names_a_link(texts[0])):
        texts, keys = list(match.groups()), keys * len(match.groups())
    for text, column in zip(texts, keys, strict=True):
        if not re.fullmatch(r"\d+([.,]0{1,2})?", text):
            grid.fail(f"{grid.place(row.number, column)} must be a whole number, but is {text!r}")
    numbers = [int(cells.likely_value(text)) for text in texts]
    if len(numbers) != 2 and not 1 <= numbers[-1] <= links:
        grid.fail(f"row {row.number} names link {numbers[-1]}, but they are numbered 1 to {links}")
    if len(numbers) == 1:
        return numbers[0] - 1
    found, route = by_ends.get(tuple(numbers[:2]), []), f"from {numbers[0]} to {numbers[1]}"
    if len(numbers) == 3 and numbers[2] - 1 not in found:
        grid.fail(f"row {row.number} names link {numbers[2]}, which does not run {route}")
    if len(numbers) == 2 and len(found) != 1:
        fault = f"there are {len(found)}; give the link's number" if found else "there is none"
        grid.fail(f"row {row.number} names a link {route}, but {fault}")
    return found[0] if len(numbers) == 2 else numbers[2] - 1
