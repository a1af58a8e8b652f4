"""The links of a network file. A row is read only if each of its cells is surely in its column."""

import collections
import re
from typing import NamedTuple

import numpy as np

from sqp_jax._traffic.tntp.file import File

_FEWEST_FIELDS, _USUAL_FIELDS = 7, 10
# Real cost curves have a power of at most this. A larger one is a speed in the wrong column.
_LARGEST_POWER = 10


class Heading(NamedTuple):
    line: int
    text: str
    names: list[str]


class Links(NamedTuple):
    # A value for each link in each of `COLUMNS`, and the line of each link.
    columns: dict[str, np.ndarray]
    lines: list[int]
    # Where each column that the file has was found, in words.
    sources: dict[str, str]
    free: int


def read_links(net: File, count: int, priced: set[str]) -> Links:
    """`priced` names those of "length" and "toll" that add to the cost, and so must be there."""
    lines = net.lines
    if lines and not any(map(net.is_number, lines[0][1].split())):  # a heading with no `~`
        net.comments.append(lines.pop(0))
    counts = collections.Counter(len(text.partition(";")[0].split()) for _, text in lines)
    usual = max(counts, key=lambda fields: (counts[fields], fields), default=0)
    heading = _find_heading(net, usual)
    places = _places(net, heading)
    width = len(heading.names) if heading else usual
    if heading and width < usual and _lacks_only_last_names(net, places, usual, priced):
        width = usual
    if heading and "length" in priced - places.keys():
        net.fail(heading.line, "there is a distance factor, but the heading names no length column")
    if len(lines) != count:
        line = net.tags["NUMBER OF LINKS"][0]
        net.fail(
            line, f"<NUMBER OF LINKS> is {count}, but {len(lines)} follow, up to line {net.last}"
        )
    rows = _Rows(net, heading, places, width, priced)
    table = np.array(
        [_read_link(net, line, rows.cells(line, text), priced) for line, text in lines], float
    )
    columns = dict(zip(COLUMNS, table.T, strict=True))
    is_free = (columns["capacity"] == 0) & (columns["free flow time"] == 0)
    columns["b"] = np.where(is_free, 0, columns["b"])
    sources = {
        key: f"column {k + 1}" + (f" ({heading.names[k]!r})" if heading else "")
        for key, k in places.items()
        if k < max(counts)
    }
    return Links(columns, [line for line, _ in lines], sources, int(is_free.sum()))


def _find_heading(net: File, fields: int) -> Heading | None:
    """The nearest heading above the links. One that stands among them must agree with it."""
    first = net.lines[0][0] if net.lines else net.last
    found = [
        Heading(line, text, names)
        for line, text in net.comments
        if line <= net.last and (names := _split_heading(text, fields))
    ]
    heading = next((heading for heading in reversed(found) if heading.line < first), None)
    for later in found:
        if later.line > first and _places(net, later) != _places(net, heading):
            net.fail(later.line, "this heading has other columns than the links above it")
    return heading


def _are_usual(places: dict[str, int]) -> bool:
    return all(places.get(key) == k for k, key in enumerate(COLUMNS[:-1]))


def _has_usual_curve(fields: list[str]) -> bool:
    """Whether the cells in the usual places of b and the power look like those."""
    curve = [float(field) for field in fields[5:7] if File.is_number(field)]
    return len(curve) == 2 and curve[0] < 1 <= curve[1] <= _LARGEST_POWER


def _lacks_only_last_names(
    net: File, places: dict[str, int], fields: int, priced: set[str]
) -> bool:
    """Whether a short heading is the start of the usual one, as the links' curves show."""
    has_usual_toll = places.get("toll") == USUAL_PLACES["toll"] and fields == _USUAL_FIELDS
    curves = sum(_has_usual_curve(text.partition(";")[0].split()) for _, text in net.lines)
    is_clear = has_usual_toll or "toll" not in priced
    return _are_usual(places) and is_clear and 2 * curves > len(net.lines)


def _places(net: File, heading: Heading | None) -> dict[str, int]:
    """Where each column stands. A heading is followed if it names each that the cost needs, once.
    Otherwise the usual order holds, and the heading must not contradict it."""
    if heading is None:
        return USUAL_PLACES
    line, _, names = heading
    found = meanings(names)
    places = {key: found.index(key) for key in COLUMNS if key in found}
    missing = [key for key in COLUMNS[:-1] if key not in places]
    is_whole = not missing or (missing == ["length"] and None not in found)
    if is_whole and all(found.count(key) == 1 for key in places):
        return places
    fault = f"names no {missing[0]} column" if missing else "names a column twice"
    for k, name in enumerate(names):
        key = found[k] or hint(name)
        usual = COLUMNS[k] if k < _FEWEST_FIELDS else None
        # Past the columns that the cost needs, only one of those is out of place.
        is_misplaced = key != usual if usual else places.get(str(key)) == k and key != "toll"
        if key and is_misplaced:
            net.fail(
                line,
                f"the heading {fault}, and has {name!r} out of its usual place, in column {k + 1}; "
                f"name the columns {', '.join(COLUMNS)}",
            )
    if len(names) < _FEWEST_FIELDS:
        net.fail(line, f"the heading {fault}")
    return {
        key: places.get(key, k) for key, k in USUAL_PLACES.items() if key in (*places, *missing)
    }


