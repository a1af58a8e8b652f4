"""From the outcome of a repair to its report, in the user's units and labels."""

import dataclasses
from typing import Any

import numpy as np

from sqp_jax._tables.repair.diagnosis import Diagnosis
from sqp_jax._tables.repair.plots import Evidence
from sqp_jax._tables.repair.report import Report
from sqp_jax._tables.repair.request import applied
from sqp_jax._tables.repair.task import Outcome, Task
from sqp_jax._tables.table import like_input, loadings_like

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
