"""The heading above a network's links, which says what each column holds."""

import re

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


def split_heading(comment: str, fields: int) -> list[str] | None:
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