class _Rows:
    """Splits each line into the cells of the columns, of which there should be `width`."""

    def __init__(
        self,
        net: File,
        heading: Heading | None,
        places: dict[str, int],
        width: int,
        priced: set[str],
    ) -> None:
        self.net, self.heading, self.places, self.width = net, heading, places, width
        self.priced = priced
        # The first line whose tabs part all the columns shows where an empty cell belongs.
        texts = [text for _, text in net.lines] + [heading.text if heading else ""]
        parts = (self._between_tabs(text) for text in texts)
        self.template = next((p for p in parts if len(p) - p.count("") == width), [])

    @staticmethod
    def _between_tabs(text: str) -> list[str]:
        return [part.strip() for part in text.partition(";")[0].split("\t")]

    def cells(self, line: int, text: str) -> dict[str, str]:
        record, _, rest = text.partition(";")
        fields = record.split()
        if rest.strip("; \t"):
            self.net.fail(line, f"a line must hold one link, but is {text.strip()[:60]!r}")
        between_tabs = list(filter(None, self._between_tabs(text)))
        # With no heading, a column that is empty in every row shows only as two tabs together.
        may_lack_column = self.heading is None and self.width < _USUAL_FIELDS
        if len(fields) > self.width == len(between_tabs):
            fields = between_tabs  # a road's name may have several words
        elif len(fields) != self.width:
            fields = self._with_empty_cells(text) or self._stopping_early(line, text, fields)
        elif may_lack_column and "\t\t" in record.strip():
            fields = self._stopping_early(line, text, fields)
        elif self.heading is None:
            self._require_enough(line, fields)
        return {key: fields[k] for key, k in self.places.items() if k < len(fields)}

    def _require_enough(self, line: int, fields: list[str]) -> None:
        if len(fields) < _FEWEST_FIELDS:
            needed = f"a link needs {_FEWEST_FIELDS} fields or more"
            self.net.fail(line, f"{needed}, but this has {len(fields)}")

    def _with_empty_cells(self, text: str) -> list[str] | None:
        parts = self._between_tabs(text)
        if len(parts) != len(self.template):
            return None
        pairs = list(zip(parts, self.template, strict=True))
        if any(" " in part or (part and not model) for part, model in pairs):
            return None
        return [part for part, model in pairs if model]

    def _stopping_early(self, line: int, text: str, fields: list[str]) -> list[str]:
        """A short row, if its cost curve shows that it lacks only columns after those in use."""
        net, is_last = self.net, line == self.net.lines[-1][0]
        self._require_enough(line, fields)
        in_first_row = len(net.lines[0][1].partition(";")[0].split())
        if is_last and ";" not in text and len(fields) < in_first_row:
            net.fail(line, "the last link is cut short")
        may_lack_toll = "toll" in self.priced and len(fields) > _FEWEST_FIELDS
        is_short = len(fields) <= self.width and not may_lack_toll
        if is_short and _are_usual(self.places) and _has_usual_curve(fields):
            return fields
        others = f"the heading in line {self.heading.line} has" if self.heading else "others have"
        if len(fields) == self.width:
            net.fail(line, "the row has an empty cell, and no heading says which; add a heading")
        net.fail(line, f"the row has {len(fields)} cells, but {others} {self.width}")


def _read_link(net: File, line: int, cells: dict[str, str], priced: set[str]) -> list[float]:
    """A link with no capacity and no travel time is free, whether those are 0 or empty."""
    capacity, time, b = (
        float(text) if net.is_number(text) else np.nan
        for text in (cells[key] for key in ("capacity", "free flow time", "b"))
    )
    # Where b is 0 a link needs no capacity, so an empty time may have been lost.
    has_no_capacity = not cells["capacity"] or (capacity == 0 and b > 0)
    is_free = time == 0 or (has_no_capacity and not cells["free flow time"])
    optional = {"length", "toll"} - priced
    if is_free:
        optional |= {"capacity", "free flow time"}
    values: dict[str, float] = {}
    for key in COLUMNS:
        if (text := cells.get(key, "0")) == "" and key not in optional:
            net.fail(line, f"the cell for {key!r} is empty")
        is_node = key in ("from", "to")
        values[key] = (
            net.whole(line, text, "a node") if is_node else net.number(line, text or "0", key)
        )
        if values[key] < 0 and key != "toll":
            net.fail(line, f"{key} must not be negative, but is {values[key]:g}")
    if values["capacity"] == 0 and values["b"] > 0 and not is_free:
        net.fail(line, "capacity must be positive where b is, unless the link has no travel time")
    return list(values.values())


