"""Finds a matrix that is still valid after it is rounded to a number of decimals.

A *step* is one unit in the last decimal. Rounding moves each eigenvalue by up to (n - 1) / 2 steps,
but usually by far less. So the eigenvalue floor is raised little by little until the rounded matrix
is valid. Its entries are then moved back towards the target, one step at a time.
"""

import dataclasses
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._tables.repair.nearest import solve_nearest
from sqp_jax._tables.repair.task import DEFINITE, Outcome, Task, lowest

# The floor is first raised by this share of a step, and then grows by this factor. Faster growth
# would overshoot, and move the matrix further than it must.
_FIRST_FLOOR, _GROWTH = 0.05, 1.25
# The most single moves that are tried. Each costs a decomposition.
_MAX_TRIALS = 4000
# Single moves are tried only up to this order. In a larger matrix one entry hardly matters.
_LARGEST_WALKED = 60
# A number within this share of a step from the grid counts as on it.
_SLACK = 1e-9


class _Grid:
    """The matrices whose entries are whole numbers of steps."""

    def __init__(self, task: Task, decimals: int) -> None:
        self.task, self.step = task, 10.0**-decimals / task.scale
        self.target = task.target / self.step
        held = task.fixed | np.eye(len(task.target), dtype=bool) * task.unit_diagonal
        slack = _SLACK + 4 * np.finfo(float).eps * np.abs(self.target)
        self.lower = np.ceil(np.where(held, self.target, task.lower / self.step) - slack)
        self.upper = np.floor(np.where(held, self.target, task.upper / self.step) + slack)

    def nearest(self, X: np.ndarray) -> np.ndarray:
        steps = np.round(X / self.step)
        for group in self.task.ties:
            common = np.clip(steps[group][0], self.lower[group].max(), self.upper[group].min())
            steps[group] = steps[group[::-1]] = common
        return np.clip(steps, self.lower, self.upper)

    def shortfall(self, steps: np.ndarray) -> float:
        floor = -len(steps) * np.finfo(float).eps if self.task.least == 0 else self.task.floor
        return floor - lowest(steps * self.step)

    def moves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sets of entries that may move together."""
        free = np.triu(self.lower < self.upper)
        groups = [group for group in self.task.ties if free[group].all()]
        for group in self.task.ties:
            free[group] = False
        return groups + [(np.array([i]), np.array([j])) for i, j in np.argwhere(free)]

    def moved(self, steps: np.ndarray, group: Any, change: float) -> np.ndarray | None:
        trial = steps.copy()
        trial[group] = trial[group[::-1]] = steps[group] + change
        return trial if ((self.lower <= trial) & (trial <= self.upper))[group].all() else None


def round_validly(task: Task, exact: Outcome, decimals: int, options: dict[str, Any]) -> Outcome:
    """A valid matrix on the grid, near the target, given the `exact` one that is not on it."""
    assert exact.matrix is not None
    # Filled entries are now to be kept like the others.
    task = task.replace(
        target=np.where(task.unknown, exact.matrix, task.target),
        unknown=np.zeros_like(task.unknown),
    )
    grid, words = _Grid(task, decimals), f"with {decimals} decimal{'s' * (decimals != 1)}"
    if (empty := grid.lower > grid.upper).any():
        return Outcome(
            Status.INFEASIBLE,
            failure=f"no number {words} meets some fixed entries or bounds",
            blame=1.0 * empty,
        )
    steps = _climb(grid, _raise_floor(grid, grid.nearest(exact.matrix), options))
    if grid.shortfall(steps) > 0:
        advice = f"no valid matrix {words} was found within the constraints; ask for more decimals"
        return Outcome(Status.INFEASIBLE, failure=advice, blame=np.ones_like(steps))
    return dataclasses.replace(exact, matrix=_walk_back(grid, steps) * grid.step)


def _raise_floor(grid: _Grid, steps: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """The first valid rounding as the floor rises, or else the one that came closest."""
    task, free = grid.task, ~grid.task.fixed & (grid.lower < grid.upper)
    bounds = {
        k: np.where(np.isfinite(getattr(task, k)), getattr(grid, k) * grid.step, getattr(task, k))
        for k in ("lower", "upper")
    }
    task = task.replace(
        **{k: np.where(task.fixed, getattr(task, k), bound) for k, bound in bounds.items()}
    )
    raised, warm = _FIRST_FLOOR * max(grid.step[free].min(initial=np.inf), DEFINITE), None
    top = 1 if task.unit_diagonal else len(steps) * grid.step.max() + task.floor
    while grid.shortfall(steps) > 0 and free.any() and raised < _GROWTH * top:
        solution = solve_nearest(
            task, min(task.floor + raised, top), options | {"history": True}, warm
        )
        if not solution.converged:
            break
        trial = grid.nearest(np.asarray(solution.x)[: len(steps), : len(steps)])
        steps, raised, warm = min(steps, trial, key=grid.shortfall), _GROWTH * raised, solution
    return steps


def _climb(grid: _Grid, steps: np.ndarray) -> np.ndarray:
    """Raise the smallest eigenvalue by single moves, if constraints stop the floor from rising."""
    trials = _MAX_TRIALS if len(steps) <= _LARGEST_WALKED else 0
    while (shortfall := grid.shortfall(steps)) > 0 and trials > 0:
        options = [
            t
            for g in grid.moves()
            for change in (-1, 1)
            if (t := grid.moved(steps, g, change)) is not None
        ]
        best, trials = min(options, key=grid.shortfall, default=steps), trials - len(options)
        if grid.shortfall(best) >= shortfall:
            break
        steps = best
    return steps


def _walk_back(grid: _Grid, steps: np.ndarray) -> np.ndarray:
    """Take each single step towards the target that leaves the matrix valid, the best first."""
    weights = (1 if grid.task.weights is None else grid.task.weights**2) * grid.step**2
    trials, moves, improved = _MAX_TRIALS * (len(steps) <= _LARGEST_WALKED), grid.moves(), True
    while improved and trials > 0:
        pull, improved = weights * (grid.target - steps), False
        gains = [abs(pull[group].sum()) - weights[group].sum() / 2 for group in moves]
        for k in np.argsort(gains)[::-1][: min(trials, np.count_nonzero(np.greater(gains, 0)))]:
            trial, trials = grid.moved(steps, moves[k], np.sign(pull[moves[k]].sum())), trials - 1
            if trial is not None and grid.shortfall(trial) <= 0:
                steps, improved = trial, True
    return steps
