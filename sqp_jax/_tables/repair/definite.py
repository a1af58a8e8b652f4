"""Finds a matrix whose eigenvalues are truly above the floor.

The solver meets the floor only to its tolerance, so it is given a floor that is a little higher.
The difference is the *margin*.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from sqp_jax._core.solution import Solution, Status
from sqp_jax._tables.repair.solving import solve_nearest
from sqp_jax._tables.repair.task import CONFLICT, UNFINISHED, Outcome, Task, lowest

# A tight solve keeps the margin small. If it is slow, the usual tolerance is used instead.
TIGHT = {"tol": 1e-8, "max_iterations": 2000}
_USUAL = {"tol": 1e-6}
# The first margin is this many times `tol`. If that is too little, it is doubled up to this often.
MARGIN, _MAX_MARGINS = 10, 6
# Eigenvalues of a correlation matrix that differ by less than this count as equal.
_ROUNDING = 1e-12
_SINGULAR = "only a singular matrix was found within the constraints; min_eigenvalue=0 takes it"


def find_definite(task: Task, options: dict[str, Any]) -> Outcome:
    """Solve with a floor a little too high, until the answer clears the true floor."""
    chosen = {name: options[name] for name in TIGHT if options.get(name) is not None}
    effort = {"tol": TIGHT["tol"]} | chosen if chosen else TIGHT

    def solve(floor: float, warm: Solution | None = None) -> Solution:
        nonlocal effort
        solution = solve_nearest(task, floor, options | effort, warm)
        if effort is TIGHT and solution.status == Status.MAX_ITERATIONS:
            effort = _USUAL
            return solve(floor, solution)
        return solution

    room, blame = _room(task)
    if task.least is not None and -_ROUNDING <= room < task.least - _ROUNDING:
        return Outcome(Status.INFEASIBLE, failure=CONFLICT, blame=blame)
    if room <= task.floor:
        return _without_margin(task, solve(task.least or 0), blame)
    margin = min(MARGIN * effort["tol"], (room - task.floor) / 2)
    solution = solve(task.floor + margin)
    history = None if solution.history is None else np.asarray(solution.history)
    for _ in range(_MAX_MARGINS):
        if not solution.converged:
            break
        X = _matrix(task, solution)
        if (shortfall := task.floor - lowest(X)) <= 0:
            return Outcome(Status.CONVERGED, X, history)
        margin = 2 * (margin + shortfall)
        solution = solve(task.floor + margin, solution)
    # The margin may be what cannot be met, so ask again for no more than the user did.
    outcome = _without_margin(task, solve(task.least or 0), _blame(task, solution))
    return dataclasses.replace(outcome, history=history)


def _matrix(task: Task, solution: Solution) -> np.ndarray:
    n = len(task.target)
    return task.tied(np.asarray(solution.x)[:n, :n])


def _room(task: Task) -> tuple[float, np.ndarray]:
    """An upper bound on the smallest eigenvalue, and a mask of the entries that impose it.

    It comes from single constrained entries, and from blocks in which every entry is fixed.
    """
    n = len(task.target)
    if not task.unit_diagonal:
        return np.inf, np.zeros((n, n))
    forced = np.where(task.fixed, np.abs(task.target), np.maximum(task.lower, -task.upper))
    rooms = 1 - np.maximum(forced, 0)
    groups = connected_components(task.fixed, directed=False)[1]
    for group in np.flatnonzero(np.bincount(groups) > 2):
        block = np.ix_(groups == group, groups == group)
        if (task.fixed[block] | np.eye(len(block[0]), dtype=bool)).all():
            least = lowest(task.target[block])
            if least < rooms[block].min() - _ROUNDING:
                rooms[block] = least
    room = float(rooms.min(initial=1))
    return room, 1.0 * (rooms <= room + _ROUNDING)


def _blame(task: Task, solution: Solution) -> np.ndarray:
    """Each entry's part in a conflict, from the certificate or else from the multiplier."""
    point = solution.certificate if solution.status == Status.INFEASIBLE else solution
    n, cones = len(task.target), point.multiplier[0] if task.ties else point.multiplier
    return np.abs(np.asarray(cones)[0, :n, :n])


def _without_margin(task: Task, plain: Solution, blame: np.ndarray) -> Outcome:
    """The outcome of a solve at the user's own floor, when no margin could be met."""
    if plain.status == Status.INFEASIBLE:
        return Outcome(Status.INFEASIBLE, failure=CONFLICT, blame=_blame(task, plain))
    if not plain.converged:
        return Outcome(Status(int(plain.status)), failure=UNFINISHED)
    if task.least is None:
        return Outcome(Status.INFEASIBLE, failure=_SINGULAR, blame=blame)
    return Outcome(Status.CONVERGED, _matrix(task, plain))
