"""Limits on a network's links: by link number, by the nodes at their ends, or one for each link."""

import collections
import re

import numpy as np

from sqp_jax._files.account import Reading
from sqp_jax._files.dialect import Dialect
from sqp_jax._files.formats import cells, words
from sqp_jax._files.formats.cells import BLANK, NUMBER, TEXT
from sqp_jax._files.formats.grid import Grid, Row
from sqp_jax._files.layouts import lists
from sqp_jax._files.layouts.lists import Listing
from sqp_jax._files.reading import read_file
from sqp_jax._files.table import Table
from sqp_jax._files.tntp import headings

_LINK_HEADING = re.compile(
    r"(link|edge|arc)s?[\W_]*(id|no|nr|num(ber)?|index)?\.?|id|no\.?|nr\.?|number|#"
)
_LINK_NUMBER = re.compile(r"(?:link|edge|arc|l|#)[\s_#]*(\d+)", re.IGNORECASE)
_TWO_ENDS = re.compile(r"\(?(\d+)\s*(?:-+>?|>|\u2192|\u2013|to|[_,/ ])\s*(\d+)\)?")


def read_limits(name: str, ends: np.ndarray, dialect: Dialect) -> tuple[np.ndarray, Reading]:
    """A limit for each of the links, which have these `ends`. One that is absent or blank is inf."""
    found = read_file(name, dialect)
    if isinstance(found, Table):
        limits, reading = _from_array(found, len(ends))
    else:
        limits, reading = _from_grid(found.whole(), ends)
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
    value, chosen = lists.value_column(listing)
    if value is None:
        grid.fail("it limits nothing, as it has no column of limits")
    contents = lists.read_contents(listing, value)
    values, limits = lists.with_dashes(listing, contents, value), np.full(len(ends), np.nan)
    if not listing.keys and len(values) != len(ends):
        grid.fail(
            f"it has {len(values)} limits for {len(ends)} links; to limit only some, "
            "head two columns link,limit or three from,to,limit"
        )
    links, by_ends = list(range(len(values))), collections.defaultdict(list)
    for k, pair in enumerate(ends.tolist()):
        by_ends[tuple(pair)].append(k)
    if listing.keys:
        links = [_link(listing, row, by_ends, len(ends)) for row in listing.body]
    first: dict[int, int] = {}
    for place, link in enumerate(links):
        earlier = first.setdefault(link, place)
        if not np.array_equal(values[earlier], values[place], equal_nan=True):
            rows = f"rows {contents.numbers[earlier]} and {contents.numbers[place]}"
            grid.fail(f"{rows} give link {link + 1} different limits")
    limits[links] = values
    layout = "a list of links" if listing.keys else "a limit for each link, in order"
    reading = Reading(grid.name, layout, len(ends), "", _is_square=False)
    return limits, lists.describe_list(listing, value, reading, chosen)


def _find_listing(grid: Grid, links: int) -> Listing:
    """The keys are a column of link numbers, or the columns of their two ends, or all three."""
    filled = [row for row in grid.rows if row.extent]
    valued = [k for k, row in enumerate(filled) if row.numbers]
    # A title may hold a number, and pandas heads a column that has no name with 0.
    headed = [k for k, row in enumerate(filled) if _named_keys(row) and not row.numbers]
    top = headed[0] + 1 if headed else valued[0] if valued else len(filled)
    if (
        not headed
        and len(valued) == links + 1
        and filled[top].kinds.strip() == NUMBER
        and filled[top].cell(filled[top].start) == "0"
    ):
        top += 1
    heading, body = filled[top - 1] if top else None, filled[top:]
    while body and TEXT in body[-1].kinds[: body[-1].start + 1] and _is_remark(body[-1], body[0]):
        body.pop()
    if not body:
        grid.fail("it limits nothing, as it has no number")
    listing = Listing(grid, (), body, heading)
    titles = Row(0, [listing.title(c) for c in range(max(listing.width, len(heading or ())))])
    first, last = min(row.start for row in body), max(row.extent for row in body) - 1
    keys, counts_from = _named_keys(titles), lists.counts_rows(body, first)
    if len(keys) > 1:
        return Listing(grid, keys, body, heading)
    key = keys[0] if keys else first
    in_order = len(body) == links and lists.counts_rows(body, key) is not None
    if first == last and not keys:
        between = [row for row in grid.rows if row.number > (heading.number if heading else 0)]
        return Listing(
            grid,
            (),
            body if len(body) == links else _with_blanks(grid, between, body, links),
            heading,
        )
    if in_order and (last - first == 1 or keys or (heading and counts_from is not None)):
        return Listing(grid, (), body, heading, index=key)
    labels = [row.cell(key) for row in body]
    if all(
        cells.is_text(t) and not (_LINK_NUMBER.fullmatch(t) or _TWO_ENDS.fullmatch(t))
        for t in labels
    ):
        return Listing(grid, (), body, heading)  # the roads' names, which the network does not have
    if keys or (heading is None and last - first == 1) or all(map(cells.is_text, labels)):
        return Listing(grid, (key,), body, heading)
    if heading is None and last - first == 2:
        return Listing(grid, (first, first + 1), body, heading)
    grid.fail("it is not clear which columns name the links; head them link, or from and to")


def _named_keys(heading: Row) -> tuple[int, ...]:
    """The columns headed as the two ends of a link, and then the one headed as its number."""
    found = headings.meanings(heading.cells)
    has_ends = found.count("from") == found.count("to") == 1
    numbers = [c for c, text in enumerate(heading.cells) if _LINK_HEADING.fullmatch(text.lower())]
    numbers.sort(key=lambda c: "link" not in heading.cell(c).lower())
    return (*([found.index("from"), found.index("to")] if has_ends else []), *numbers[:1])


def _is_remark(row: Row, first: Row) -> bool:
    """Whether a last row that starts with words is a note or a total, and not a link's."""
    label = row.cell(row.start)
    is_link = _LINK_NUMBER.fullmatch(label) or _TWO_ENDS.fullmatch(label)
    is_alike = row.kinds.rstrip(BLANK) == first.kinds.rstrip(BLANK) or (
        row.numbers and len(row) == len(first)
    )
    return words.is_total(label) or not (is_link or is_alike)


def _with_blanks(grid: Grid, rows: list[Row], body: list[Row], links: int) -> list[Row]:
    """A single column with its empty lines, if that makes one row for each link."""
    start, given = rows[0].number if grid.delimiter is None else 0, {r.number: r for r in body}
    start = start or next(
        (r.number + 1 for r in grid.rows if r.extent and r.number < body[0].number), 1
    )
    numbers = range(start, start + links)
    if body[-1].number != numbers[-1] and not any(r.number == numbers[-1] and len(r) for r in rows):
        return body
    return [given.get(k, Row(k, [""])) for k in numbers] if body[-1].number <= numbers[-1] else body


def _link(listing: Listing, row: Row, by_ends: dict[tuple[int, ...], list[int]], links: int) -> int:
    """The link that a row names, from 0."""
    grid, keys = listing.grid, listing.keys
    texts = [row.cell(c) for c in keys]
    if match := len(keys) == 1 and (
        _TWO_ENDS.fullmatch(texts[0]) or _LINK_NUMBER.fullmatch(texts[0])
    ):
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
