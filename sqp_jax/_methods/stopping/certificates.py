"""Certificates that a problem is infeasible or unbounded.

On such a problem the iterates move off in a fixed direction, their *drift*. That direction is
tested here as a proof. In floating point a proof is never exact, so it shows instead that any
solution would have to be enormous.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding, trees
from sqp_jax._base.trees import largest, normalised, positive_or
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._methods.base import status_if
from sqp_jax._methods.stopping.units import Units

# A proof of infeasibility must also rule out all points up to this many times the present iterate.
# Otherwise a feasible problem whose solutions are all huge could be called infeasible.
_BEYOND_POINT = 1e3
# A ray is followed from a point no further out than this share of the distance that it must rule
# out. Further out, the operator's value would be mostly rounding.
_BASE = 1e-2
# The operator is called this many times further out than that distance. Seen from there, any
# solution within the distance lies almost exactly back along the ray.
_FARTHER = 1e4
# The slope along the ray out there must be within this share of the slope here. Otherwise rounding
# in huge terms could pass for descent.
_STEADY = 0.1


def certify(problem: Problem, units: Units, point: Point, drift: Point) -> tuple[Array, Point]:
    """`INFEASIBLE`, `UNBOUNDED` or `RUNNING`, and a certificate, which is zero for the last."""
    infeasible, y = _infeasible(problem, units, point, drift.multiplier)
    if problem._is_projection:
        return status_if(infeasible, Status.INFEASIBLE), Point(None, jnp.where(infeasible, y, 0))
    unbounded, direction = _unbounded(problem, units, point, drift.x)
    unbounded &= ~infeasible
    zero = problem._zeros()
    status = status_if(infeasible, Status.INFEASIBLE, status_if(unbounded, Status.UNBOUNDED))
    for block, x in zip(problem.blocks, point.x, strict=True):
        if isinstance(block.operator, Operator):
            proved = jnp.asarray(block.operator.proves_infeasible(x))
            status = status_if(proved, Status.INFEASIBLE, status)
    certificate = Point(trees.select(unbounded, direction, zero.x), jnp.where(infeasible, y, 0))
    return status, certificate


def radius(dtype: Any) -> float:
    """A certificate must rule out all points up to this many times the size of the data."""
    return 1e8 if dtype == jnp.float64 else 1e5


def _size(units: Units, x: Arrays) -> Array:
    return largest((trees.divide(x, units.scaling.columns), units.miss))


def _infeasible(problem: Problem, units: Units, point: Point, y: Array) -> tuple[Array, Array]:
    """Test y by Farkas's lemma: no x is feasible if <rhs, y> > sup <A'y, x> over the sets.

    A small part of A'y, the leak, may point where a set is unbounded. Then the margin of that
    inequality shows only that any feasible x has a size of at least margin / leak.
    """
    _, slack = problem._without_slack()
    if slack is not None:
        y = y + slack._support(-y)[1]
    y = normalised(y)
    parts = [d._support(v) for d, v in zip(problem._domains, problem.adjoint(y), strict=True)]
    margin = trees.dot(problem.rhs, y) - sum(value for value, _ in parts)
    leaks = trees.multiply(units.scaling.columns, tuple(leak for _, leak in parts))
    leak = sum(jnp.sum(jnp.abs(part)) for part in leaks)
    # The rounding in the margin is estimated from the data, since the iterate may have drifted far.
    data = jnp.maximum(_size(units, units.anchor), largest(units.scaling.rows * problem.rhs))
    noise = rounding.of_algorithm(y.dtype) * (
        data * jnp.sum(jnp.abs(y) / units.scaling.rows) + sum(jnp.abs(value) for value, _ in parts)
    )
    reach = jnp.maximum(radius(y.dtype) * data, _BEYOND_POINT * _size(units, point.x))
    return margin > noise + reach * leak, y


def _unbounded(
    problem: Problem, units: Units, point: Point, direction: Arrays
) -> tuple[Array, Arrays]:
    """Test a direction d that stays in the sets, has A d = 0, and along which f keeps descending.

    By monotonicity, a solution x* has <f(y), y - x*> >= 0 at every feasible y. So a negative <f(y),
    d> at a very distant y = x + t d shows that x* would have to be enormous.
    """
    main, slack = problem._without_slack()
    d, rows = units.scaling.columns, units.scaling.rows
    ray = tuple(domain._recession(v) for domain, v in zip(main._domains, direction, strict=False))
    if slack is not None:
        ray = (*ray, slack._recession(main._couple(ray)))
    ray = jax.tree.map(lambda v: v / positive_or(largest(trees.divide(ray, d)), 1), ray)

    far_off = radius(problem._dtype)
    reach = far_off * units.longest
    # If the operator grows as fast as an exponential, the trial step overshoots and `longest` is
    # far too short. The operator would then seem constant, unless it is called at least as far out.
    distance = jnp.maximum(_FARTHER * reach, units.trial_step)
    back = jnp.minimum(_BASE * reach / _size(units, point.x), 1)
    base = trees.add_scaled(units.anchor, back, trees.subtract(point.x, units.anchor))
    here, far = (problem.evaluate(trees.add_scaled(base, t, ray)) for t in (0.0, distance))
    margin = -trees.dot(far, ray)
    steady = jnp.abs(margin + trees.dot(here, ray)) < _STEADY * margin
    force = largest((trees.multiply(d, here), point.multiplier / rows))
    leak = jnp.sum(jnp.abs(rows * problem._couple(ray)))
    doubt = force * (jnp.finfo(problem._dtype).eps ** 0.5 + far_off * leak)
    doubt += sum(jnp.sum(jnp.abs(part)) for part in trees.multiply(d, far)) * reach / distance
    return steady & (margin > doubt), normalised(ray)
