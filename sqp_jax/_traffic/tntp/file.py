"""What the files of a network share: metadata in angle brackets, comments, and records."""

import difflib
import math
import os
import re
from typing import NoReturn

from sqp_jax._core.text import decode, read_bytes

_MAX_BYTES = 2**30
_MOST = {"NUMBER OF ZONES": 20_000, "NUMBER OF NODES": 10_000_000, "NUMBER OF LINKS": 50_000_000}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_END = "END OF METADATA"
# These tags have defaults. A line may mean one if it is this similar to it, by difflib's measure,
# or has its telling words.
_ALIKE = 0.75
_TELLING = {
    "FIRST THRU NODE": "THRU|^FIRST.*NODE",
    "TOLL FACTOR": "^TOLLS?$|TOLLS?(FAC|WEIGHT|COST|COEF)",
    "DISTANCE FACTOR": "^DISTANCE$|(DIST(ANCE)?|LENGTH)(FAC|WEIGHT|COST|COEF)",
}

Path = str | os.PathLike[str]


def read_lines(path: Path) -> list[str]:
    """The format's own words are ASCII, so any encoding will do for its comments."""
    with open(path, "rb") as file:
        data = read_bytes(file, _MAX_BYTES, path)
    return decode(data, str(path), "latin-1", is_hint=True).text.split("\n")


def _plain(tag: str) -> str:
    """The letters of a tag, with one spelling for the words that have two."""
    return re.sub("[^A-Z]", "", tag.upper()).replace("THROUGH", "THRU")


class File:
    """A file's metadata, and its other lines with their numbers, without comments.

    `used` are the tags that have a meaning in a file of its kind.
    """

    def __init__(self, path: Path, used: tuple[str, ...]) -> None:
        self.path, self._used = path, (*used, _END)
        self.tags: dict[str, tuple[int, str]] = {}
        # The other tags, as the file spells them.
        self.unused: list[str] = []
        self.lines: list[tuple[int, str]] = []
        self.last = 1
        # The lines with only a comment, and other text among the metadata. One may be a heading.
        self.comments: list[tuple[int, str]] = []
        others = []
        for number, raw in enumerate(read_lines(path), 1):
            text, mark, comment = raw.partition("~")
            line = text.strip()
            self.last = number if line else self.last
            if line and _END in self.tags:
                self.lines.append((number, text))
            elif tag := re.fullmatch(r"<([^>]*)>(.*)", line):
                if not self._take_tag(number, tag[1], tag[2].strip()):
                    self.unused.append(f"<{tag[1]}>")
                    self.comments.append((number, comment or tag[2]))
                    others.append((number, line))
            elif line or mark:
                self.comments.append((number, text if line else comment))
                others += [(number, line)] * bool(line)
        if _END not in self.tags:
            self.fail(self.last, f"the file ends with no <{_END}>")
        for number, line in others:
            self._refuse_misspelt_tag(number, line)

    def _take_tag(self, line: int, spelling: str, value: str) -> bool:
        name = next((name for name in self._used if _plain(name) == _plain(spelling)), None)
        if name is None:
            return False
        first, earlier = self.tags.setdefault(name, (line, value))
        if earlier != value and self.number(first, earlier, name) != self.number(line, value, name):
            self.fail(line, f"<{name}> is {value}, but in line {first} it is {earlier}")
        return True

    def _refuse_misspelt_tag(self, line: int, text: str) -> None:
        """A default must not stand in for a tag that the file seems to give."""
        plain, has_value = _plain(text), self.is_number(re.split(r"[\s>:=]", text)[-1])
        for name in sorted(_TELLING.keys() & self._used - self.tags.keys()) if has_value else ():
            is_alike = difflib.SequenceMatcher(None, plain, _plain(name)).ratio() >= _ALIKE
            if is_alike or re.search(_TELLING[name], plain):
                advice = f"if it means <{name}>, write that, and if not, put a ~ before it"
                self.fail(line, f"{text[:60]!r} is not understood; {advice}")

    def fail(self, line: int, reason: str) -> NoReturn:
        raise ValueError(f"{self.path}, line {line}: {reason}")

    @staticmethod
    def is_number(text: str) -> bool:
        return bool(_NUMBER.fullmatch(text))

    def number(self, line: int, text: str, name: str) -> float:
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            self.fail(line, f"{name} must be a number, but is {text[:40]!r}")
        return value

    def whole(self, line: int, text: str, name: str, least: int = 1) -> int:
        value = self.number(line, text, name)
        if value != int(value) or value < least:
            self.fail(line, f"{name} must be a whole number from {least} up, but is {text}")
        return int(value)

    def count(self, name: str) -> int:
        if name not in self.tags:
            self.fail(self.tags[_END][0], f"the metadata has no <{name}>")
        value = self.whole(*self.tags[name], f"<{name}>")
        if value > _MOST[name]:
            self.fail(self.tags[name][0], f"<{name}> is {value}, over the limit of {_MOST[name]}")
        return value

    def factor(self, name: str, given: float | None) -> float:
        if given is not None and not math.isfinite(given):
            raise ValueError(f"{name.lower().replace(' ', '_')} must be finite, but is {given}")
        if given is not None:
            return given
        return self.number(*self.tags[name], f"<{name}>") if name in self.tags else 0.0
