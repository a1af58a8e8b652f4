"""Semidefinite programmes in SDPA's sparse format.

A file holds m, the number of blocks, their sizes, the m costs, and then one line for each entry of
the matrices F_0 to F_m: its matrix, block, row, column and value.
"""

import codecs
import gzip
import io
import itertools
import math
import os
import re
import reprlib
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple, NoReturn

import numpy as np
import scipy

from sqp_jax._jax import memory

_PUNCTUATION = str.maketrans(",(){}=", " " * 6)
_COMMENT = re.compile(r'(?:^|\s)["*]')
# Fortran writes an exponent with a D.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
_FIELDS = "matrix", "block", "row", "column", "value"
# Reading holds about this many bytes for each character of a line, and for each entry.
_BYTES_A_CHARACTER, _BYTES_AN_ENTRY = 20, 400
# The memory that is left is checked once in this many entries.
_ENTRIES_A_CHECK = 2**18
# Rows are counted in 32-bit integers.
_MAX_ROWS = 2**31 - 2


class Sdpa(NamedTuple):
    """The arguments of `solve_conic`, and the file's sizes of blocks, negative if diagonal."""

    c: np.ndarray
    A: Any
    b: np.ndarray
    cones: dict[str, Any]
    sizes: list[int]

    def places(self) -> np.ndarray:
        """The block, the row and the column of each row of A, counted from 1."""
        found = np.zeros((len(self.b), 3), int)
        for k, (size, first) in enumerate(zip(self.sizes, _first_rows(self.sizes), strict=True)):
            i, j = np.triu_indices(size) if size > 0 else [np.arange(-size)] * 2
            found[first : first + len(i)] = np.stack([np.full_like(i, k), i, j], 1) + 1
        return found


def read_sdpa(path: str | os.PathLike[str]) -> tuple[np.ndarray, Any, np.ndarray, dict[str, Any]]:
    """Read a semidefinite programme in SDPA's sparse format, which may be gzipped.

    The programme minimises `c @ x` such that `x[0] F_1 + ... + x[m - 1] F_m - F_0` is semidefinite.

    Returns:
        `(c, A, b, cones)`, as `solve_conic` takes them. A is a SciPy sparse array. Its rows hold
        the diagonal blocks, and then the others, each in the file's order.

    Raises:
        ValueError: if the file breaks the format, or needs more memory than there is. The message
            names the line.
    """
    return read_file(path)[:4]


def read_file(path: str | os.PathLike[str]) -> Sdpa:
    with open(path, "rb") as raw:
        is_packed = raw.peek(2)[:2] == b"\x1f\x8b"
        try:
            # The format is ASCII, so any encoding will do for its comments.
            with _as_text(gzip.GzipFile(fileobj=raw) if is_packed else raw) as text:
                return _read(_Lines(text, os.fspath(path)))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            reason = f"the compressed file is damaged or cut short: {error}"
            raise ValueError(f"{os.fspath(path)}: {reason}") from None


def _as_text(file: Any) -> IO[str]:
    is_wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8-sig", errors="replace")


class _Lines:
    """The words of each line that is not blank or a comment."""

    def __init__(self, text: IO[str], name: str) -> None:
        self._text, self._name, self.number = text, name, 0
        self._longest = int(min(memory.available() / _BYTES_A_CHARACTER, 2**40))

    def __iter__(self) -> Iterator[list[str]]:
        while line := self._text.readline(self._longest):
            self.number += 1
            if len(line) == self._longest:
                self.refuse("the line is too long for the memory that this process has")
            # SCIP-SDP's extension of the format looks like a comment, but changes the problem.
            if line.strip().upper() in ("*INTEGER", "*INTEGER*", "*RANK1"):
                self.refuse(f"{line.strip()} makes the problem nonconvex, which is not supported")
            if words := _COMMENT.split(line, 1)[0].translate(_PUNCTUATION).split():
                yield words

    def place(self, number: int | None = None) -> str:
        return f"{self._name}, line {max(number or self.number, 1)}"

    def refuse(self, reason: str, number: int | None = None) -> NoReturn:
        raise ValueError(f"{self.place(number)}: {reason}")

    def value(self, what: str, word: str) -> float:
        is_number = _NUMBER.fullmatch(word)
        if not is_number or not math.isfinite(value := float(word.lower().replace("d", "e"))):
            self.refuse(f"{what} must be a finite number, but is {reprlib.repr(word)}")
        return value

    def integer(self, what: str, word: str) -> int:
        if not (value := self.value(what, word)).is_integer():
            self.refuse(f"{what} must be a whole number, but is {word}")
        return int(value)

    def heading(self, what: str, count: int) -> list[str]:
        """The next `count` numbers, which may take several lines. Text may follow the last."""
        found: list[str] = []
        first_length = 0
        for words in self:
            numbers = list(itertools.takewhile(_NUMBER.fullmatch, words))
            # A list that is too short must not be filled up from the entries that follow it.
            is_entry = len(numbers) == len(_FIELDS) != (first_length or len(_FIELDS))
            if is_entry and all(word.isdigit() for word in numbers[:-1]):
                self.refuse(
                    f"this looks like an entry, but {what} has only {len(found)} of its "
                    f"{count} numbers"
                )
            found, first_length = found + numbers, first_length or len(numbers)
            if len(found) > count:
                self.refuse(
                    f"{what} must have {count} number{'s' * (count > 1)}, but has {len(found)} "
                    "by the end of this line"
                )
            if len(found) == count:
                return found
            if len(numbers) < len(words):
                self.value(f"number {len(found) + 1} of {what}", words[len(numbers)])
        if not found:
            self.refuse(f"the file is cut short: it ends before {what}")
        self.refuse(
            f"the file is cut short: it ends after {len(found)} of the {count} numbers of {what}"
        )

    def count(self, what: str) -> int:
        if (count := self.integer(what, self.heading(what, 1)[0])) < 1:
            self.refuse(f"{what} must be at least 1, but is {count}")
        memory.require_memory(f"{self.place()}: {what}, {count},", 8.0 * count)
        return count


