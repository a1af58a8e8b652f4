"""A repair that moves all free entries towards a target by one share, alpha."""

import dataclasses
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._linalg import rounding
from sqp_jax._matrices.shrinking import shrink_correlation
from sqp_jax._tables.repair.nearest import fill, find_definite
from sqp_jax._tables.repair.task import DEFINITE, Outcome, Task, lowest

# Up to this order, the nearest matrix is found too. That adds a few seconds at most.
_LARGEST_COMPARED = 500
# If rounding makes the matrix invalid, alpha is raised by this share of a last digit, then by twice
# as much, and so on.
_FIRST_RISE = 0.05
_NO_TARGET = (
    "the fixed entries allow no definite target that clears the floor, so nothing to shrink to"
)
_OUT_OF_REACH = "no share of the target, with any fixed entries, meets the limits on eigenvalues"


def read_condition(value: Any) -> float | None:
    if value is not None and not (np.ndim(value) == 0 and value >= 1):
        raise ValueError(f"max_condition must be a number of at least 1, but is {value!r}")
    return None if value is None else float(value)


def condition_number(spectrum: np.ndarray) -> float:
    low, high = spectrum.min(initial=1), spectrum.max(initial=1)
    return float(high / low) if low > 0 else np.inf


def exceeds(spectrum: np.ndarray, limit: float | None, problems: list[str]) -> bool:
    """Whether a definite matrix's condition number is above the limit. If so, it is reported."""
    condition = condition_number(spectrum)
    if is_above := limit is not None and limit < condition < np.inf:
        problems.append(f"a condition number of {condition:.4g}")
    return is_above


def with_margins(floor: float, condition: float | None, size: float) -> tuple[float, float | None]:
    """Slightly tighter limits, so that the user's own hold when checked in floating point.

    `size` bounds the eigenvalues of the matrices, and so sets the scale of their rounding.
    """
    noise = rounding.of_formula(float) * size
    return min(floor + noise, 1), condition and max(1 / (1 / condition + noise), 1)


def shrink(
    task: Task,
    own: np.ndarray | None,
    condition: float | None,
    decimals: int | None,
    invalid: bool,
    options: dict[str, Any],
) -> Outcome:
    """Shrink towards the user's `own` target, if there is one.

    `invalid` tells whether the matrix breaks the floor or the limit on its condition.
    """
    outcome = Outcome(Status.CONVERGED, task.target, alpha=0.0)
    if not invalid and decimals is None:
        return outcome
    found = _target(task, options) if own is None else _with_fixed_entries(task, own)
    target = found.matrix
    if invalid:
        if target is None:
            return found
        floor, limit = with_margins(task.floor, condition, len(target) * np.abs(task.target).max())
        given = target if task.fixed.any() or own is not None else None
        shrunk = shrink_correlation(task.target, given, min_eigenvalue=floor, max_condition=limit)
        if not shrunk.converged:
            return Outcome(
                Status(int(shrunk.status)), failure=_OUT_OF_REACH, blame=1.0 * task.fixed
            )
        outcome = Outcome(
            Status.CONVERGED, np.asarray(shrunk.x), notes=found.notes, alpha=float(shrunk.alpha)
        )
        if len(target) <= _LARGEST_COMPARED:
            outcome = dataclasses.replace(outcome, nearest=find_definite(task, options).matrix)
    return outcome if decimals is None else _rounded(task, outcome, target, condition, decimals)


def _with_fixed_entries(task: Task, target: np.ndarray) -> Outcome:
    held = np.where(task.fixed, task.target, target)
    if task.fixed.any() and lowest(held) < DEFINITE:
        failure = "with the fixed entries in it, the target is not definite"
        return Outcome(Status.INFEASIBLE, failure=failure, blame=1.0 * (held != target))
    return Outcome(Status.CONVERGED, held)


def _target(task: Task, options: dict[str, Any]) -> Outcome:
    """The identity with the fixed entries or, if that is not valid, their completion."""
    held = task.fixed | np.eye(len(task.target), dtype=bool)
    plain = np.where(held, task.target, 0)
    if not task.fixed.any() or lowest(plain) > task.floor:
        return Outcome(Status.CONVERGED, plain)
    found = fill(task.replace(target=plain, unknown=~held, least=task.least or None), options)
    if found.matrix is None:
        return dataclasses.replace(found, failure=_NO_TARGET) if found.blame is not None else found
    note = "the target is a completion of the fixed entries, as with zeros it would not be valid"
    return dataclasses.replace(found, notes=(note,))


def _rounded(
    task: Task, exact: Outcome, target: np.ndarray | None, condition: float | None, decimals: int
) -> Outcome:
    """Raise alpha until the matrix meets the limits as rounded."""
    step, words = 10.0**-decimals / task.scale, f"with {decimals} decimal{'s' * (decimals != 1)}"
    off_grid = task.fixed & ~np.isclose((task.target / step).round() * step, task.target, 1e-12, 0)
    alpha, rise = exact.alpha, _FIRST_RISE * step.min(initial=1)
    while target is not None and not off_grid.any():
        X = ((task.target + alpha * (target - task.target)) / step).round() * step
        np.fill_diagonal(X, 1)
        spectrum = np.linalg.eigvalsh(X)
        is_conditioned = condition_number(spectrum) <= (condition or np.inf)
        if is_conditioned and spectrum.min(initial=1) >= task.floor:
            return dataclasses.replace(exact, matrix=X, alpha=alpha)
        if alpha == 1:
            break
        alpha, rise = min(exact.alpha + rise, 1), 2 * rise
    failure = f"no valid matrix {words} keeps the fixed entries; ask for more decimals"
    return Outcome(
        Status.INFEASIBLE, failure=failure, blame=1.0 * (off_grid if off_grid.any() else task.fixed)
    )
