"""The duality gap: how far the errors in single equations add up to one in the objective.

On an ill-conditioned problem each equation may hold to `tol` while the objective is far off. The
gap is compared with the *work*, which is the sum of |x_i| times the size of f_i(x). Every term of
that sum has the units of the objective.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.verdict.sizes import MAX_VIOLATION, Sizes, rounding_share
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.reductions import Dot, Sum, at_once
from sqp_jax._jax.trees import Node, largest, positive_or, ratio

# Terms of f that cancel each other enter the work with this weight. If they did not, the work would
# be 0 wherever f vanishes at the solution, and no gap would be small enough.
_CANCELLED_SHARE = 1e-3
# The gap must be within `tol` of these shares of <x, f(x)> and of the work, added together. For a
# quadratic objective <x, f(x)> is twice its value, so the objective is right to `tol`, unless it is
# a small difference of large terms.
_OBJECTIVE_SHARE, _WORK_SHARE = 0.25, 1e-2


class Errors(Node):
    """The errors in the optimality conditions at a point."""

    point: Point
    # f(x), f(x) - A' multiplier, and A x - b.
    forces: Arrays
    gradient: Arrays
    violation: Array
    # The projected step against the gradient, and the part of the gradient that no bound holds.
    natural: Arrays
    unbalanced: Arrays


def relative_gap(problem: Problem, units: Units, sizes: Sizes, errors: Errors, tol: Array) -> Array:
    x, way = errors.point.x, trees.subtract(errors.point.x, units.anchor)
    costs = tuple(jnp.where(jnp.isfinite(force), force, 0) for force in units.forces)
    plain, cancelled, objective, row_gap, set_gap, unbalanced, pull, cost = at_once(
        Sum(_plain_work(problem, units, sizes, errors)),
        Sum(_cancelled_work(sizes, x, tol)),
        Dot(x, errors.forces),
        Dot(errors.point.multiplier, errors.violation),
        Dot(errors.gradient, errors.natural),
        Dot(*jax.tree.map(jnp.abs, (x, errors.unbalanced))),
        Dot(way, errors.unbalanced),
        Dot(way, costs),
    )
    plain += sizes.least_work
    gap, work, cost = jnp.abs(row_gap) + jnp.abs(set_gap), plain + cancelled, jnp.abs(cost)
    objective = _OBJECTIVE_SHARE * jnp.abs(objective)
    objective += jnp.maximum(_WORK_SHARE, rounding_share(tol)) * work
    # Far along a ray, the whole fall in the linear cost is unbalanced, however gently it falls. So
    # the gap must also be a small share of that cost, unless the cost itself is negligible.
    on_ray = jnp.fmin(tol / MAX_VIOLATION * (gap + jnp.abs(pull)) / cost, ratio(cost, plain))
    worst = largest((ratio(gap, objective), ratio(unbalanced, work), on_ray))
    return jnp.where(jnp.isfinite(work), worst, jnp.inf)


def _plain_work(problem: Problem, units: Units, sizes: Sizes, errors: Errors) -> list[Array]:
    """Each entry's work against f and its constant. For a QP that is |x| (|P x + q| + |q|)."""
    works = []
    for i, domain in enumerate(problem._domains):
        x, force = errors.point.x[i], errors.forces[i]
        # On a cone, the products of single entries may be huge, and cancel in their sum.
        own = jnp.abs(x * force if domain._separable else jnp.mean(x * force))
        constant = jnp.minimum(positive_or(units.constants[i], 0), sizes.forces[i])
        # A cost that the rows balance does work over the least length, even where x has vanished.
        balanced = jnp.clip(jnp.abs(force) - jnp.abs(errors.gradient[i]), 0, constant)
        works.append(own + jnp.abs(x) * constant + sizes.floors.lengths[i] * balanced)
    return works


def _cancelled_work(sizes: Sizes, x: Arrays, tol: Array) -> list[Array]:
    """Each entry's work against the terms that cancel, which count only up to a cap."""
    share = jnp.maximum(_CANCELLED_SHARE, rounding_share(tol))
    return [
        jnp.abs(part) * jnp.minimum(share * size, positive_or(datum, 0) / MAX_VIOLATION)
        for part, size, datum in zip(x, sizes.forces, sizes.data_forces, strict=True)
    ]
