"""Calls the solver for a `Task`. Small matrices are padded, to share compiled programmes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks
from sqp_jax._core.solution import Solution
from sqp_jax._matrices.completion import complete_within
from sqp_jax._matrices.nearest import nearest_correlation, nearest_matrix
from sqp_jax._programmes.constraints import LinearConstraint
from sqp_jax._tables.repair.task import Task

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


def solve_completion(lower: np.ndarray, upper: np.ndarray, options: dict[str, Any]) -> Solution:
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
