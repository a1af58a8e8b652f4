"""Turns what R, MATLAB and NumPy print into plain rows of numbers."""

import re
from dataclasses import replace
from typing import NamedTuple

from sqp_jax._tables.dialect import Dialect

# A matrix as MATLAB, NumPy, Python or JSON writes it, perhaps assigned to a name.
_LITERAL = re.compile(
    r"\s*+(?:[\w.]++\s*=\s*)?(?:[\w.]++\()?\[((?:[-+\d.eE,;\s\[\]]++|(?i:nan|null))*+)\)?;?\s*"
)
# knitr and reprex put one of these marks before each line of R's output.
_MARK = r"[ \t]*#[#>](?: |$)"
_MARKED_ROW = re.compile(rf"(?m)^{_MARK}.*(?:\d|\s[.|])\s+(?:[-+]?\.?\d|[.|](?!\S))")
_UNMARKED_ROW = re.compile(rf"(?m)^(?!{_MARK}|>).*[\s,;|\"][-+]?[\d.,]*\d[%\"\s,;|*]*$")
# The line above a listing of R's Matrix package, or else a first row of R's that has a dot.
_R_MATRIX = re.compile(
    r"(?m)^[ \t]*(?:(\d+) x (\d+) (?:sparse |diagonal )?[Mm]atrix of class .*|(?=\[1,\].* \.\s))"
)
_FACTOR = re.compile(
    r'(?m)^(?:\w+ *=)?[ \t"]*(?:1(?:[.,]0*)?[eE]|10\^)([-+]?\d+)[ \t,;"]*[*\u00d7][ \t,;"]*$'
)
_NUMBER = re.compile(r"(?<![\w.+-])-?\d+(?:\.\d+)?(?![\w.])")
_COLUMNS = re.compile(r"(?m)^ *Columns? \d+(?: (?:through|and) \d+)?:? *$")
# Only this many characters are searched for such marks, since nobody prints a longer listing.
_TOP = 2**18


class Plain(NamedTuple):
    """A listing's text with each line in its place, and what its marks said."""

    text: str
    dialect: Dialect
    # Sentences for the report, and the number of variables if the listing states it.
    notes: tuple[str, ...] = ()
    size: int | None = None


def as_plain(name: str, text: str, dialect: Dialect) -> Plain:
    # A listing may have been copied from a web page or a terminal.
    top = _as_shown(text[:_TOP])
    if not any(mark.search(top) for mark in (_MARKED_ROW, _R_MATRIX, _COLUMNS, _FACTOR)):
        return Plain(_without_brackets(text) or text, dialect)
    text, notes = _as_shown(text), tuple[str, ...]()
    if _MARKED_ROW.search(top) and not _UNMARKED_ROW.search(text):
        # The other lines are the code that printed the table.
        lines = (re.match(f"{_MARK}(.*)", line) for line in text.split("\n"))
        text = "\n".join(line[1] if line else "" for line in lines)
        notes += ("read only the lines that are marked as R's output",)
    if title := _R_MATRIX.search(text):
        return _r_matrix(name, title, dialect, notes)
    if _COLUMNS.search(top):
        text = _side_by_side(text)
    if _FACTOR.search(top):
        text, notes = _multiplied(text), (*notes, "multiplied the entries by the common factor")
    return Plain(text, dialect, notes)


def _as_shown(text: str) -> str:
    """Text with plain spaces between its cells, and with no codes for colours."""
    return re.sub(r"\x1b\[[\d;]*m", "", text).replace("\u00a0", " ")


def _r_matrix(name: str, title: re.Match[str], dialect: Dialect, notes: tuple[str, ...]) -> Plain:
    """A dot is an entry that is left out. A logical matrix has `|` for true, and `:` for false."""
    above, below = title.string[: title.start()], title.string[title.end() :]
    if re.search(r"suppressing \d+ (rows|columns)", below):
        raise ValueError(f"{name}: R has left out part of the matrix; save it with writeMM")
    below = re.sub(r"\[\[ suppressing .*", "", below)
    if "[,1]" not in below:  # rows that are only counted
        below = re.sub(r"(?m)^ *\[\d+,\]", " ", below)
    dialect = replace(dialect, absent=dialect.absent or "zero")
    values = {"|": "1", ":": "0", ".": "0" if dialect.absent == "zero" else "NA"}
    below = re.sub(r"(?<= )[.|:](?!\S)", lambda mark: values[mark[0]], below)
    return Plain(above + below, dialect, notes, int(title[1]) if title[1] else None)


def _side_by_side(text: str) -> str:
    """MATLAB prints a wide matrix in blocks of columns. If there is only one matrix, join them."""
    above, *parts = _COLUMNS.split(text)
    blocks = [part.strip("\n").rstrip().removesuffix(">>").rstrip().split("\n") for part in parts]
    if len(set(map(len, blocks))) > 1 or "=" in "".join(parts):
        return text
    return above + "\n\n" + "\n".join(map(" ".join, zip(*blocks, strict=True)))


def _multiplied(text: str) -> str:
    """MATLAB prints a power of ten above a matrix. As an exponent, it costs no rounding."""
    lines, exponent = [], ""
    for line in text.split("\n"):
        if factor := _FACTOR.fullmatch(line):
            line, exponent = "", f"e{factor[1]}"
        elif "=" in line:  # another variable begins
            exponent = ""
        lines.append(_NUMBER.sub(rf"\g<0>{exponent}", line))
    return "\n".join(lines)


def _without_brackets(text: str) -> str | None:
    """The rows of a literal, as lines of CSV."""
    if not (literal := _LITERAL.fullmatch(text)) or not literal[1].rstrip("; \n").endswith("]"):
        return None
    # Inner brackets end the rows, which may then run over several lines.
    rows = re.split(r"\]" if "[" in literal[1] else r"[;\n\]]", literal[1])
    return "\n".join(filter(None, (",".join(re.findall(r"[^\s,;\[]+", row)) for row in rows)))
