"""Certificates that a problem is infeasible or unbounded.

On such a problem the iterates move off in a fixed direction, their *drift*. That direction is
tested here as a proof. In floating point a proof is never exact, so it shows instead that any
solution would have to be enormous. All sizes are in the problem's `Units`, so the user's own units
do not matter.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._core.method import status_if
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.scaling import magnitudes
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.solution import Status
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.trees import largest, normalised, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import conjugate_gradients

T = TypeVar("T")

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
# A candidate is refined if its error is below this. On a problem with a solution that is rare, so
# the work is seldom wasted.
_PROMISING = 1e-4


def certify(
    problem: Problem, units: Units, point: Point, drift: Point, wanted: Array
) -> tuple[Array, Point, Array]:
    """`INFEASIBLE`, `UNBOUNDED` or `RUNNING`, and a certificate, which is zero for the last.

    The third result is the relative error of the drift as a proof. It is infinite if it is none.

    Under `vmap`, a member for which no result is `wanted` keeps no loop going.
    """
    given = problem, units, point, wanted
    infeasible, error, y = _tried(farkas_test, _refined_multiplier, drift.multiplier, *given)
    if problem._is_projection:
        certificate = Point(None, jnp.where(infeasible, y, 0))
        return status_if(infeasible, Status.INFEASIBLE), certificate, error
    zero = problem._zeros()
    direction = (*drift.x, *zero.x[len(drift.x) :])
    unbounded, ray_error, direction = _tried(ray_test, _refined_ray, direction, *given)
    unbounded &= ~infeasible
    status = status_if(infeasible, Status.INFEASIBLE, status_if(unbounded, Status.UNBOUNDED))
    for block, x, lengths in zip(problem.blocks, point.x, units.lengths, strict=True):
        if isinstance(block.operator, Operator):
            proved = jnp.asarray(block.operator.proves_infeasible(x, lengths))
            status = status_if(proved, Status.INFEASIBLE, status)
    certificate = Point(trees.select(unbounded, direction, zero.x), jnp.where(infeasible, y, 0))
    return status, certificate, jnp.fmin(error, ray_error)


def _tried(
    test: Callable[[Problem, Units, Point, T], tuple[Array, Array, T]],
    refined: Callable[[Problem, Units, T, Array], T],
    candidate: T,
    problem: Problem,
    units: Units,
    point: Point,
    wanted: Array,
) -> tuple[Array, Array, T]:
    """Test a candidate and, if it is nearly a proof, test it again after refinement."""
    if not problem._on_boxes:
        strength, error, proof = test(problem, units, point, candidate)
        return strength > 1, error, normalised(proof)

    def is_due(carry: tuple[Array, Array, Array, T]) -> Array:
        count, strength, error, _ = carry
        return wanted & ((count == 0) | ((count == 1) & ~(strength > 1) & (error < _PROMISING)))

    def attempt(carry: tuple[Array, Array, Array, T]) -> tuple[Array, Array, Array, T]:
        count, _, error, proof = carry
        again = is_due(carry) & (count > 0)
        error = jnp.where(again, error, 0)
        proof = when(again, lambda v: refined(problem, units, v, error), proof)
        return count + 1, *test(problem, units, point, proof)

    zero = jnp.zeros((), problem._dtype)
    _, strength, error, proof = while_loop(is_due, attempt, (jnp.int32(0), zero, zero, candidate))
    return strength > 1, error, normalised(proof)


def radius(dtype: Any) -> float:
    """A certificate must rule out all points up to this many times the size of the data."""
    return 1e8 if dtype == jnp.float64 else 1e5


def _size(units: Units, x: Arrays) -> Array:
    return largest(trees.divide(x, units.lengths))


def _total(sizes: Any, units: Any) -> Array:
    return trees.dot(jax.tree.map(jnp.abs, sizes), units)


def farkas_test(
    problem: Problem, units: Units, point: Point, y: Array
) -> tuple[Array, Array, Array]:
    """Test y by Farkas's lemma: no x is feasible if <rhs, y> > sup <A'y, x> over the sets.

    A small part of A'y, the leak, may point where a set is unbounded. Then the margin of that
    inequality shows only that any feasible x has a size of at least margin / leak.

    Returns the proof's *strength*, which is above 1 if it holds, its relative error, and the proof.
    """
    _, slack = problem._without_slack()
    if slack is not None:
        y = y + slack._support(-y)[1]
    y /= positive_or(largest(y * units.rows), 1)
    parts = [d._support(v) for d, v in zip(problem._domains, problem.adjoint(y), strict=True)]
    # `trees.dot` flattens its arguments, which would gather a stack that is split over devices.
    margin = jnp.sum(problem.rhs * y) - sum(value for value, _ in parts)
    leak = _total(tuple(leak for _, leak in parts), units.lengths)
    terms = _total(magnitudes(problem).adjoint(jnp.abs(y)), units.lengths)
    # The rounding in the margin is estimated from the data, since the iterate may have drifted far.
    data = jnp.maximum(_size(units, units.anchor), largest(problem.rhs / units.rows))
    noise = rounding.of_algorithm(y.dtype) * (data * terms + sum(abs(value) for value, _ in parts))
    beyond_rounding = leak - jnp.finfo(y.dtype).eps * terms
    doubt = jnp.maximum(
        radius(y.dtype) * data * leak, _BEYOND_POINT * _size(units, point.x) * beyond_rounding
    )
    return margin / (noise + doubt), jnp.where(margin > noise, leak / terms, jnp.inf), y


def ray_test(
    problem: Problem, units: Units, point: Point, direction: Arrays
) -> tuple[Array, Array, Arrays]:
    """Test a direction d that stays in the sets, has A d = 0, and along which f keeps descending.

    By monotonicity, a solution x* has <f(y), y - x*> >= 0 at every feasible y. So a negative <f(y),
    d> at a very distant y = x + t d shows that x* would have to be enormous. The results are as for
    `farkas_test`.
    """
    (main, slack), dtype = problem._without_slack(), problem._dtype
    ray = tuple(domain._recession(v) for domain, v in zip(main._domains, direction, strict=False))
    if slack is not None:
        ray = (*ray, slack._recession(main._couple(ray)))
    ray = jax.tree.map(lambda v: v / positive_or(_size(units, ray), 1), ray)
    ray = _balanced(problem, units, ray)

    reach = radius(dtype) * jnp.maximum(largest(units.cost_lengths), 1)
    back = jnp.minimum(_BASE * reach / _size(units, point.x), 1)
    # An affine operator has one slope everywhere, so the anchor serves, and has the least rounding.
    affine = all(block._is_affine(dtype) for block in problem.blocks)
    base = trees.add_scaled(
        units.anchor, 0 if affine else back, trees.subtract(point.x, units.anchor)
    )
    here, far = (problem.evaluate(trees.add_scaled(base, t, ray)) for t in (0.0, _FARTHER * reach))
    # A term's slope along the ray is nowhere more than its growth.
    terms = [(d, v) for d, v in zip(problem._domains, ray, strict=True) if d._has_term]
    descent = -trees.dot(here if affine else far, ray)
    margin = descent - sum(domain._growth(v) for domain, v in terms)
    steady = jnp.abs(descent + trees.dot(here, ray)) < _STEADY * margin

    costs = [
        d._cost(u) * u for d, u in zip(problem._domains, units.lengths, strict=True) if d._has_term
    ]
    force = largest((trees.multiply(units.lengths, here), costs, point.multiplier * units.rows))
    leak = _total(problem._couple(ray), 1 / units.rows)
    turn = _total(trees.subtract(far, here) if affine else far, units.lengths) / _FARTHER
    noise = force * jnp.finfo(dtype).eps ** 0.5
    error = leak + (turn / (radius(dtype) * force) if affine else 0)
    strength = jnp.where(steady, margin / (noise + force * radius(dtype) * leak + turn), 0)
    return strength, jnp.where(steady & (margin > noise), error, jnp.inf), ray


def _balanced(problem: Problem, units: Units, ray: Arrays) -> Arrays:
    """The ray with A d brought to 0 by the entries that a norm lets go either way.

    Under a log-determinant, all of a matrix grows as the root of the iterations. Its drift then
    takes far too long to meet the rows by itself.
    """

    def freedom(domain: ConvexSet, unit: Array, slope: Array) -> Array:
        if not domain._has_term or domain._work(unit) is not None:
            return jnp.zeros_like(unit)
        is_free = (domain._recession(unit) > 0) & (domain._recession(-unit) < 0) & (slope == 0)
        return jnp.where(is_free, unit, 0)

    if not problem._has_terms:
        return ray
    free = tuple(map(freedom, problem._domains, units.lengths, units.slopes))

    def move(y: Array) -> Arrays:
        return tuple(
            u * (u * v) for u, v in zip(free, problem.adjoint(y / units.rows), strict=True)
        )

    # Jacobi's preconditioner. A row that has no such entry is left as it is.
    inverse = positive_or(units.rows / magnitudes(problem)._couple(free), 0) ** 2
    y = conjugate_gradients(
        lambda y: problem._couple(move(y)) / units.rows,
        problem._couple(ray) / units.rows,
        lambda r: inverse * r,
        jnp.asarray(rounding.of_algorithm(problem._dtype), problem._dtype),
        _MAX_STEPS,
    ).x
    balanced = trees.subtract(ray, move(y))
    leaks = (_total(problem._couple(d), 1 / units.rows) for d in (balanced, ray))
    return trees.select(jnp.less(*leaks), balanced, ray)


# Makes a nearly exact certificate exact to rounding, on a problem whose sets are boxes.
#
# A method's drift is a proof only in the limit, and rounding in its huge iterates may keep it from
# getting there. But a rough drift shows which of the proof's entries and equations should be 0:
# they are about as small as its error. So those entries are set to 0, and the rest is projected on
# the null space of those equations. The result must still pass its test.

# The most steps of conjugate gradients, which cost as much as a few checks of the first-order form.
_MAX_STEPS = 100


def _refined_multiplier(problem: Problem, units: Units, y: Array, error: Array) -> Array:
    """A proof of infeasibility, from one whose largest entry is 1 in `units`."""

    def pressure(v: Array) -> Arrays:
        return trees.multiply(problem.adjoint(v / units.rows), units.lengths)

    tight = jax.tree.map(lambda p: jnp.abs(p) < jnp.sqrt(error), pressure(y * units.rows))

    def normal(v: Array) -> Array:
        leak = jax.tree.map(lambda t, p: jnp.where(t, p, 0), tight, pressure(v))
        return problem._couple(trees.multiply(leak, units.lengths)) / units.rows

    return _in_null_space(normal, y * units.rows, error) / units.rows


def _refined_ray(problem: Problem, units: Units, ray: Arrays, error: Array) -> Arrays:
    """A direction of unbounded descent, from one whose largest entry is 1 in `units`."""
    stiffest = positive_or(largest(trees.multiply(units.slopes, units.lengths)), 1)
    # The operator's change is taken over so long a step that its constant is lost in rounding.
    far = jnp.finfo(problem._dtype).eps ** -2

    def normal(v: Arrays) -> Arrays:
        d = trees.multiply(v, units.lengths)
        by_rows = problem.adjoint(problem._couple(d) / units.rows / units.rows)
        size = positive_or(largest(v), 1)
        by_slopes = tuple(
            block.operator(far / size * part) * (size / far / stiffest)
            if block._is_affine(part.dtype)
            else jnp.zeros_like(part)
            for block, part in zip(problem.blocks, d, strict=True)
        )
        return trees.multiply(trees.add_scaled(by_rows, 1, by_slopes), units.lengths)

    found = _in_null_space(normal, trees.divide(ray, units.lengths), error)
    return trees.multiply(found, units.lengths)


def _in_null_space(normal: Callable[[T], T], candidate: T, error: Array) -> T:
    """Drop the entries that are nearer to `error` than to 1, and project the rest.

    `normal` is a semidefinite map. An `error` of 0 asks for no work.
    """
    v, unravel = ravel_pytree(candidate)
    kept = jnp.abs(v) >= jnp.sqrt(error)

    def restricted(v: Array) -> Array:
        return jnp.where(kept, ravel_pytree(normal(unravel(v)))[0], 0)

    v = jnp.where(kept, v, 0)
    residual = restricted(v)
    goal = jnp.finfo(v.dtype).eps / trees.norm(residual)
    steps = jnp.where(error > 0, _MAX_STEPS, 0)
    result: T = unravel(v - conjugate_gradients(restricted, residual, lambda r: r, goal, steps).x)
    return result
