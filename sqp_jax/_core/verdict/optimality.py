"""The test for `CONVERGED`: the relative residuals of the optimality (KKT) conditions.

There are three: the violation of A x = b, the violation of stationarity, and the duality gap. Each
equation is divided by its own size, which `sizes.py` finds. So no residual changes if the user
rescales a variable, a row or the objective. Nothing here depends on a method's penalty or step
length, so a parameter that grows without bound cannot make a solve look converged.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.bases import Bases
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Block, Point, Problem
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import Free
from sqp_jax._core.verdict.sizes import MAX_VIOLATION, Floors, Sizes, find_sizes, rounding_share
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.reductions import AllFinite, Dot, Largest, Sum, at_once
from sqp_jax._jax.trees import Node, dot, largest, norm, positive_or, ratio, subtract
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
    return _measure(problem, units, point, tol, Problem.prox)


def estimate(problem: Problem, units: Units, point: Point, tol: Array, bases: Bases) -> Residuals:
    """`measure`, but with no decomposition where a basis is kept, and so only an estimate.

    A block that has had no step yet counts as stationary, which can only lower the result.
    """
    return _measure(problem, units, point, tol, functools.partial(bases.nearly_prox, point.x))


def measure_in_sets(
    problem: Problem, units: Units, point: Point, tol: Array, bases: Bases
) -> Residuals:
    """The true residuals of what is returned for a point that steps with `bases` have led to."""
    point = point._with(x=bases.in_sets(problem, point.x))
    return _measure(problem, units, point, tol, bases.prox)


_Prox = Callable[[Problem, Arrays, Arrays], Arrays]


def _measure(problem: Problem, units: Units, point: Point, tol: Array, prox: _Prox) -> Residuals:
    x, forces = point.x, problem.evaluate(point.x)
    sizes = find_sizes(problem, units, point, forces, tol)
    is_unpriced = sizes.least_work == 0
    point, violation = without_multiplier_if(is_unpriced, point), problem.violation(x)

    # Stationarity is measured by the natural residual x - P(x - t g), where P is the prox of the
    # sets and the terms, and g = f(x) - A' multiplier. Each entry's step t is the size of x over
    # the size of g there, so the residual does not depend on the units of either.
    gradient = trees.subtract(forces, problem.adjoint(point.multiplier))
    own = [d._imbalance(*given) for d, *given in zip(problem._domains, x, gradient, strict=True)]
    trials = map(_trial_step, problem._domains, x, gradient, sizes.lengths, sizes.forces)
    # A block whose term has its own test needs no step.
    plain = problem._with_domains(
        [d if v is None else Free() for d, v in zip(problem._domains, own, strict=True)]
    )
    moved = prox(plain, *zip(*trials, strict=True))
    moved = tuple(u if v is None else part for u, v, part in zip(moved, own, x, strict=True))
    natural = trees.subtract(x, moved)
    relative = jax.tree.map(ratio, natural, sizes.lengths)
    unsteady = tuple(map(_unsteady, problem.blocks, x, moved, forces, gradient))

    primal, dual, finite = at_once(
        Largest(ratio(violation, sizes.rows)),
        Largest((relative, jax.tree.map(ratio, unsteady, sizes.forces), _imbalances(own, tol))),
        AllFinite((gradient, sizes.rows)),
    )
    unbalanced = trees.multiply(relative, sizes.forces)
    errors = Errors(point, forces, gradient, violation, natural, unbalanced)
    gap = jnp.where(finite, relative_gap(problem, units, sizes, errors, tol), jnp.inf)
    return Residuals(primal, dual, gap, point, sizes.floors, is_unpriced)


def _trial_step(
    domain: ConvexSet, x: Array, gradient: Array, length: Array, force: Array
) -> tuple[Array, Array]:
    """x - t g, and t."""
    if not domain._has_term:
        return x - length * ratio(gradient, force).clip(-_LONGEST_STEP, _LONGEST_STEP), length
    # The term's step must have the same t. If there is no force at all, any t will do.
    step = length / jnp.maximum(force, domain._metric(jnp.abs(gradient)) / _LONGEST_STEP)
    step = positive_or(step, jnp.finfo(x.dtype).max ** 0.5)
    return x - step * gradient, step


def _imbalances(tests: list[tuple[Array, Array] | None], tol: Array) -> list[Array]:
    """The errors of the terms' own tests. Terms that cancel excuse their rounding, up to a cap."""
    most = jnp.maximum(MAX_VIOLATION / tol, 1)
    found = (test for test in tests if test is not None)
    return [
        error / positive_or(rounding_share(tol) * terms, 1).clip(1, most) for error, terms in found
    ]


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


# The duality gap: how far the errors in single equations add up to one in the objective.
#
# On an ill-conditioned problem each equation may hold to `tol` while the objective is far off. The
# gap is compared with the *work*, which is the sum of |x_i| times the size of f_i(x). Every term of
# that sum has the units of the objective.

# Terms of f that cancel each other enter the work with this weight. If they did not, the work would
# be 0 wherever f vanishes at the solution, and no gap would be small enough.
_CANCELLED_SHARE = 1e-3
# The gap must be within `tol` of these shares of <x, f(x)> and of the work, added together. For a
# quadratic objective <x, f(x)> is twice its value, so the objective is right to `tol`, unless it is
# a small difference of large terms.
_OBJECTIVE_SHARE, WORK_SHARE = 0.25, 1e-2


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
    # A term's slope is about -g, so it does its own work against the gradient.
    parts = zip(problem._domains, errors.forces, errors.gradient, strict=True)
    errors = errors._with(forces=tuple(f - g if d._has_term else f for d, f, g in parts))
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
    objective += jnp.maximum(WORK_SHARE, rounding_share(tol)) * work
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


# Evidence that an operator is not monotone, which a failed solve names as the likely cause.

# The cosine of the angle between a move and the operator's change must be below minus this. For a
# skew operator it is 0, and rounding alone would often make it negative.
_COSINE = 1e-2


def is_refuted(problem: Problem, u: Arrays, v: Arrays) -> Array:
    """Whether <f(u) - f(v), u - v> is negative by far more than rounding."""
    tested = [
        i
        for i, block in enumerate(problem.blocks)
        if not (isinstance(block.operator, Operator) and block.operator.is_monotone)
    ]
    if not tested:
        return jnp.zeros((), bool)
    u, v, before, after = (
        tuple(parts[i] for i in tested)
        for parts in (u, v, problem.evaluate(u), problem.evaluate(v))
    )
    move, change = subtract(u, v), subtract(before, after)
    coarse = jnp.finfo(problem._dtype).eps ** 0.5
    clear = (norm(move) > coarse * norm(u)) & (norm(change) > coarse * norm(before))
    return clear & (dot(move, change) < -_COSINE * norm(move) * norm(change))
