"""The test for `CONVERGED`: the relative residuals of the optimality (KKT) conditions.

There are three: the violation of A x = b, the violation of stationarity, and the duality gap. Each
equation is divided by the size of its own terms, which `sizes.py` finds, so the result is a
componentwise backward error of the user's problem. Nothing here depends on a method's penalty or
step length, so a parameter that grows without bound cannot make a solve look converged.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.reductions import AllFinite, Dot, Largest, Sum, at_once
from sqp_jax._base.trees import Node, largest, positive_or, ratio
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.stopping.sizes import (
    MAX_CANCELLATION,
    DataScales,
    MinimumSizes,
    Sizes,
    find_sizes,
    rounding_share,
)
from sqp_jax._sets.base import ConvexSet

# The longest trial step in the test of stationarity, as a multiple of the entry's own size. Without
# it, a gradient entry whose size is nearly 0 would overflow.
_LONGEST_STEP = 1e6
# The duality gap is compared with the "work": the sum of |x_i| times the size of f_i(x). Terms of f
# that cancel each other enter that size with this weight. If they did not, the work would be 0
# wherever f vanishes at the solution, and no gap would be small enough.
_CANCELLED_SHARE = 1e-3
# The gap must be within `tol` of these shares of <x, f(x)> and of the work, added together. For a
# quadratic objective <x, f(x)> is twice its value, so the objective is right to `tol`, unless it is
# a small difference of large terms.
_OBJECTIVE_SHARE, _WORK_SHARE = 0.25, 1e-2


class Residuals(Node):
    """The three relative residuals: feasibility, stationarity and the duality gap."""

    primal: Array
    dual: Array
    gap: Array
    # The point at which they were measured, and the lower limits on the sizes that they divide by.
    point: Point
    floors: MinimumSizes

    @property
    def worst(self) -> Array:
        return largest((self.primal, self.dual, self.gap))


def without_multiplier_if(condition: Array, point: Point) -> Point:
    zero = trees.zeros_like(point.multiplier)
    return point._with(multiplier=trees.select(condition, zero, point.multiplier))


def measure(problem: Problem, reference: DataScales, point: Point, tol: Array) -> Residuals:
    """Feasibility, stationarity and the duality gap of a point whose blocks are in their sets."""
    x, forces = point.x, problem.evaluate(point.x)
    sizes = find_sizes(problem, reference, point, forces, tol)
    # If the operators are zero on every constrained variable, then 0 is an exact multiplier.
    point = without_multiplier_if(sizes.floors.price == 0, point)
    multiplier, violation = point.multiplier, problem.violation(x)

    # Stationarity is measured by the natural residual x - P(x - t g), where P projects on the sets
    # and g = f(x) - A' multiplier. Each entry's step t is the size of x over the size of g there,
    # so the residual does not depend on the units of either.
    gradient = trees.subtract(forces, problem.adjoint(multiplier))
    steps = jax.tree.map(ratio, gradient, sizes.forces)
    steps = jax.tree.map(lambda step: step.clip(-_LONGEST_STEP, _LONGEST_STEP), steps)
    natural = trees.subtract(
        x, problem.project(trees.subtract(x, trees.multiply(sizes.lengths, steps)))
    )
    relative = jax.tree.map(ratio, natural, sizes.lengths)

    primal, dual, finite, work, objective, row_gap, set_gap, unbalanced = at_once(
        Largest(ratio(violation, sizes.rows)),
        Largest(relative),
        AllFinite((gradient, sizes.rows)),
        Sum(_work(problem, reference, x, forces, sizes, tol)),
        Dot(x, forces),
        Dot(multiplier, violation),
        Dot(gradient, natural),
        Dot(*jax.tree.map(jnp.abs, (x, trees.multiply(relative, sizes.forces)))),
    )
    # The gap is needed too: on an ill-conditioned problem, small errors in each equation can add up
    # to a large error in the objective.
    objective = _OBJECTIVE_SHARE * jnp.abs(objective)
    objective += jnp.maximum(_WORK_SHARE, rounding_share(tol)) * work
    gap = jnp.maximum(
        ratio(jnp.abs(row_gap) + jnp.abs(set_gap), objective), ratio(unbalanced, work)
    )
    gap = jnp.where(finite & jnp.isfinite(work), gap, jnp.inf)
    return Residuals(primal, dual, gap, point, sizes.floors)


def _work(
    problem: Problem, reference: DataScales, x: Arrays, forces: Arrays, sizes: Sizes, tol: Array
) -> Arrays:
    """Each entry's share of the work. For a QP they sum to about |x|'(|P x + q| + |q|)."""
    share = jnp.maximum(_CANCELLED_SHARE, rounding_share(tol))
    most = positive_or(MAX_CANCELLATION * largest(reference.constants), jnp.inf)

    def work(domain: ConvexSet, *parts: Array) -> Array:
        x, force, constant, length, size = parts
        terms = jnp.abs(force) + jnp.fmin(constant, size) + jnp.minimum(share * size, most)
        return jnp.where(domain._is_at_bound(x), jnp.abs(x), length) * terms

    parts = x, forces, reference.constants, sizes.lengths, sizes.forces
    return tuple(map(work, problem._domains, *parts))
