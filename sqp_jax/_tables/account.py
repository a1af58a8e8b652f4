"""A record of how a file was read, and of everything in it that is not part of the matrix."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sqp_jax._core.text import count

_MAX_SHOWN = 12
ABSENT_ARE_ZERO = "the entries that it leaves out are 0"


class Skipped(NamedTuple):
    where: str
    text: str


@dataclass(frozen=True)
class Reading:
    """The fields that do not start with an underscore are those of the JSON report."""

    file: str
    layout: str
    size: int
    labels: str
    # "lower", "upper", or None if both triangles have numbers.
    triangle: str | None = None
    unknown: int = 0
    diagonal: bool = True
    significance_marks: int = 0
    skipped: tuple[Skipped, ...] = ()
    # What was assumed or chosen, in sentences.
    notes: tuple[str, ...] = ()
    _is_square: bool = True
    _used_column_option: bool = False

    def noting(self, *notes: str) -> "Reading":
        return replace(self, notes=self.notes + notes)

    def facts(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return public | {"skipped": [part._asdict() for part in self.skipped]}

    def lines(self, silent: bool = False) -> list[str]:
        """The record as lines of text. With `silent`, entries with no number are not mentioned."""
        parts = [f"{self.size} x {self.size}, " * self._is_square + self.layout, self.labels]
        parts += [f"{self.triangle} triangle"] * bool(self.triangle and "list" not in self.layout)
        if not silent:
            parts += ["no diagonal"] * (not self.diagonal)
            parts += [f"{count(self.unknown, 'entry', 'entries')} unknown"] * bool(self.unknown)
        parts += [f"{count(self.significance_marks, 'significance mark')} dropped"] * bool(
            self.significance_marks
        )
        lines = [f"Read {self.file}: {'; '.join(parts)}", *(f"  {note}" for note in self.notes)]
        shown = self.skipped
        if len(shown) > _MAX_SHOWN:
            # Many rows may start alike, as rows of p-values do. They must not crowd out the others.
            openings = [re.sub(r"\S*\d.*", "", part.text) for part in shown]
            first = dict(zip(reversed(openings), reversed(shown), strict=True)).values()
            shown = tuple(part for part in shown if part in first)[:_MAX_SHOWN]
        lines += [f"  skipped {where}: {text}" for where, text in shown]
        if more := len(self.skipped) - len(shown):
            lines.append(f"  skipped cells in {count(more, 'more row')}; --json lists them")
        return lines


def printable(lines: list[str]) -> str:
    """A title and indented lines. A label must not be able to send control codes to a terminal."""
    return "\n  ".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def describe(name: str, values: np.ndarray, labels: str, layout: str) -> Reading:
    missing, n = np.isnan(values), len(values)
    triangle, unknown = None, 0
    if missing.any():
        pairs = n * (n - 1) // 2
        above, below = (np.count_nonzero(np.triu(m, 1)) == pairs for m in (missing, missing.T))
        triangle = None if above == below else "lower" if above else "upper"
        unknown = int(np.count_nonzero(np.triu(missing & missing.T, 1)))
    return Reading(name, layout, n, labels, triangle, unknown, not missing.diagonal().all())
