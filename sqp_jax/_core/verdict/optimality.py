"""The test for `CONVERGED`: the relative residuals of the optimality (KKT) conditions.

There are three: the violation of A x = b, the violation of stationarity, and the duality gap. Each
equation is divided by its own size, which `sizes.py` finds. So no residual changes if the user
rescales a variable, a row or the objective. Nothing here depends on a method's penalty or step
length, so a parameter that grows without bound cannot make a solve look converged.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.verdict.gap import Errors, relative_gap
from sqp_jax._core.verdict.sizes import Floors, find_sizes
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.reductions import AllFinite, Largest, at_once
from sqp_jax._jax.trees import Node, largest, ratio
from sqp_jax._linalg import rounding

# The longest trial step in the test of stationarity, as a multiple of the entry's own size. Without
# it, a gradient entry whose size is nearly 0 would overflow.
_LONGEST_STEP = 1e6


class Residuals(Node):
    """The three relative residuals: feasibility, stationarity and the duality gap."""

    primal: Array
    dual: Array
    gap: Array
    # The point at which they were measured, and the floors of the sizes that they divide by.
    point: Point
    floors: Floors
    # Whether no operator acts at all. Then 0 is an exact multiplier, and the point is given it.
    is_unpriced: Array

    @property
    def worst(self) -> Array:
        return largest((self.primal, self.dual, self.gap))


def without_multiplier_if(condition: Array, point: Point) -> Point:
    zero = trees.zeros_like(point.multiplier)
    return point._with(multiplier=trees.select(condition, zero, point.multiplier))


def measure(problem: Problem, units: Units, point: Point, tol: Array) -> Residuals:
    """Feasibility, stationarity and the duality gap of a point whose blocks are in their sets."""
    x, forces = point.x, problem.evaluate(point.x)
    sizes = find_sizes(problem, units, point, forces, tol)
    is_unpriced = sizes.least_work == 0
    point, violation = without_multiplier_if(is_unpriced, point), problem.violation(x)

    # Stationarity is measured by the natural residual x - P(x - t g), where P projects on the sets
    # and g = f(x) - A' multiplier. Each entry's step t is the size of x over the size of g there,
    # so the residual does not depend on the units of either.
    gradient = trees.subtract(forces, problem.adjoint(point.multiplier))
    steps = jax.tree.map(ratio, gradient, sizes.forces)
    steps = jax.tree.map(lambda step: step.clip(-_LONGEST_STEP, _LONGEST_STEP), steps)
    moved = problem.project(trees.subtract(x, trees.multiply(sizes.lengths, steps)))
    natural = trees.subtract(x, moved)
    relative = jax.tree.map(ratio, natural, sizes.lengths)
    unsteady = tuple(map(_unsteady, problem.blocks, x, moved, forces, gradient))

    primal, dual, finite = at_once(
        Largest(ratio(violation, sizes.rows)),
        Largest((relative, jax.tree.map(ratio, unsteady, sizes.forces))),
        AllFinite((gradient, sizes.rows)),
    )
    unbalanced = trees.multiply(relative, sizes.forces)
    errors = Errors(point, forces, gradient, violation, natural, unbalanced)
    gap = jnp.where(finite, relative_gap(problem, units, sizes, errors, tol), jnp.inf)
    return Residuals(primal, dual, gap, point, sizes.floors, is_unpriced)


def _unsteady(block: Block, x: Array, moved: Array, force: Array, gradient: Array) -> Array:
    """The part of the gradient that a nearby bound does not excuse.

    The natural residual takes an entry that is near a bound to be on it. That is fair only if the
    operator is about the same there, which a logarithm or a pole is not. An entry that can come no
    nearer in floating point stays where it is.
    """
    if block._is_affine(x.dtype):
        return jnp.zeros_like(x)
    stays = jnp.abs(x - moved) <= 2 * rounding.least_gap(x)
    probe = jnp.where(stays, x, moved) if block.domain._separable else moved
    change = jnp.abs(block.operator(probe) - force)
    return jnp.where(stays, 0, jnp.fmin(change, jnp.abs(block.domain._tangential(x, gradient))))
