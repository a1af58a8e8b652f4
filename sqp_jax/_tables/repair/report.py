"""What a repair did, for people and for programs."""

import html
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._core.text import count
from sqp_jax._tables.account import Reading, printable
from sqp_jax._tables.repair.plots import Evidence, plot_repair

_MAX_LISTED = 10
_DIGITS = 6


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The result of `repair_correlation` or `repair_covariance`.

    Attributes:
        matrix: the valid matrix, of the same kind as the input, or None if there is none.
        status: a `Status`.
        problems: what was wrong with the input, in sentences. It is empty for valid input.
        distance: the Frobenius norm of the change in the known entries.
        min_eigenvalue_before: the smallest eigenvalue of the given correlations, or NaN if some
            entries were unknown.
        min_eigenvalue_after: the smallest eigenvalue of the repaired correlations.
        moved: the five entries that moved most, as (row, column, before, after).
        conflicts: the entries whose constraints cannot all hold, as (row, column).
        zero_variance: the variables that keep a zero row.
        filled: the entries that were unknown, as (row, column, value).
        notes: what else is worth knowing, in sentences.
        applied: how many entries were fixed, bounded, weighted and tied.
        alpha: after shrinking, the share of the target. Otherwise it is NaN.
        nearest_distance: after shrinking a matrix of up to 500 variables, the distance of the
            nearest valid matrix, with no limit on its condition number. Otherwise it is NaN.
        loadings: with `rank` or `factors`, L, with a row for each variable. Off the diagonal,
            `matrix` is `L @ L.T`. Otherwise it is None.
        is_global: with those, whether it is proved that no such matrix is nearer.
    """

    matrix: Any
    status: Status
    problems: tuple[str, ...]
    distance: float
    min_eigenvalue_before: float
    min_eigenvalue_after: float
    moved: tuple[tuple[Hashable, Hashable, float, float], ...]
    conflicts: tuple[tuple[Hashable, Hashable], ...]
    zero_variance: tuple[Hashable, ...]
    _failure: str
    _evidence: Evidence
    filled: tuple[tuple[Hashable, Hashable, float], ...] = ()
    notes: tuple[str, ...] = ()
    applied: dict[str, int] = field(default_factory=dict)
    # How the files of constraints, and that of a target, were read.
    _sources: tuple[Reading, ...] = ()
    alpha: float = math.nan
    nearest_distance: float = math.nan
    loadings: Any = None
    is_global: bool | None = None
    # What shrinking moved towards, in words.
    _target: str = "the identity"

    @property
    def converged(self) -> bool:
        """Whether `matrix` holds a valid matrix."""
        return self.status == Status.CONVERGED

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The labels of `matrix`'s columns, if the input had any. A SciPy matrix has none."""
        return self._evidence.table.labels

    def plot(self) -> Any:
        """A Matplotlib figure: before, after and the change, the spectra, and the convergence."""
        return plot_repair(self._evidence)

    def _summary(self) -> tuple[str, list[str]]:
        n, reading = len(self._evidence.table.values), self._evidence.table.reading
        lines = reading.lines() if reading else []
        lines += [line for source in self._sources for line in source.lines(silent=True)]
        if reached := [(number, kind) for kind, number in self.applied.items() if number]:
            words = [count(reached[0][0], "entry", "entries") + " " + reached[0][1]]
            lines.append(
                "Applied: " + ", ".join(words + [f"{k} {kind}" for k, kind in reached[1:]])
            )
        lines += [f"Found: {problem}" for problem in self.problems]
        lines += [f"Note: {note}" for note in self.notes]
        if not self.converged:
            if self.conflicts:
                pairs = ", ".join(f"({a}, {b})" for a, b in self.conflicts[:_MAX_LISTED])
                more = len(self.conflicts) - _MAX_LISTED
                lines.append(f"Entries involved: {pairs}" + f", and {more} more" * (more > 0))
            return f"Not repaired ({self.status.name}): {self._failure}", lines
        before, after = self.min_eigenvalue_before, self.min_eigenvalue_after
        if not self.problems:
            return f"The {n} x {n} matrix is valid", [*lines, f"Smallest eigenvalue: {after:.4g}"]
        if not math.isnan(self.alpha):
            lines.append(f"Shrunk towards {self._target} by alpha = {self.alpha:.6g}")
        lines.append(f"Distance moved: {self.distance:.6g}")
        if not math.isnan(self.nearest_distance):
            lines[-1] += f", where the nearest valid matrix is at {self.nearest_distance:.6g}"
        lines.append(
            "Smallest eigenvalue: "
            + f"{before:.4g} before, " * (not np.isnan(before))
            + f"{after:.4g} after"
        )
        return f"Repaired the {n} x {n} matrix", lines

    def _tables(self) -> list[tuple[str, list[list[str]]]]:
        """The titles and cells of the lists of entries that moved, and that were filled."""
        moved = [(a, b, old, new, new - old) for a, b, old, new in self.moved]
        more = len(self.filled) - _MAX_LISTED
        tables = [
            ("Moved most", ["before", "after", "change"], moved),
            (
                "Filled in" + f" (and {more} more)" * (more > 0),
                ["value"],
                self.filled[:_MAX_LISTED],
            ),
        ]
        return [
            (title, [["row", "column", *heads], *_spelled(rows)])
            for title, heads, rows in tables
            if rows
        ]

    def __repr__(self) -> str:
        title, lines = self._summary()
        for caption, cells in self._tables():
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines.append(f"{caption}:")
            for row in cells:
                pairs = enumerate(zip(row, widths, strict=True))
                lines.append(
                    "  " + "  ".join(c.ljust(w) if k < 2 else c.rjust(w) for k, (c, w) in pairs)
                )
        return printable([title, *lines])

    def _repr_html_(self) -> str:
        def text(words: str) -> str:
            # Notebooks typeset what stands between two dollar signs in one element.
            return html.escape(words).replace("$", "<span>$</span>")

        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

        title, lines = self._summary()
        items = "".join(f"<li>{text(line)}</li>" for line in lines)
        tables = "".join(
            f"<table><caption>{caption}</caption>{row(cells[0], 'th')}"
            + "".join(row(line, "td") for line in cells[1:])
            + "</table>"
            for caption, cells in self._tables()
        )
        body = f"<b>{text(title)}</b><ul>{items}</ul>{tables}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _spelled(rows: Any) -> list[list[str]]:
    """Two labels and some numbers a row, with one count of decimals so that the points align."""
    top = max(abs(number) for row in rows for number in row[2:]) or 1.0
    least = min(abs(row[-1]) or top for row in rows)
    decimals = max(_DIGITS - 2 - math.floor(math.log10(top)), 1 - math.floor(math.log10(least)), 0)
    form = f"z.{decimals}f" if decimals <= 2 * _DIGITS and top < 10**9 else f".{_DIGITS - 1}e"
    return [
        [str(a), str(b), *(format(number, form) for number in numbers)] for a, b, *numbers in rows
    ]
