"""The repair to the nearest matrix that is truly definite, with its unknown entries filled in."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from sqp_jax._core.checks import Checks
from sqp_jax._core.solution import Solution, Status
from sqp_jax._matrices.completion import complete_within
from sqp_jax._matrices.nearest import nearest_correlation, nearest_matrix
from sqp_jax._programmes.constraints import LinearConstraint
from sqp_jax._tables.repair.task import CONFLICT, UNFINISHED, Outcome, Task, lowest

# Calls the solver for a `Task`. Small matrices are padded, to share compiled programmes.

# Matrices up to the last of these sizes are padded to the next one. At such sizes, compiling for a
# new shape takes far longer than the larger solve.
_SIZES = (8, 20, 48)


def _padded(matrix: np.ndarray, diagonal: Any, elsewhere: Any, size: int) -> np.ndarray:
    """The array with extra variables, which are uncorrelated and so change nothing."""
    whole = np.where(np.eye(size, dtype=bool), diagonal, elsewhere).astype(matrix.dtype)
    whole[: len(matrix), : len(matrix)] = matrix
    return whole


def _size(n: int) -> int:
    return next((size for size in _SIZES if size >= n), n)


def solve_nearest(
    task: Task, floor: float, options: dict[str, Any], warm: Solution | None = None
) -> Solution:
    """The nearest matrix with no eigenvalue below `floor`. Its arrays are padded."""
    size = len(task.target) if options.get("init") is not None else _size(len(task.target))
    weights, arguments = task.weights, dict(options)
    if warm is not None:
        arguments["init"] = warm
    if task.unknown.any():
        weights = np.where(task.unknown, 0.0, 1.0 if weights is None else weights)
    if weights is not None:
        typical = np.median(weights[weights > 0]) if weights.any() else 1
        arguments["weights"] = _padded(weights, typical, typical, size)
    if task.ties:
        arguments["constraints"] = _as_constraint(task)
    target, fixed = _padded(task.target, 1, 0, size), _padded(task.fixed, False, False, size)
    lower, upper = (
        _padded(b, end, end, size) for b, end in ((task.lower, -np.inf), (task.upper, np.inf))
    )
    if not task.unit_diagonal:
        lower, upper = np.where(fixed, target, lower), np.where(fixed, target, upper)
        return nearest_matrix(target, floor=floor, lower=lower, upper=upper, **arguments)
    # With no constraints at all the solver has a faster form.
    if fixed.any() or np.isfinite(lower).any() or np.isfinite(upper).any():
        arguments |= {"fixed": fixed, "lower": lower, "upper": upper}
    return nearest_correlation(target, min_eigenvalue=min(floor, 1), **arguments)


def _solve_completion(lower: np.ndarray, upper: np.ndarray, options: dict[str, Any]) -> Solution:
    """The matrix of largest determinant within the bounds. Its arrays are padded."""
    lower, upper = (_padded(bound, 1, 0, _size(len(bound))) for bound in (lower, upper))
    return complete_within(Checks(), lower, upper, options)


def _as_constraint(task: Task) -> LinearConstraint:
    rows, columns = (np.concatenate(parts) for parts in zip(*task.ties, strict=True))
    groups = np.repeat(np.arange(len(task.ties)), [len(group[0]) for group in task.ties])
    shapes = np.concatenate(
        [(v := 1 / task.scale[group]) / np.linalg.norm(v) for group in task.ties]
    )
    return LinearConstraint(jax.tree_util.Partial(_spread, rows, columns, groups, shapes), 0.0, 0.0)


def _spread(rows: Array, columns: Array, groups: Array, shapes: Array, X: Array) -> Array:
    """Each tied entry's difference from its group's common value. The ties hold if these are 0."""
    entries = jnp.asarray(X)[rows, columns]
    return entries - shapes * jax.ops.segment_sum(shapes * entries, groups, len(groups))[groups]


# Finds a matrix whose eigenvalues are truly above the floor.
#
# The solver meets the floor only to its tolerance, so it is given a floor that is a little higher.
# The difference is the *margin*.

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


# Unknown entries, filled by the completion of largest determinant.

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
        solution = _solve_completion(lower - shift * identity, upper - shift * identity, options)
        X = np.where(unknown, np.asarray(solution.x)[:n, :n], values)
        if solution.converged and lowest(X) >= (shift if shift < 0 else task.floor):
            return Outcome(Status.CONVERGED, X, np.asarray(solution.history))
        if solution.status == Status.INFEASIBLE and task.least != 0:
            break
    return None