# The heading above a network's links, which says what each column holds.

# The columns that the cost needs, in the order of a file that has no heading.
COLUMNS = ("from", "to", "capacity", "length", "free flow time", "b", "power", "toll")
USUAL_PLACES = dict(zip(COLUMNS, (0, 1, 2, 3, 4, 5, 6, 8), strict=True))

_NODE, _LINK = "(node|vertex)?(id|no|nr|number)?", "(link|road|edge|arc)?"
_SPELLINGS = {
    "from": rf"(init(ial)?|tail|from|start|source|origin|von|[aiu]){_NODE}|node(from|a|1)",
    "to": rf"(term(inal)?|head|to|end|target|dest(ination)?|nach|[jv]){_NODE}|bnode|node(to|b|2)",
    "capacity": rf"{_LINK}(cap(acity|acit\w)?|kapazit\w+t|capacidade?)",
    "length": rf"{_LINK}(len(gth)?|dist(ance)?|l\w+nge|longueur|longitud)",
    "free flow time": rf"{_LINK}((freeflow|ff)?(travel)?time|freeflow|fftt?|t0|(fahr)?zeit|temps)",
    "b": r"(bpr|vdf)?(b|alpha)",
    "power": r"(bpr|vdf)?(power|beta|exponent)",
    "toll": rf"{_LINK}(tolls?|maut|p\wage|peaje)",
    # These are understood, and not used.
    "other": r"(free(flow)?|critical|max)?speed(limit)?|(link|road|facility)?(type|class|name)"
    r"|(numberof|num|n)?lanes|(link|edge|arc)(id|no|nr|number)?|id",
}
_UNITS = re.compile(
    r"( (in|per|km|m|mi|miles?|ft|feet|met(er|re)s?|min(s|utes)?|h|hrs?|hours?|s|sec(onds)?|veh|vph"
    r"|vehicles|pcu|mph|kmh|kph|cents?|usd|eur|dollars?))+$"
)
# A heading that is not understood, but holds one of these, hints at that column.
_STEMS = {"capacity": "cap", "length": "len|dist", "free flow time": "time", "toll": "toll"}
_LONGEST_NAME = 5  # words


def meaning(name: str) -> str | None:
    """Which of `COLUMNS` a name stands for, "other" if it is another usual column, or None."""
    spaced = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()).strip()
    plain = _UNITS.sub("", spaced).replace(" ", "")
    return next((key for key, pattern in _SPELLINGS.items() if re.fullmatch(pattern, plain)), None)


def meanings(names: list[str]) -> list[str | None]:
    """The meaning of each name. After `A`, a column `B` is the other end of the link."""
    found = list(map(meaning, names))
    for k in range(1, len(names)):
        if (names[k - 1].lower(), names[k].lower()) == ("a", "b"):
            found[k] = "to"
    return found


def hint(name: str) -> str | None:
    return next((key for key, stem in _STEMS.items() if re.search(stem, name.lower())), None)


def _split_heading(comment: str, fields: int) -> list[str] | None:
    """The names in a comment above rows of so many fields, or None if it is only a remark."""
    text = re.sub(r"\(.*?\)|\[.*?\]|;\s*$", "", comment).strip()
    ways = [list(filter(None, re.split(r"\s*[\t,;|]\s*", text))), re.split(r"\s*\t\s*| {2,}", text)]
    ways += [_joined(text.split()), text.split()]

    def fit(names: list[str]) -> tuple[bool, int]:
        found = meanings(names)
        return len(names) == fields, len(set(found) & set(COLUMNS)) - found.count(None)

    names = max(ways, key=fit)
    known = [key for key in meanings(names) if key]
    needed = set(known) & set(COLUMNS)
    is_heading = len(needed) >= (2 if len(names) == fields else 4) and 3 * len(known) > len(names)
    return names if is_heading else None


def _joined(words: list[str]) -> list[str]:
    """Words parted by spaces, with the longest runs that are one name joined."""
    names: list[str] = []
    while words:
        lengths = range(min(_LONGEST_NAME, len(words)), 1, -1)
        length = next((k for k in lengths if meaning(" ".join(words[:k]))), 1)
        names, words = [*names, " ".join(words[:length])], words[length:]
    return names
