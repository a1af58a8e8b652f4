"""How a file was read, and all that was in it but is no part of the matrix."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sqp_jax._files import cells
from sqp_jax._files.cells import BLANK
from sqp_jax._files.frame import Frame
from sqp_jax._files.grid import Grid, Row

_MOST_SHOWN, _LONGEST_TEXT = 6, 60


class Skipped(NamedTuple):
    where: str
    text: str


@dataclass(frozen=True)
class Reading:
    file: str
    layout: str
    size: int
    labels: str
    # "lower", "upper", or None if both triangles have numbers.
    triangle: str | None
    unknown: int
    diagonal: bool
    significance_marks: int
    skipped: tuple[Skipped, ...]

    def facts(self) -> dict[str, Any]:
        return vars(self) | {"skipped": [part._asdict() for part in self.skipped]}

    def lines(self, silent: bool = False) -> list[str]:
        """The same in words. In a file of constraints, an entry with no number is just `silent`."""
        parts = [f"{self.size} x {self.size}, {self.layout}", self.labels]
        parts += [f"{self.triangle} triangle"] * bool(self.triangle and "list" not in self.layout)
        if not silent:
            parts += ["no diagonal"] * (not self.diagonal)
            parts += [f"{count(self.unknown, 'entry', 'entries')} unknown"] * bool(self.unknown)
        parts += [f"{count(self.significance_marks, 'significance mark')} dropped"] * bool(
            self.significance_marks
        )
        lines = [f"Read {self.file}: {'; '.join(parts)}"]
        lines += [f"  skipped {where}: {text}" for where, text in self.skipped[:_MOST_SHOWN]]
        if (more := len(self.skipped) - _MOST_SHOWN) > 0:
            lines.append(f"  skipped cells in {count(more, 'more row')}; --json lists them")
        return lines


def printable(lines: list[str]) -> str:
    """A title and indented lines. A label must not be able to send control codes to a terminal."""
    return "\n  ".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def count(number: int, one: str, many: str | None = None) -> str:
    return f"{number} {one if number == 1 else many or one + 's'}"


def leftovers(grid: Grid, frame: Frame) -> list[Row]:
    """Each row that has cells which are neither values nor labels, with only those cells."""
    kinds = {row.number: bytearray(row.kinds, "ascii") for row in grid.rows}
    used = itertools.chain(((p.row, p.sources) for p in frame.placements), frame.label_cells)
    for row, columns in used:
        own = kinds[row.number]
        if isinstance(columns, range):
            own[columns.start : columns.stop] = BLANK.encode() * len(
                own[columns.start : columns.stop]
            )
        else:
            for column in columns:
                own[column : column + 1] = BLANK.encode() * (column < len(own))
    return [
        Row(row.number, [row.cell(c) if kind != BLANK else "" for c, kind in enumerate(left)])
        for row in grid.rows
        if (left := kinds[row.number].decode().rstrip(BLANK))
    ]


def describe(
    name: str,
    values: np.ndarray,
    labels: str,
    layout: str,
    marks: int = 0,
    skipped: tuple[Skipped, ...] = (),
) -> Reading:
    missing, n = np.isnan(values), len(values)
    triangle, unknown = None, 0
    if missing.any():
        pairs = n * (n - 1) // 2
        above, below = (np.count_nonzero(np.triu(m, 1)) == pairs for m in (missing, missing.T))
        triangle = None if above == below else "lower" if above else "upper"
        unknown = int(np.count_nonzero(np.triu(missing & missing.T, 1)))
    return Reading(
        name, layout, n, labels, triangle, unknown, not missing.diagonal().all(), marks, skipped
    )


def account(grid: Grid, frame: Frame, values: np.ndarray, left: list[Row]) -> Reading:
    skipped = []
    for row in left:
        text = " ".join(filter(None, row.cells))
        text = text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
        first, _, last = grid.span([row], row.start, row.extent - 1).partition(":")
        skipped.append(Skipped(first if first == last else f"{first}:{last}", text))
    marks = sum(
        cells.has_mark(p.row.head[c])
        for p in frame.placements
        for c in p.sources[: len(p.row.head)]
        if c < len(p.row.head)
    )
    labels = f"labels from {frame.labels_from}" if frame.labels else "no labels"
    return describe(grid.name, values, labels, frame.layout, marks, tuple(skipped))
