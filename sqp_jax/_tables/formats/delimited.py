"""From text to a grid of cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import cells, words
from sqp_jax._tables.formats.blocks import Block, split_block
from sqp_jax._tables.formats.cells import read_plain
from sqp_jax._tables.formats.consoles import as_plain
from sqp_jax._tables.formats.grid import HEAD, Grid, Row
from sqp_jax._tables.formats.guards import WIDEST_LIST

# Two values with a delimiter between them, which a wrong guess at the delimiter leaves in one cell.
_JOINED = re.compile(r'(?:[\d%*]|\.\d{1,20}-|NA|NaN)"?[\t;,| ]+"?(?=[-\u2212.]?\d|NA|NaN)')
# A word that another delimiter glues to its neighbour, if spaces are taken for the delimiter.
_GLUED = re.compile(r"[^\W\d][;,|]\w|\d[;,|][^\W\d]")
_QUOTED_OR_TAB = re.compile(r'("[^"]*")|\t')
_RULE = re.compile(r"[-+|=: ]*-{3}[-+|=: ]*")
# The delimiter is guessed from this many lines at each end of the file, cut to this length.
_SAMPLE_LINES, _SAMPLE_LENGTH = 10, 2000
# The numbers in a line of this many characters or more are converted without splitting it.
_LONG_LINE = 400
# A long list's layout is found from this many lines at each end. The rest is parsed this many
# characters at a time, which bounds the memory.
_END_LINES, _BLOCK = 200, 2**21


def split_text(name: str, text: str, dialect: Dialect, notes: tuple[str, ...] = ()) -> Grid:
    text, dialect, more, size = as_plain(name, text, dialect)
    notes += more
    try:
        grid = _split_long_list(name, text, dialect, notes) or _split(name, text, dialect, notes)
    except csv.Error as error:
        raise ValueError(f"{name}: {error}") from None
    return replace(grid, stated_size=size)


def _split(name: str, text: str, dialect: Dialect, notes: tuple[str, ...]) -> Grid:
    lines, delimiter = _without_rules(text.split("\n")), dialect.delimiter
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's own note of the delimiter
        delimiter, lines[0] = delimiter or hint[1], ""
    delimiter = delimiter or _find_delimiter(lines, dialect.role == "fixed")
    return Grid(name, list(_rows(lines, delimiter)), delimiter, dialect, notes)


def _without_rules(lines: list[str]) -> list[str]:
    """Remove the lines that Stata and Markdown draw, and Stata's bar after the labels."""
    rules = {line for line in lines if line.lstrip(" |+:=")[:3] == "---" and _RULE.fullmatch(line)}
    has_bar = any("-+-" in rule for rule in rules) and all(line.count("|") <= 1 for line in lines)
    lines = ["" if line in rules else line for line in lines] if rules else lines
    return [line.replace("|", " ") for line in lines] if has_bar else lines


@dataclass(frozen=True)
class _Middle:
    text: str
    numbers: range
    delimiter: str

    def rows(self) -> Iterator[Row]:
        return _rows(_without_rules(self.text.split("\n")), self.delimiter, self.numbers.start)

    def blocks(self) -> Iterator[Block]:
        start, number, has_quotes = 0, self.numbers.start, '"' in self.text
        while start < len(self.text):
            end = self.text.find("\n", start + _BLOCK)
            # A quoted cell that holds a line break must not be cut.
            if end < 0 or (has_quotes and self.text.count('"', start, end) % 2):
                end = len(self.text)
            text = self.text[start:end]
            numbers = range(number, number + text.count("\n") + 1)
            if self.delimiter == " ":
                text = _with_single_spaces(text)
            yield split_block(text, numbers, self.delimiter)
            start, number = end + 1, numbers.stop


def _with_single_spaces(text: str) -> str:
    """Lines with one space between cells, and none at their ends. Quoted cells stay as they are."""
    parts = text.split('"')
    for k in range(0, len(parts), 2):
        part = parts[k].replace("\t", " ")
        while "  " in part:
            part = part.replace("  ", " ")
        parts[k] = part.replace("\n ", "\n").replace(" \n", "\n")
    return '"'.join(parts).strip(" ")