def _rows(size: int) -> int:
    return size * (size + 1) // 2 if size > 0 else -size


def _first_rows(sizes: list[int]) -> list[int]:
    """Where each block starts. The diagonal blocks come first."""
    ends = {False: 0, True: sum(-size for size in sizes if size < 0)}
    firsts = []
    for size in sizes:
        firsts.append(ends[size > 0])
        ends[size > 0] += _rows(size)
    return firsts


def _read(lines: _Lines) -> Sdpa:
    m, blocks = lines.count("the count of variables"), lines.count("the count of blocks")
    words = lines.heading("the list of the blocks' sizes", blocks)
    sizes = [lines.integer("a block's size", word) for word in words]
    if 0 in sizes:
        lines.refuse(f"block {sizes.index(0) + 1} has size 0")
    rows = sum(map(_rows, sizes))
    if rows > _MAX_ROWS:
        lines.refuse(
            f"a block of size {max(sizes, key=_rows)} is too large: the blocks have more "
            f"entries than the {_MAX_ROWS} that can be held in memory"
        )
    memory.require_memory(f"{lines.place()}: a problem with blocks of these sizes", 8.0 * rows)
    c = np.array([lines.value("a cost", word) for word in lines.heading("the list of costs", m)])

    entries = _read_entries(lines, m, sizes)
    last = max((matrix for matrix, _ in entries), default=0)
    if last < m:
        lines.refuse(
            f"the file seems cut short: it declares {m} variables, but has no entry of matrix "
            f"{last + 1} or of any after it"
        )
    matrices, places = np.array(list(entries)).T
    values = np.array([-entry.scaled for entry in entries.values()])
    b, is_constant = np.zeros(rows), matrices == 0
    b[places[is_constant]] = values[is_constant]
    kept = ~is_constant & (values != 0)
    A = scipy.sparse.csc_array((values[kept], (places[kept], matrices[kept] - 1)), (rows, m))
    cones = {"l": sum(-size for size in sizes if size < 0), "s": [v for v in sizes if v > 0]}
    return Sdpa(c, A, b, cones, sizes)


class _Entry(NamedTuple):
    # The value as a row of A holds it, the line that gave it, and its column less its row.
    scaled: float
    line: int
    side: int


def _read_entries(lines: _Lines, m: int, sizes: list[int]) -> dict[tuple[int, int], _Entry]:
    """The entries, by their matrix and their row of A."""
    firsts, entries = _first_rows(sizes), dict[tuple[int, int], _Entry]()
    for count, words in enumerate(lines, 1):
        if len(words) != len(_FIELDS):
            hint = "; is the file cut short?" * (len(words) < len(_FIELDS))
            lines.refuse(
                f"an entry has 5 numbers ({', '.join(_FIELDS)}), but this line has "
                f"{len(words)}{hint}"
            )
        matrix, block, i, j = (
            lines.integer(f"the {k}", w) for k, w in zip(_FIELDS, words[:-1], strict=False)
        )
        if not 0 <= matrix <= m:
            lines.refuse(f"the matrix must be from 0 to {m}, but is {matrix}")
        if not 1 <= block <= len(sizes):
            lines.refuse(f"the block must be from 1 to {len(sizes)}, but is {block}")
        size, low, high = sizes[block - 1], min(i, j) - 1, max(i, j) - 1
        if low < 0 or high >= abs(size):
            lines.refuse(
                f"entry ({i}, {j}) is outside block {block}, whose rows and columns are 1 to "
                f"{abs(size)}"
            )
        if size < 0 and i != j:
            lines.refuse(
                f"entry ({i}, {j}) is off the diagonal of block {block}, which is diagonal"
            )
        row = firsts[block - 1] + (low if size < 0 else low * size - _rows(low) + high)
        entry = _Entry(
            lines.value("the value", words[-1]) * (1 if i == j else 2**0.5), lines.number, j - i
        )
        earlier = entries.setdefault((matrix, row), entry)
        # An entry stands for its mirror image too, which may therefore be listed only as its equal.
        if earlier is not entry and (earlier.side == entry.side or earlier.scaled != entry.scaled):
            lines.refuse(
                f"entry ({i}, {j}) of block {block} of matrix {matrix} was already given on "
                f"line {earlier.line}"
            )
        if count % _ENTRIES_A_CHECK == 0:
            needed = _BYTES_AN_ENTRY * (count / 2 + _ENTRIES_A_CHECK)
            memory.require_memory(f"{lines.place()}: reading further", needed)
    return entries
