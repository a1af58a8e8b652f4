"""When two spellings are one variable's name, and which texts are no variable's."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NoReturn

from sqp_jax._files import cells

# In the corner of a table that we write, this shows that labels which are numbers are labels.
CORNER = "label"

_STATISTIC = re.compile(
    r"(m|n|sd|se|s\.d\.|std|stdev|std\.? ?dev(iation)?\.?|standard deviation"
    r"|mean|average|avg|median"
    r"|min(imum)?|max(imum)?|var(iance)?|vol(atility)?|skew(ness)?|kurtosis|count|obs(ervations)?\.?"
    r"|sum|total|range|units?|alpha|\u03b1|ave|cr|vif|p|p[- ]?values?|sig\.?.*|sample size)",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(?:[VX]|Var)?[(\[]?,?(\d+),?[.)\]]?(?:(?<=[.)\]])\s*(?=\D)(.+)|\s+(.+))?")
_LONGEST_NAME = 4  # words, beyond which a lone cell is taken for a note


def is_statistic(label: str) -> bool:
    return bool(_STATISTIC.fullmatch(label.strip(" :")))


def is_note(label: str) -> bool:
    return ":" in label or label[:1] in "*#>" or len(label.split()) > _LONGEST_NAME


def _as_in_r(label: str) -> str:
    """R makes 1Y into X1Y, and S&P 500 into S.P.500. Stata and SAS use underscores."""
    return re.sub(r"^x(?=[\d.])|^\.(?=\d)", "", re.sub(r"[\W_]", ".", label.casefold())).lstrip(".")


def _number(label: str) -> str:
    """The 1 of "1. oil", "(1)", "V1" or "[,1]", or a number's value."""
    if match := _NUMBERED.fullmatch(label):
        return repr(float(match[1]))
    value = cells.parse(label, "," if "," in label else ".") if cells.is_number(label) else None
    return label if value is None else repr(value)


# The ways to compare a header with row labels, strictest first.
KEYS: tuple[Callable[[str], str], ...] = (str, str.casefold, _as_in_r, _number)


def best_spelling(key: Callable[[str], str], column: str, row: str) -> str:
    """Of two spellings that `key` makes equal, the one that a program has changed least."""
    if key is _number and (match := _NUMBERED.fullmatch(row)):
        return (match[2] or match[3] or "").strip() or (match[1] if row.startswith("[") else column)
    return row if key in (_as_in_r, _number) else column


def may_be_labels(labels: Sequence[str]) -> bool:
    """Numbers pass for labels only if they are distinct whole numbers, or rise as maturities do."""
    values = [cells.parse(v, "," if "," in v else ".") for v in labels if cells.is_number(v)]
    numbers = [value for value in values if value is not None]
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

    def knows(self, label: str) -> bool:
        return self.find(label) is not None

    def indexer(self, fail: Callable[[str], NoReturn]) -> Callable[[str], int]:
        def index(label: str) -> int:
            if (found := self.find(label)) is None:
                fail(f"it names {label!r}, which is not a variable of {self.owner}")
            return found

        return index
