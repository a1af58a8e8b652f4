"""The test for `CONVERGED`: the relative residuals of the optimality (KKT) conditions.

There are three: the violation of A x = b, the violation of stationarity, and the duality gap. Each
equation is divided by its own size, which `sizes.py` finds. So no residual changes if the user
rescales a variable, a row or the objective. Nothing here depends on a method's penalty or step
length, so a parameter that grows without bound cannot make a solve look converged.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding, trees
from sqp_jax._base.reductions import AllFinite, Dot, Largest, Sum, at_once
from sqp_jax._base.trees import Node, largest, positive_or, ratio
from sqp_jax._core.problem import Arrays, Block, Point, Problem
from sqp_jax._methods.stopping.sizes import MAX_VIOLATION, Floors, Sizes, find_sizes, rounding_share
from sqp_jax._methods.stopping.units import Units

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
    # The point at which they were measured, and the floors of the sizes that they divide by.
    point: Point
    floors: Floors
    # Whether no operator acts on a constrained variable. The point's multiplier is then set to 0.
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
    point = without_multiplier_if(sizes.least_work == 0, point)
    multiplier, violation = point.multiplier, problem.violation(x)

    # Stationarity is measured by the natural residual x - P(x - t g), where P projects on the sets
    # and g = f(x) - A' multiplier. Each entry's step t is the size of x over the size of g there,
    # so the residual does not depend on the units of either.
    gradient = trees.subtract(forces, problem.adjoint(multiplier))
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
    products = Dot(multiplier, violation), Dot(gradient, natural)
    gap = _gap(
        problem,
        units,
        sizes,
        x,
        forces,
        gradient,
        trees.multiply(relative, sizes.forces),
        products,
        tol,
    )
    gap = jnp.where(finite, gap, jnp.inf)
    return Residuals(primal, dual, gap, point, sizes.floors, sizes.least_work == 0)


def _gap(
    problem: Problem,
    units: Units,
    sizes: Sizes,
    x: Arrays,
    forces: Arrays,
    gradient: Arrays,
    unbalanced: Arrays,
    slackness: tuple[Dot, Dot],
    tol: Array,
) -> Array:
    """How far small errors in each equation add up, as they can on an ill-conditioned problem.

    `unbalanced` is the part of the gradient that no bound holds, and `slackness` asks for the two
    sums of complementary products.
    """
    share = jnp.maximum(_CANCELLED_SHARE, rounding_share(tol))

    def plain(
        block: Block,
        x: Array,
        force: Array,
        constant: Array,
        size: Array,
        least: Array,
        gradient: Array,
    ) -> Array:
        # On a cone, huge products of single entries may cancel in any basis but the right one.
        own = jnp.abs(x * force if block.domain._separable else jnp.mean(x * force))
        constant = jnp.minimum(positive_or(constant, 0), size)
        # A cost that the rows balance does work over the least length, even where x has vanished.
        balanced = jnp.clip(jnp.abs(force) - jnp.abs(gradient), 0, constant)
        return own + jnp.abs(x) * constant + least * balanced

    def cancelled(x: Array, size: Array, datum: Array) -> Array:
        return jnp.abs(x) * jnp.minimum(share * size, positive_or(datum, 0) / MAX_VIOLATION)

    way = trees.subtract(x, units.anchor)
    costs = tuple(jnp.where(jnp.isfinite(force), force, 0) for force in units.forces)
    plain_work, extra_work, objective, slackness, error, pull, cost = at_once(
        Sum(
            tuple(
                map(
                    plain,
                    problem.blocks,
                    x,
                    forces,
                    units.constants,
                    sizes.forces,
                    sizes.floors.lengths,
                    gradient,
                )
            )
        ),
        Sum(tuple(map(cancelled, x, sizes.forces, sizes.data_forces))),
        Dot(x, forces),
        slackness,
        Dot(*jax.tree.map(jnp.abs, (x, unbalanced))),
        Dot(way, unbalanced),
        Dot(way, costs),
    )
    plain_work += sizes.least_work
    work = plain_work + extra_work
    objective = _OBJECTIVE_SHARE * jnp.abs(objective)
    objective += jnp.maximum(_WORK_SHARE, rounding_share(tol)) * work
    # Far along a ray, the whole fall in the cost is unbalanced, however gently it falls.
    on_ray = jnp.fmin(tol / MAX_VIOLATION * jnp.abs(pull / cost), ratio(jnp.abs(cost), plain_work))
    gap = largest((ratio(sum(map(jnp.abs, slackness)), objective), ratio(error, work), on_ray))
    return jnp.where(jnp.isfinite(work), gap, jnp.inf)


def _unsteady(block: Block, x: Array, moved: Array, force: Array, gradient: Array) -> Array:
    """The part of the gradient that a nearby bound does not excuse.

    The natural residual takes an entry that is near a bound to be on it. That is fair only if the
    operator is about the same there, which a logarithm or a pole is not.
    """
    if block._is_affine(x.dtype):
        return jnp.zeros_like(x)
    stays = jnp.abs(x - moved) <= 2 * rounding.least_gap(x)
    change = (
        block.operator(jnp.where(stays, x, moved) if block.domain._separable else moved) - force
    )
    return jnp.where(stays, 0, jnp.fmin(jnp.abs(change), jnp.abs(gradient)))
