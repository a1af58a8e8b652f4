"""What a repair did, for people and for programs."""

import dataclasses
import html
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._core.text import count
from sqp_jax._tables.account import Reading, printable
from sqp_jax._tables.repair.diagnosis import Diagnosis
from sqp_jax._tables.repair.plots import Evidence, plot_repair
from sqp_jax._tables.repair.request import applied
from sqp_jax._tables.repair.task import Outcome, Task
from sqp_jax._tables.table import like_input, loadings_like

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


# From the outcome of a repair to its report, in the user's units and labels.

MAX_MOVED = 5
# A change is not listed if it is below the first share of its variables' scale, or the second share
# of the largest change. It would only be the solver's tolerance.
_NEGLIGIBLE, _DWARFED = 1e-9, 1e-5
# An entry is named in a conflict if its part is at least this share of the largest.
_BLAMED = 1e-2


def make_report(
    original: Any,
    found: Diagnosis,
    task: Task,
    outcome: Outcome,
    decimals: int | None,
) -> Report:
    X, problems = outcome.matrix, list(found.problems)
    if found.zero_variance:
        problems.append("zero variance, so a zero row: " + ", ".join(map(str, found.zero_variance)))
    unchanged = X is not None and found.spectrum is not None and np.array_equal(X, found.scaled)
    spectrum = None if X is None else found.spectrum if unchanged else np.linalg.eigvalsh(X)
    report = Report(
        matrix=None,
        status=outcome.status,
        problems=tuple(problems),
        distance=np.nan,
        min_eigenvalue_before=found.lowest,
        min_eigenvalue_after=np.nan,
        moved=(),
        conflicts=_conflicts(found, task, outcome.blame),
        zero_variance=found.zero_variance,
        _failure=outcome.failure,
        _evidence=_evidence(found, outcome, spectrum),
        notes=(
            *(note for note in found.notes if unchanged or "nearly singular" not in note),
            *outcome.notes,
        ),
        applied=applied(task),
        alpha=outcome.alpha,
        is_global=outcome.is_global,
    )
    if X is None or spectrum is None:
        return report
    lowest = float(spectrum.min(initial=1 if found.unit_diagonal else np.inf))
    values = _in_own_units(found, task, X, decimals)
    if decimals is not None and not problems and np.nan_to_num(values - found.values).any():
        problems.append(f"entries with more than {decimals} decimals")
    report = dataclasses.replace(
        report,
        matrix=like_input(original, found.table, values),
        problems=tuple(problems),
        min_eigenvalue_after=found.eigenvalue_unit * lowest,
    )
    if outcome.nearest is not None:
        nearest = _with_changes(report, found, _in_own_units(found, task, outcome.nearest, None))
        report = dataclasses.replace(report, nearest_distance=nearest.distance)
    if outcome.loadings is not None:
        loadings = np.zeros((len(values), outcome.loadings.shape[1]))
        loadings[found.live] = np.sqrt(found.variances[found.live, None]) * outcome.loadings
        report = dataclasses.replace(report, loadings=loadings_like(report.matrix, loadings))
    return _with_changes(report, found, values)


def _evidence(found: Diagnosis, outcome: Outcome, spectrum: np.ndarray | None) -> Evidence:
    """What the plot shows. `spectrum` is that of the repaired matrix."""
    table, X = found.table, outcome.matrix
    unit = found.eigenvalue_unit
    return Evidence(
        table=table,
        kind="Correlations" if found.unit_diagonal else "Covariances",
        before=unit * found.embed(np.where(found.unknown, np.nan, found.scaled)),
        after=None if X is None else unit * found.embed(X),
        spectra=(
            None if found.spectrum is None else unit * found.spectrum,
            None if spectrum is None else unit * spectrum,
        ),
        history=outcome.history,
        caption=outcome.caption if np.isnan(outcome.alpha) else f"Shrunk by {outcome.alpha:.4g}",
    )


def _with_changes(report: Report, found: Diagnosis, values: np.ndarray) -> Report:
    table, change = found.table, np.nan_to_num(values - found.values)
    top = np.abs(change).max() or 1.0
    listed = is_listed(np.abs(change), found.embed(found.scale))
    return dataclasses.replace(
        report,
        distance=float(top * np.linalg.norm(change / top)),
        moved=tuple(
            (table.label(i), table.label(j), float(found.values[i, j]), float(values[i, j]))
            for i, j in _largest(np.triu(np.abs(change) * listed), MAX_MOVED)
        ),
        filled=tuple(
            (table.label(i), table.label(j), float(values[i, j]))
            for i, j in np.argwhere(np.triu(found.embed(found.unknown))).tolist()
        ),
    )


def is_listed(change: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.asarray(change > np.maximum(_NEGLIGIBLE * scale, _DWARFED * change.max()))


def _in_own_units(found: Diagnosis, task: Task, X: np.ndarray, decimals: int | None) -> np.ndarray:
    # An entry that did not move keeps exactly the value that it was given.
    kept = ((found.scaled == X) | task.fixed) & ~found.unknown
    inner = np.where(kept, found.values[found.block], X * found.scale)
    for group in task.ties:
        inner[group] = inner[group[::-1]] = inner[group][task.fixed[group].argmax()]
    values = found.embed(inner)
    if found.unit_diagonal:
        np.fill_diagonal(values, found.variances)
    return values if decimals is None else values.round(decimals) + 0.0


def _conflicts(found: Diagnosis, task: Task, blame: np.ndarray | None) -> tuple[Any, ...]:
    if blame is None:
        return ()
    held = task.fixed | np.isfinite(task.lower) | np.isfinite(task.upper)
    for group in task.ties:
        held[group] = True
    blame = found.embed(np.triu(blame * held, int(found.unit_diagonal)))
    pairs = _largest(blame * (blame > _BLAMED * blame.max()), blame.size)
    return tuple((found.table.label(i), found.table.label(j)) for i, j in pairs)


def _largest(sizes: np.ndarray, count: int) -> list[tuple[int, int]]:
    return [divmod(int(k), len(sizes)) for k in largest_places(sizes.ravel(), count)]


def largest_places(flat: np.ndarray, count: int) -> np.ndarray:
    """The places of up to `count` of the largest positive entries, the largest first."""
    places = np.flatnonzero(flat)
    if count < len(places):
        places = places[np.argpartition(-flat[places], count - 1)[:count]]
    return np.asarray(places[np.lexsort((places, -flat[places]))])
