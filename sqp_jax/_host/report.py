"""What a repair did, for people and for programs."""

import html
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._host.labelled import Table


@dataclass(frozen=True)
class Evidence:
    """The correlations before and after, their spectra, and the solve's residuals, for plots."""

    table: Table
    before: np.ndarray
    after: np.ndarray | None
    spectra: tuple[np.ndarray, np.ndarray | None]
    history: np.ndarray | None


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The result of `repair_correlation` or `repair_covariance`.

    Attributes:
        matrix: the valid matrix, of the same kind as the input, or None if there is none.
        status: a `Status`.
        problems: what was wrong with the input, in sentences. It is empty for valid input.
        distance: the Frobenius norm of the change in the known entries.
        min_eigenvalue_before, min_eigenvalue_after: of the correlations. Before the repair,
            unknown entries count as 0.
        moved: the entries that moved most, as (row, column, before, after).
        conflicts: the entries whose constraints cannot all hold, as (row, column).
        zero_variance: the variables that keep a zero row.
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

    @property
    def converged(self) -> bool:
        """Whether `matrix` holds a valid matrix."""
        return self.status == Status.CONVERGED

    def plot(self) -> Any:
        """A Matplotlib figure: before, after and the change, the spectra, and the convergence."""
        from sqp_jax._host.plots import plot_repair

        return plot_repair(self._evidence)

    def _summary(self) -> tuple[str, list[str]]:
        n = len(self._evidence.table.values)
        lines = [f"Found: {problem}" for problem in self.problems]
        if not self.converged:
            if self.conflicts:
                more = f", and {len(self.conflicts) - 10} more" if len(self.conflicts) > 10 else ""
                pairs = ", ".join(f"({a}, {b})" for a, b in self.conflicts[:10])
                lines.append(f"Entries involved: {pairs}{more}")
            return f"Not repaired ({self.status.name}): {self._failure}", lines
        if not self.problems:
            return f"The {n} x {n} matrix is valid", [
                f"Smallest eigenvalue: {self.min_eigenvalue_after:.4g}"
            ]
        lines.append(f"Distance moved: {self.distance:.6g}")
        lines.append(
            f"Smallest eigenvalue: {self.min_eigenvalue_before:.4g} before, "
            f"{self.min_eigenvalue_after:.4g} after"
        )
        return f"Repaired the {n} x {n} matrix", lines

    def _cells(self) -> list[list[str]]:
        rows = [
            [str(a), str(b), f"{old:.6g}", f"{new:.6g}", f"{new - old:+.3g}"]
            for a, b, old, new in self.moved
        ]
        return [["row", "column", "before", "after", "change"], *rows] if rows else []

    def __repr__(self) -> str:
        title, lines = self._summary()
        if cells := self._cells():
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines.append("Moved most:")
            for row in cells:
                padded = [
                    c.ljust(w) if k < 2 else c.rjust(w)
                    for k, (c, w) in enumerate(zip(row, widths, strict=True))
                ]
                lines.append("  " + "  ".join(padded))
        # A label must not be able to send control codes to a terminal.
        return "\n  ".join(
            "".join(c if c.isprintable() else " " for c in line) for line in (title, *lines)
        )

    def _repr_html_(self) -> str:
        def text(words: str) -> str:
            # Notebooks typeset what stands between two dollar signs in one element.
            return html.escape(words).replace("$", "<span>$</span>")

        title, lines = self._summary()
        items = "".join(f"<li>{text(line)}</li>" for line in lines)
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in row) + "</tr>"
            for k, row in enumerate(self._cells())
            for tag in ["td" if k else "th"]
        )
        table = f"<table><caption>Moved most</caption>{rows}</table>" if rows else ""
        body = f"<b>{text(title)}</b><ul>{items}</ul>{table}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
