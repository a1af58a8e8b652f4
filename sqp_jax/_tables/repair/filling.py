"""Unknown entries, filled by the completion of largest determinant."""

import dataclasses
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._tables.repair.definite import find_definite
from sqp_jax._tables.repair.solving import solve_completion
from sqp_jax._tables.repair.task import Outcome, Task, lowest

# If the known entries allow only singular matrices, the diagonal is raised by this for the
# completion. The result is then close to the limit of definite completions.
_LIFT = 1e-8
_EDGE = (
    "the filled entries are valid, but are not those of largest determinant, which were not found"
)


def fill(task: Task, options: dict[str, Any]) -> Outcome:
    """Keep the known entries if they have a valid completion, or else move them first."""
    settings = {"progress": options.get("progress", False), "history": True}
    known = task.replace(ties=tuple(g for g in task.ties if not task.unknown[g].all()))
    if (
        not task.outside.any()
        and not known.untied
        and (found := _complete(task, task.target, task.unknown, settings))
    ):
        return found
    nearest = find_definite(task, options)
    if nearest.matrix is None:
        return nearest
    # An unknown entry that is tied to a known one is known now.
    unknown = task.unknown.copy()
    for group in known.ties:
        unknown[group] = unknown[group[::-1]] = False
    found = _complete(task, nearest.matrix, unknown, settings) if unknown.any() else nearest
    if found is None:
        return dataclasses.replace(nearest, notes=(_EDGE,))
    return dataclasses.replace(found, history=nearest.history)


def _complete(
    task: Task, values: np.ndarray, unknown: np.ndarray, options: dict[str, Any]
) -> Outcome | None:
    found = _largest(task, values, unknown, options)
    tied = [group for group in task.ties if unknown[group].all()]
    if found is None or found.matrix is None or not tied:
        return found
    # Unknown entries that must be equal take the mean of their completions.
    values, unknown = task.tied(found.matrix), unknown.copy()
    for group in tied:
        unknown[group] = unknown[group[::-1]] = False
    return _largest(task, values, unknown, options)


def _largest(
    task: Task, values: np.ndarray, unknown: np.ndarray, options: dict[str, Any]
) -> Outcome | None:
    """The completion of largest determinant.

    If its smallest eigenvalue is below the floor, the matrix less that floor is completed instead.
    """
    identity, n = np.eye(len(values)), len(values)
    lower, upper = (np.where(unknown, bound, values) for bound in (task.lower, task.upper))
    for shift in (0, task.floor, *[-_LIFT] * (task.least == 0)):
        if np.diagonal(values).min() <= shift:
            continue
        solution = solve_completion(lower - shift * identity, upper - shift * identity, options)
        X = np.where(unknown, np.asarray(solution.x)[:n, :n], values)
        if solution.converged and lowest(X) >= (shift if shift < 0 else task.floor):
            return Outcome(Status.CONVERGED, X, np.asarray(solution.history))
        if solution.status == Status.INFEASIBLE and task.least != 0:
            break
    return None
