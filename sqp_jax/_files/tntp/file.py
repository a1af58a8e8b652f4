"""What the files of a network share: metadata in angle brackets, comments, and records."""

import math
import os
import re
from typing import NoReturn

from sqp_jax._files.dialect import Dialect
from sqp_jax._files.formats.text import decode, read_bytes

_MAX_BYTES = 2**30
_ANY_ENCODING = Dialect(encoding="latin-1", hints=frozenset(["encoding"]))
_MOST = {"NUMBER OF ZONES": 20_000, "NUMBER OF NODES": 10_000_000, "NUMBER OF LINKS": 50_000_000}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)

Path = str | os.PathLike[str]


def read_lines(path: Path) -> list[str]:
    """The format's own words are ASCII, so any encoding will do for its comments."""
    return decode(read_bytes(path, _MAX_BYTES), str(path), _ANY_ENCODING).text.split("\n")


class File:
    """A file's metadata, and its other lines with their numbers, without comments."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tags: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.last = 1
        # The comments between the metadata and the first record, one of which may head the columns.
        self.comments: list[tuple[int, str]] = []
        ended = False
        for number, raw in enumerate(read_lines(path), 1):
            line = raw.partition("~")[0].strip()
            self.last = number if line else self.last
            if ended and not line and not self.lines and "~" in raw:
                self.comments.append((number, raw.partition("~")[2]))
            elif ended and line:
                self.lines.append((number, raw.partition("~")[0]))
            elif tag := re.fullmatch(r"<([^>]*)>(.*)", line):
                name = " ".join(tag[1].upper().split())
                self.tags[name] = (number, tag[2].strip())
                ended = name == "END OF METADATA"
        if not ended:
            self.fail(self.last, "the file ends with no <END OF METADATA>")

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
            self.fail(self.tags["END OF METADATA"][0], f"the metadata has no <{name}>")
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
