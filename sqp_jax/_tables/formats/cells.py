"""Parses numbers as people type them, and classifies other cells."""

import functools
import importlib.util
import re
from typing import NamedTuple

import numpy as np

# The kinds of cell, each a letter, so that a row's kinds are a string.
BLANK, NUMBER, MISSING, DASH, TEXT = " ", "1", "?", "-", "a"

_NO_VALUE = "na n/a n.a. n.a n/d n.d. n.v. k.a. nan -nan <na> null none missing . .a .b .c"
_MISSING = frozenset(("", *_NO_VALUE.split()))
# A spreadsheet's error values. In every language most are like #DIV/0! or #NAME?, and "not
# available" is like #N/A, after which Bloomberg adds a reason. LibreOffice also has Err:502.
_ERROR = re.compile(
    r"#[\u00a1\u00bf]?[^\W\d][\w./ ]*[!?]|#\w/\w( .*)?|err:\d+"
    r"|#(nv|yok|hi\u00e1nyzik|nen\u00ed_k_dispozici|nedostupn\u00fd|getting_data)",
    re.IGNORECASE,
)
_DASHES = re.compile("[-\u2010-\u2015\u2212]{1,3}")
# Stars and daggers mark significance.
_MARKS = "*\u2217\u2020\u2021"
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
# Every kind of dash becomes a minus sign. Spaces and apostrophes only group digits, and are
# dropped.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u202f\u2009'\u2019", " ")
)
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escape(label: str) -> str:
    return "'" + label if _FORMULA.match(label) else label


def unescape(label: str) -> str:
    return label[1:] if label.startswith("'") and _FORMULA.match(label) else label


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)"
    return re.compile(
        rf"([-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+))(?:[eE]([-+]?\d{{1,4}}))? ?(%?)",
        re.ASCII,
    )


_USUAL = re.compile(r"-?\d+\.?\d*(e-?\d{1,3})?", re.ASCII)  # most cells, which need no cleaning
_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_ERROR.fullmatch(cell))


@functools.lru_cache(maxsize=2**16)
def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, NaN if it is missing, or None if it is text."""
    if decimal == "." and _USUAL.fullmatch(cell):
        return float(cell)
    text = cell.translate(_PLAIN).rstrip(_MARKS).strip()
    if is_missing(cell.strip()):
        return np.nan
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    # Ledgers put the minus last. After a decimal mark, as in 250.-, it only stands for 00.
    text = re.sub(r"^([\d.,].*(?<=[\d%])|\d)-( ?%)?$", r"-\1\2", text)
    if not (match := _NUMBERS[decimal].fullmatch(text)):
        return _WORDS.get(text.lower())
    digits = re.sub(rf"[^-+\d{decimal}]", "", match[1]).replace(",", ".")
    # Changing the exponent makes 12.3% exactly the float 0.123, which dividing by 100 would not.
    return float(f"{digits}e{int(match[2] or 0) - 2 * len(match[3])}")


def likely_value(cell: str) -> float:
    """The cell's value under the decimal mark that it seems to have, or NaN if it has none."""
    values = (parse(cell, mark) for mark in (",." if "," in cell else ".,"))
    return next((value for value in values if value is not None), np.nan)


@functools.lru_cache(maxsize=2**16)
def kind(cell: str) -> str:
    if not cell:
        return BLANK
    if is_missing(cell):
        return MISSING
    if parse(cell, ".") is not None or parse(cell, ",") is not None:
        return NUMBER
    return DASH if _DASHES.fullmatch(cell) else TEXT


def is_number(cell: str) -> bool:
    return kind(cell) == NUMBER


def as_index(cell: str) -> str:
    """The digits of a whole number that is written as 3.0 or 3e+00, or else the cell itself."""
    is_float = re.fullmatch(r"\d+[.,]0*|\d+(\.\d*)?[eE][-+]?\d{1,2}", cell)
    value = float(cell.replace(",", ".")) if is_float else np.nan
    return str(int(value)) if value.is_integer() else cell


def is_text(cell: str) -> bool:
    return kind(cell) == TEXT


def has_mark(cell: str) -> bool:
    return cell.endswith(tuple(_MARKS))


# Converting a long run of plain numbers in one call, which is how a large file is read quickly.

_CHARACTERS = b"0123456789+-.eEna"
# From this many characters on, Arrow's faster conversion is worth the time to import it.
_REPAYS_ARROW = 10_000


class PlainCells(NamedTuple):
    """Cells that are all numbers with no digit groups, percentages, blanks or NA."""

    text: str
    delimiter: str
    # The values are NaN where there is no number. `mark` is their decimal mark, if they have one.
    values: np.ndarray
    kinds: str
    mark: str | None


def read_plain(text: str, delimiter: str) -> PlainCells | None:
    """The cells between the delimiters, or None if any of them needs `cells.parse`."""
    has_comma, has_point = delimiter != "," and "," in text, "." in text
    if has_comma and has_point:
        return None
    clean = _cleaned(text.replace(",", ".") if has_comma else text, delimiter)
    if not clean.isascii() or clean.encode().translate(None, _CHARACTERS + delimiter.encode()):
        return None
    if (values := _convert(clean, delimiter)) is None:
        # A blank cell becomes a NaN whose sign tells it from NA.
        padded, gap = delimiter + clean + delimiter, delimiter + "-nan" + delimiter
        filled = padded.replace(2 * delimiter, gap).replace(2 * delimiter, gap)[1:-1]
        if (values := _convert(filled, delimiter)) is None:
            return None
    kinds = NUMBER * len(values)
    if (absent := np.isnan(values)).any():
        codes = np.where(np.signbit(values), ord(BLANK), ord(MISSING))
        kinds = np.where(absent, codes, ord(NUMBER)).astype(np.uint8).tobytes().decode()
    mark = "," if has_comma else "." if has_point else None
    return PlainCells(text, delimiter, values, kinds, mark)


def _cleaned(text: str, delimiter: str) -> str:
    if "N" in text:
        text = text.replace("NaN", "nan").replace("#N/A", "nan").replace("NA", "nan")
    if "%" in text:
        for space in "\u00a0\u202f" + " " * (delimiter != " "):
            text = text.replace(space + "%", "%")
        # Changing the exponent makes 12.3% exactly the float 0.123, which dividing by 100 would
        # not.
        text = text.replace("%", "e-2")
    return text.replace("\u2212", "-")


@functools.cache
def has_arrow() -> bool:
    return importlib.util.find_spec("pyarrow") is not None


def _convert(text: str, delimiter: str) -> np.ndarray | None:
    """Convert with Arrow or NumPy. Both round correctly, and refuse anything but numbers."""
    try:
        if len(text) > _REPAYS_ARROW and has_arrow():
            import pyarrow.compute

            whole = pyarrow.scalar(text.encode(), pyarrow.binary())
            parts = pyarrow.compute.split_pattern(whole, delimiter).values
            return np.asarray(parts.cast("float64"))
        return np.loadtxt([text], delimiter=delimiter, comments=None, ndmin=1) if text else None
    except ValueError:
        return None