def _split_long_list(name: str, text: str, dialect: Dialect, notes: tuple[str, ...]) -> Grid | None:
    """A grid with only the rows at its ends parsed, if the file is long and those are narrow."""
    start, end = -1, len(text) - 1
    for _ in range(_END_LINES):
        start, end = text.find("\n", start + 1), text.rfind("\n", 0, end)
        if not 0 <= start < end or start + len(text) - end > 2 * _END_LINES * _LONG_LINE:
            return None
    if text.count('"', 0, start) % 2 or text.count('"', end) % 2:
        return None
    ends = _split(name, text[:start] + text[end:], dialect, notes)
    if ends.delimiter is None or max(map(len, ends.rows)) > WIDEST_LIST or "-+-" in text[:start]:
        return None
    between = range(_END_LINES + 1, _END_LINES + 1 + text.count("\n", start, end))
    for row in ends.rows:
        row.number += len(between) * (row.number > _END_LINES)
    middle = _Middle(text[start + 1 : end], between, ends.delimiter)
    return Grid(name, ends.rows, ends.delimiter, dialect, notes, middle)


def _find_delimiter(lines: list[str], is_mask: bool) -> str:
    starts = [line[:_SAMPLE_LENGTH] for line in lines if line]
    filled = [line for line in starts if is_mask or re.search(r"\d", line)] or starts
    sample = (
        filled
        if len(filled) < 2 * _SAMPLE_LINES
        else filled[:_SAMPLE_LINES] + filled[-_SAMPLE_LINES:]
    )

    if is_mask and not re.search(r"[\t;,|]", "".join(sample)):
        return " "  # a list of pairs has no values to show it

    def is_value(cell: str) -> bool:
        return cells.is_number(words.as_flag(cell) if is_mask else cell)

    def fit(delimiter: str) -> tuple[bool, int, bool, bool]:
        """A score: whether it could be the delimiter, minus the cells that it leaves joined,
        whether it parts numbers, and whether most lines have it."""
        rows = [_cells(iter([line]), delimiter) for line in sample]
        parts = any(len(row) > 1 and any(map(is_value, row)) for row in rows)
        text = (cell for row in rows for cell in row if cells.is_text(cell))
        joined = sum(len(_JOINED.findall(cell)) for cell in text)
        if delimiter == " ":
            joined += sum(len(_GLUED.findall(_QUOTED_OR_TAB.sub(" ", line))) for line in sample)
        everywhere = (
            delimiter != " " and sum(delimiter in line for line in starts) > len(starts) / 2
        )
        return parts or (everywhere and not joined), -joined, parts, everywhere

    # A comma in every line may be a decimal mark, which only the other delimiters can rule out.
    scores = {delimiter: fit(delimiter) for delimiter in "\t;,| "}
    if any(score[-1] for delimiter, score in scores.items() if delimiter != ","):
        scores[","] = (*scores[","][:-1], False)
    return max(scores, key=scores.__getitem__)


def _cells(lines: Iterator[str], delimiter: str) -> list[str]:
    """The next record, which takes more than one line if a quoted cell does."""
    if delimiter == " ":
        lines = (_QUOTED_OR_TAB.sub(lambda m: m[1] or " ", line).strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def _rows(lines: list[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    done = 0

    def following() -> Iterator[str]:
        nonlocal done
        while done < len(lines):
            done += 1
            yield lines[done - 1]

    while done < len(lines):
        line = lines[done]
        if len(line) > _LONG_LINE and (row := _plain_row(first + done, line, delimiter)):
            done += 1
            yield row
        elif record := _cells(following(), delimiter):
            yield Row(first + done - 1, record)


def _plain_row(number: int, line: str, delimiter: str) -> Row | None:
    """The row, if all but its first few cells are plain numbers."""
    if delimiter == " " and ("  " in line or "\t" in line or line[0] == " " or line[-1] == " "):
        line = _with_single_spaces(line)
    cut = line.rfind('"')
    for _ in range(HEAD):
        if (cut := line.find(delimiter, cut + 1)) < 0:
            return None
    if line.count('"', 0, cut) % 2 or (tail := read_plain(line[cut + 1 :], delimiter)) is None:
        return None
    return Row(number, _cells(iter([line[:cut]]), delimiter), tail)
