"""The rule for `CONVERGED`: a componentwise backward error of the user's own problem.

Each equation of the optimality conditions is judged against its own size, from `sizes.py`. Nothing
here depends on a method's penalty or step, so a parameter that runs away cannot fake convergence.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.reductions import AllFinite, Dot, Largest, Sum, at_once
from sqp_jax._base.trees import Node, largest, positive_or, ratio
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.sizes import (
    MOST_CANCELLATION,
    Floors,
    Reference,
    Sizes,
    find_sizes,
    rounding_share,
)
from sqp_jax._sets.base import ConvexSet

_LONGEST_PUSH = 1e6  # in lengths; it keeps a force that has no size from overflowing
# In the work, terms of the operator that cancel count with this share. They are all that there is
# if the operator vanishes at the solution.
_CANCELLED_SHARE = 1e-3
# The duality gap is judged against these shares of <x, f>, which is twice a quadratic objective,
# and of the work. So the objective is right to `tol`, unless it is a small difference of its terms.
_OBJECTIVE_SHARE, _WORK_SHARE = 0.25, 1e-2


class Residuals(Node):
    primal: Array
    dual: Array
    gap: Array
    # The point that was judged, and the floors of the sizes there.
    point: Point
    floors: Floors

    @property
    def worst(self) -> Array:
        return largest((self.primal, self.dual, self.gap))


def without_multiplier_if(condition: Array, point: Point) -> Point:
    zero = trees.zeros_like(point.multiplier)
    return point._with(multiplier=trees.select(condition, zero, point.multiplier))


def measure(problem: Problem, reference: Reference, point: Point, tol: Array) -> Residuals:
    """Feasibility, stationarity and the duality gap of a point whose blocks are in their sets."""
    x, forces = point.x, problem.evaluate(point.x)
    sizes = find_sizes(problem, reference, point, forces, tol)
    # If no operator acts on a variable of the constraints, 0 is an exact multiplier.
    point = without_multiplier_if(sizes.floors.price == 0, point)
    multiplier, violation = point.multiplier, problem.violation(x)

    # The natural residual x - P(x - t g), with t such that it compares x with x and g with g.
    field = trees.subtract(forces, problem.adjoint(multiplier))
    pushes = jax.tree.map(ratio, field, sizes.forces)
    pushes = jax.tree.map(lambda push: push.clip(-_LONGEST_PUSH, _LONGEST_PUSH), pushes)
    miss = trees.subtract(x, problem.project(trees.subtract(x, trees.times(sizes.lengths, pushes))))
    relative = jax.tree.map(ratio, miss, sizes.lengths)

    primal, dual, finite, work, objective, row_gap, set_gap, unbalanced = at_once(
        Largest(ratio(violation, sizes.rows)),
        Largest(relative),
        AllFinite((field, sizes.rows)),
        Sum(_work(problem, reference, x, forces, sizes, tol)),
        Dot(x, forces),
        Dot(multiplier, violation),
        Dot(field, miss),
        Dot(*jax.tree.map(jnp.abs, (x, trees.times(relative, sizes.forces)))),
    )
    # On an ill-conditioned problem, small errors in each equation can add up to a large one.
    objective = _OBJECTIVE_SHARE * jnp.abs(objective)
    objective += jnp.maximum(_WORK_SHARE, rounding_share(tol)) * work
    gap = jnp.maximum(
        ratio(jnp.abs(row_gap) + jnp.abs(set_gap), objective), ratio(unbalanced, work)
    )
    gap = jnp.where(finite & jnp.isfinite(work), gap, jnp.inf)
    return Residuals(primal, dual, gap, point, sizes.floors)


def _work(
    problem: Problem, reference: Reference, x: Arrays, forces: Arrays, sizes: Sizes, tol: Array
) -> Arrays:
    """The sizes of the duality gap's terms. For a QP they sum to about |x|'(|P x + q| + |q|)."""
    share = jnp.maximum(_CANCELLED_SHARE, rounding_share(tol))
    most = positive_or(MOST_CANCELLATION * largest(reference.constants), jnp.inf)

    def work(domain: ConvexSet, *parts: Array) -> Array:
        x, force, constant, length, size = parts
        terms = jnp.abs(force) + jnp.fmin(constant, size) + jnp.minimum(share * size, most)
        return jnp.where(domain._holds(x), jnp.abs(x), length) * terms

    parts = x, forces, reference.constants, sizes.lengths, sizes.forces
    return tuple(map(work, problem._domains, *parts))
