"""Decides when two spellings name one variable, and which texts cannot be names."""

import difflib
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from sqp_jax._tables.formats import cells

# In the corner of a table that we write, this shows that labels which are numbers are labels.
CORNER = "label"

_NUMBERED = re.compile(
    r"(?:[VX]|Var)?[(\[]?,?(\d+),?[.:)\]]?(?:(?<=[.:)\]])\s*(?=\D)(.+)|\s+(?:[-\u2013] )?(.+))?"
)
# Texts at least this similar, by difflib's measure, may be misspellings of each other.
_ALIKE = 0.75
# A lone cell with more words than this is taken for a note, and not a label.
_LONGEST_NAME = 4


def is_numbered(label: str) -> bool:
    return bool(_NUMBERED.fullmatch(label))


def resembles(label: str, others: Iterable[str]) -> bool:
    folded = [other.casefold() for other in others]
    return bool(difflib.get_close_matches(label.casefold(), folded, 1, _ALIKE))


def is_note(label: str) -> bool:
    return ":" in label or label[:1] in "*#>" or len(label.split()) > _LONGEST_NAME


def _as_in_r(label: str) -> str:
    """R makes 1Y into X1Y, and S&P 500 into S.P.500. Stata and SAS use underscores."""
    return re.sub(r"^x(?=[\d.])|^\.(?=\d)", "", re.sub(r"[\W_]", ".", label.casefold())).lstrip(".")


def _number(label: str) -> str:
    """The 1 of "1. oil", "(1)", "V1" or "[,1]", or a number's value."""
    if match := _NUMBERED.fullmatch(label):
        return repr(float(match[1]))
    return repr(cells.likely_value(label)) if cells.is_number(label) else label


def _without_number(label: str) -> str:
    """The oil of "1. oil"."""
    match = _NUMBERED.fullmatch(label)
    return ((match and (match[2] or match[3])) or label).strip().casefold()


def as_in_stata(label: str) -> str:
    """Stata cuts a header's names to eight characters, as in `intere~e`."""
    return f"{label[:6]}~{label[-1]}" if len(label) > 8 else label


# The ways to compare a header with row labels, strictest first.
KEYS: tuple[Callable[[str], str], ...] = (str, str.casefold, _as_in_r, _number, _without_number)


def best_spelling(key: Callable[[str], str], column: str, row: str) -> str:
    """Of two spellings that `key` makes equal, the one that a program has changed least."""
    if key is _number and (match := _NUMBERED.fullmatch(row)):
        return (match[2] or match[3] or "").strip() or (match[1] if row.startswith("[") else column)
    return row if key in (_as_in_r, _number, as_in_stata) else column


def may_be_labels(labels: Sequence[str]) -> bool:
    """Numbers pass for labels only if they are distinct whole numbers, or rise as maturities do."""
    numbers = [cells.likely_value(label) for label in labels if cells.is_number(label)]
    if not all(labels):
        return False
    if len(numbers) < len(labels):
        return sum(map(cells.is_text, labels)) > sum(not value.is_integer() for value in numbers)
    whole = all(re.fullmatch(r"\(?\d+[.)]?", label) for label in labels) and len(
        set(numbers)
    ) == len(numbers)
    return whole or (numbers[0] >= 0 and all(a < b for a, b in itertools.pairwise(numbers)))


class Variables:
    """A matrix's variables, found by any spelling of their labels."""

    def __init__(self, owner: str, labels: list[str]) -> None:
        self.owner, self.labels = owner, labels
        indices = ((key, {key(label): i for i, label in enumerate(labels)}) for key in KEYS)
        # A way to compare that confuses two of the labels is no use.
        self._indices = [(key, index) for key, index in indices if len(index) == len(labels)]

    def find(self, label: str) -> int | None:
        label = cells.unescape(label)
        keys = self._indices[: 2 if cells.is_number(label) and not label.isdigit() else None]
        return next(
            (index[key(label)] for key, index in keys if label and key(label) in index), None
        )

    def key(self, label: str) -> str:
        """The matrix's own spelling of a label, if it has one."""
        return label if (found := self.find(label)) is None else self.labels[found]

    def knows(self, label: str) -> bool:
        return self.find(label) is not None

    def knows_index(self, label: str) -> bool:
        """The same where only a label can stand, so that 3.0 cannot be a value."""
        return self.knows(label) or self.knows(cells.as_index(label))

    def indexer(self, fail: Callable[[str], NoReturn]) -> Callable[[str], int]:
        def index(label: str) -> int:
            if (found := self.find(label)) is None:
                fail(f"it names {label!r}, which is not a variable of {self.owner}")
            return found

        return index
