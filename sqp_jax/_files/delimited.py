"""From text to a grid of cells."""

import csv
import functools
import importlib.util
import re
from collections.abc import Iterator

import numpy as np

from sqp_jax._files import cells
from sqp_jax._files.cells import BLANK, MISSING, NUMBER
from sqp_jax._files.grid import Grid, Row

# Two values with a delimiter between them, which a wrong guess at the delimiter leaves in one cell.
_JOINED = re.compile(r'(?:[\d%*]|NA|NaN)"?[\t;,| ]+"?(?=[-\u2212.]?\d|NA|NaN)')
_QUOTED_OR_TAB = re.compile(r'("[^"]*")|\t')
_RULE = re.compile(r"[-+|=: ]*-{3}[-+|=: ]*")
_SAMPLE_LINES, _SAMPLE_LENGTH = 10, 2000  # from each end of the file, to find its delimiter
# A line longer than this is read in one call, if all but its first few cells are plain numbers.
_LONG_LINE, _HEAD = 400, 4
_VERY_LONG_LINE = 10_000  # from here on, Arrow's faster conversion repays its import
_PLAIN_CHARACTERS = b"0123456789+-.eEna"


def split_text(name: str, lines: list[str], delimiter: str | None) -> Grid:
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's own note of the delimiter
        delimiter, lines = delimiter or hint[1], ["", *lines[1:]]
    # Stata and Markdown draw rules, and Stata parts the labels from the numbers by a bar.
    rules = [
        k
        for k, line in enumerate(lines)
        if line.lstrip(" |+:=")[:3] == "---" and _RULE.fullmatch(line)
    ]
    if any("-+-" in lines[k] for k in rules) and all(line.count("|") <= 1 for line in lines):
        lines = [line.replace("|", " ") for line in lines]
    for k in rules:
        lines[k] = ""
    delimiter = delimiter or _find_delimiter(lines)
    try:
        return Grid(name, list(_rows(lines, delimiter)), delimiter)
    except csv.Error as error:
        raise ValueError(f"{name}: {error}") from None


def _find_delimiter(lines: list[str]) -> str:
    starts = [line[:_SAMPLE_LENGTH] for line in lines if line]
    filled = [line for line in starts if re.search(r"\d", line)] or starts
    sample = (
        filled
        if len(filled) < 2 * _SAMPLE_LINES
        else filled[:_SAMPLE_LINES] + filled[-_SAMPLE_LINES:]
    )

    def fit(delimiter: str) -> tuple[bool, int, bool, bool]:
        """A score: whether it could be the delimiter, minus the cells that it leaves joined,
        whether it parts numbers, and whether most lines have it."""
        rows = [_cells(iter([line]), delimiter) for line in sample]
        parts = any(len(row) > 1 and any(map(cells.is_number, row)) for row in rows)
        text = (cell for row in rows for cell in row if cells.is_text(cell))
        joined = sum(len(_JOINED.findall(cell)) for cell in text)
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


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    done = 0

    def following() -> Iterator[str]:
        nonlocal done
        while done < len(lines):
            done += 1
            yield lines[done - 1]

    while done < len(lines):
        line = lines[done]
        if len(line) > _LONG_LINE and (row := _plain_row(done + 1, line, delimiter)):
            done += 1
            yield row
        elif record := _cells(following(), delimiter):
            yield Row(done, record)


def _plain_row(number: int, line: str, delimiter: str) -> Row | None:
    if delimiter == " " and ("  " in line or "\t" in line or line[0] == " " or line[-1] == " "):
        quoted = line.rfind('"') + 1
        line = line[:quoted].strip() + " " * bool(quoted) + " ".join(line[quoted:].split())
    cut = line.rfind('"')
    for _ in range(_HEAD):
        if (cut := line.find(delimiter, cut + 1)) < 0:
            return None
    head, rest = line[:cut], line[cut + 1 :]
    mark = "," if delimiter != "," and "," in rest else "." if "." in rest else None
    if head.count('"') % 2 or (mark == "," and "." in rest):
        return None
    if (found := _plain_cells(rest.replace(",", ".") if mark == "," else rest, delimiter)) is None:
        return None
    row = Row(number, _cells(iter([head]), delimiter))
    row.kinds, row.mark = row.kinds + found[1], mark
    row.plain, row.rest = (
        np.append(np.full(len(row.head), np.nan), found[0]),
        lambda: rest.split(delimiter),
    )
    return row


def _plain_cells(text: str, delimiter: str) -> tuple[np.ndarray, str] | None:
    """The values and kinds of cells that are all plain numbers, blank or NA; or else None."""
    if "N" in text:
        text = text.replace("NaN", "nan").replace("NA", "nan")
    if not text.isascii() or text.encode().translate(None, _PLAIN_CHARACTERS + delimiter.encode()):
        return None
    values = _convert(text, delimiter)
    if values is None:
        # A blank cell becomes a NaN whose sign tells it from NA.
        padded, gap = delimiter + text + delimiter, delimiter + "-nan" + delimiter
        values = _convert(
            padded.replace(2 * delimiter, gap).replace(2 * delimiter, gap)[1:-1], delimiter
        )
    if values is None:
        return None
    if not (absent := np.isnan(values)).any():
        return values, NUMBER * len(values)
    kinds = np.where(absent, np.where(np.signbit(values), ord(BLANK), ord(MISSING)), ord(NUMBER))
    return values, kinds.astype(np.uint8).tobytes().decode()


@functools.cache
def _has_arrow() -> bool:
    return importlib.util.find_spec("pyarrow") is not None


def _convert(text: str, delimiter: str) -> np.ndarray | None:
    """Both ways round correctly, and refuse all that is not a number."""
    try:
        if len(text) > _VERY_LONG_LINE and _has_arrow():
            import pyarrow.compute

            data = text.encode()
            parts = pyarrow.compute.split_pattern(
                pyarrow.scalar(data, pyarrow.binary()), delimiter
            ).values
            return np.asarray(parts.cast("float64"))
        return np.loadtxt([text], delimiter=delimiter, comments=None, ndmin=1) if text else None
    except ValueError:
        return None
