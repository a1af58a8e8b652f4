"""Numbers as people type them."""

import re

import numpy as np

_MISSING = frozenset(("", "na", "n/a", "nan", "#n/a", "<na>", "null", "none", "missing", "."))
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
# Every dash is a minus, and spaces and apostrophes only ever group digits.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u202f\u2009'\u2019", " ")
)
_SIMPLE_ROW = re.compile(r"[-+.0-9eE|]*")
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


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, NaN if it is missing, or None if it is text."""
    text = cell.translate(_PLAIN).strip()
    if is_missing(text):
        return np.nan
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    if not (match := _NUMBERS[decimal].fullmatch(text)):
        return _WORDS.get(text.lower())
    digits = re.sub(rf"[^-+\d{decimal}]", "", match[1]).replace(",", ".")
    # Moving the exponent, and not dividing, makes 12.3% the very number that 0.123 is.
    return float(f"{digits}e{int(match[2] or 0) - 2 * len(match[3])}")


def is_number(cell: str) -> bool:
    return not is_missing(cell) and (parse(cell, ".") is not None or parse(cell, ",") is not None)


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def parse_row(cells: list[str], decimal: str) -> np.ndarray | None:
    """A row's values, or None if one is text. Rows of plain numbers are read at NumPy's speed."""
    joined = "|".join(cells)
    if decimal == "," and "." not in joined:
        joined = joined.replace(",", ".")
    elif decimal == ",":
        joined = "?"
    if _SIMPLE_ROW.fullmatch(joined) and joined.count("|") == len(cells) - 1:
        try:
            return np.array([cell or "nan" for cell in joined.split("|")], float)
        except ValueError:
            pass
    values = [parse(cell, decimal) for cell in cells]
    return None if None in values else np.array(values, float)
