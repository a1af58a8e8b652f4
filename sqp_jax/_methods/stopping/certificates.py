"""Proofs that a problem has no solution, from the direction in which its iterates drift."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding, trees
from sqp_jax._base.trees import largest, normalised, positive_or
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._methods.base import verdict
from sqp_jax._methods.stopping.units import Units

_BEYOND_POINT = 1e3  # a proof of infeasibility also covers this many times the iterate
_BASE = 1e-2  # a ray is followed from a point within this share of the distance that it must cover
_FARTHER = 1e4  # the operator is called this far beyond the reach, where x* is lost in the distance
_STEADY = 0.1  # the descent out there must be within this share of the one here


def certify(problem: Problem, units: Units, point: Point, drift: Point) -> tuple[Array, Point]:
    """`INFEASIBLE`, `UNBOUNDED` or `RUNNING`, and a certificate, which is zero for the last."""
    infeasible, y = _infeasible(problem, units, point, drift.multiplier)
    if problem._is_projection:
        return verdict(infeasible, Status.INFEASIBLE), Point(None, jnp.where(infeasible, y, 0))
    unbounded, direction = _unbounded(problem, units, point, drift.x)
    unbounded &= ~infeasible
    zero = problem._zeros()
    status = verdict(infeasible, Status.INFEASIBLE, verdict(unbounded, Status.UNBOUNDED))
    for block, x in zip(problem.blocks, point.x, strict=True):
        if isinstance(block.operator, Operator):
            proved = jnp.asarray(block.operator.proves_infeasible(x))
            status = verdict(proved, Status.INFEASIBLE, status)
    certificate = Point(trees.select(unbounded, direction, zero.x), jnp.where(infeasible, y, 0))
    return status, certificate


def radius(dtype: Any) -> float:
    """How many times the problem's own size a certificate must rule out."""
    return 1e8 if dtype == jnp.float64 else 1e5


def _size(units: Units, x: Arrays) -> Array:
    return largest((trees.over(x, units.scaling.columns), units.miss))


def _infeasible(problem: Problem, units: Units, point: Point, y: Array) -> tuple[Array, Array]:
    """Farkas: no x is feasible if <rhs, y> exceeds the supremum of <A'y, x> over the sets.

    Some of A'y may leak in a direction where a set is unbounded. Then the margin only shows that
    any feasible x is at least margin / leak in size, and that bound must be enormous.
    """
    _, slack = problem._without_slack()
    if slack is not None:
        y = y + slack._support(-y)[1]
    y = normalised(y)
    parts = [d._support(v) for d, v in zip(problem._domains, problem.adjoint(y), strict=True)]
    margin = trees.dot(problem.rhs, y) - sum(value for value, _ in parts)
    leaks = trees.times(units.scaling.columns, tuple(leak for _, leak in parts))
    leak = sum(jnp.sum(jnp.abs(part)) for part in leaks)
    # The rounding in the margin follows the data, where the iterate may have drifted.
    data = jnp.maximum(_size(units, units.anchor), largest(units.scaling.rows * problem.rhs))
    noise = rounding.of_algorithm(y.dtype) * (
        data * jnp.sum(jnp.abs(y) / units.scaling.rows) + sum(jnp.abs(value) for value, _ in parts)
    )
    reach = jnp.maximum(radius(y.dtype) * data, _BEYOND_POINT * _size(units, point.x))
    return margin > noise + reach * leak, y


def _unbounded(
    problem: Problem, units: Units, point: Point, direction: Arrays
) -> tuple[Array, Arrays]:
    """Look for a direction d along which the sets recede, with A d = 0, and f ever pulls on.

    By monotonicity a solution x* has <f(y), y - x*> >= 0 at every feasible y. At a very distant
    y = x + t d, a negative <f(y), d> therefore shows that x* would have to be enormous.
    """
    main, slack = problem._without_slack()
    d, rows = units.scaling.columns, units.scaling.rows
    ray = tuple(domain._recession(v) for domain, v in zip(main._domains, direction, strict=False))
    if slack is not None:
        ray = (*ray, slack._recession(main._couple(ray)))
    ray = jax.tree.map(lambda v: v / positive_or(largest(trees.over(ray, d)), 1), ray)

    far_off = radius(problem._dtype)
    reach = far_off * units.longest
    distance = _FARTHER * reach
    # The iterate may have run so far that the operator there is mostly rounding.
    back = jnp.minimum(_BASE * reach / _size(units, point.x), 1)
    base = trees.add_scaled(units.anchor, back, trees.subtract(point.x, units.anchor))
    here, far = (problem.evaluate(trees.add_scaled(base, t, ray)) for t in (0.0, distance))
    margin = -trees.dot(far, ray)
    # Far out, f is a difference of huge terms: only a descent like the one here is believed.
    steady = jnp.abs(margin + trees.dot(here, ray)) < _STEADY * margin
    force = largest((trees.times(d, here), point.multiplier / rows))
    leak = jnp.sum(jnp.abs(rows * problem._couple(ray)))
    doubt = force * (jnp.finfo(problem._dtype).eps ** 0.5 + far_off * leak)
    doubt += sum(jnp.sum(jnp.abs(part)) for part in trees.times(d, far)) * reach / distance
    return steady & (margin > doubt), normalised(ray)
