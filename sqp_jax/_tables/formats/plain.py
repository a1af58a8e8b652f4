"""Converting a long run of plain numbers in one call, which is how a large file is read quickly."""

import functools
import importlib.util
from typing import NamedTuple

import numpy as np

from sqp_jax._tables.formats.cells import BLANK, MISSING, NUMBER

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
