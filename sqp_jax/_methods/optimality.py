"""The relative KKT residual: how far a point is from solving the user's own problem.

Each residual is judged entry by entry, against the sizes of `sizes.py`. Nothing here depends on a
method's penalty or step, so a parameter that runs away cannot fake convergence.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.trees import Node, largest, ratio
from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods.sizes import Sizes
from sqp_jax._methods.units import Units

_LONGEST_PUSH = 1e6  # in lengths; it keeps a force that has no size from overflowing


class Residuals(Node):
    primal: Array
    dual: Array
    gap: Array
    # The point that was judged.
    point: Point

    @property
    def worst(self) -> Array:
        return largest((self.primal, self.dual, self.gap))


def measure(problem: Problem, units: Units, point: Point, tol: Array) -> Residuals:
    """Feasibility, stationarity and the duality gap of a point whose blocks are in their sets."""
    x, forces = point.x, problem.evaluate(point.x)
    sizes = Sizes(problem, units, tol)
    slopes = sizes.slopes(x, forces)
    # With no operator at all, 0 is an exact multiplier of any feasible point.
    multiplier = jnp.where(largest((forces, slopes)) == 0, 0, point.multiplier)

    violation = problem.violation(x)
    primal = largest(ratio(violation, sizes.rows(x)))

    # The natural residual x - P(x - t g), with t such that it compares x with x and g with g.
    lengths = sizes.lengths(x)
    weights = sizes.forces(Point(x, multiplier), forces, slopes)
    field = trees.subtract(forces, problem.adjoint(multiplier))
    pushes = jax.tree.map(ratio, field, weights)
    push = trees.times(
        lengths, jax.tree.map(lambda v: v.clip(-_LONGEST_PUSH, _LONGEST_PUSH), pushes)
    )
    miss = trees.subtract(x, problem.project(trees.subtract(x, push)))
    relative = trees.over(miss, lengths)

    gap = (
        jnp.abs(trees.dot(multiplier, violation))
        + jnp.abs(trees.dot(x, trees.times(relative, weights)))
        + jnp.abs(trees.dot(field, miss))
    )
    value = jnp.abs(trees.dot(x, forces)) + sizes.share * trees.dot(lengths, weights)
    sound = trees.all_finite((forces, field, value, lengths))
    gap = jnp.where(sound, ratio(gap, value), jnp.inf)
    return Residuals(primal, largest(relative), gap, Point(x, multiplier))
