"""Exact block steps for a weighted distance on a box, tied entry by entry to a stack of cones.

The problem is: minimise <h (X - Q), X - Q> / 2 over a box, with S = a X - b in the cones, where
h / a^2 is typically 1. Both block equations of (1.12) then have closed forms at mu = 0, so xi = 0
and no correction is needed. The whole state is t = S + b - lambda / beta, from which one
decomposition recovers S and lambda.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import spectral, trees
from sqp_jax._base.trees import largest, norm, normalised, ratio
from sqp_jax._core.operators import Pull
from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods.base import FixedPoint

MOST_BETA = 16.0  # relative to a typical weight
_NEGLIGIBLE_WEIGHT = 1e-4  # relative to a typical one; below it an entry is held less tightly
_ENTRY_SLACK = 10  # no single entry may be this many times worse than the whole
_NEAR = 1e-3  # a distance below this share of |X| need not be accurate relative to itself


def applies(problem: Problem) -> bool:
    first = problem.blocks[0]
    return (
        len(problem.blocks) == 2
        and isinstance(first.operator, Pull)
        and problem.blocks[1]._is_slack
    )


def gain(problem: Problem, beta: Array) -> Array:
    """beta / (h + beta A'A): how far the box block follows a change in its target."""
    box = problem.blocks[0]
    result: Array = beta / (box.operator.weight + beta * jnp.sum(box.coupling.scale**2, axis=0))
    return result


def box_step(
    problem: Problem, t: Array, negative: Array, beta: Array
) -> tuple[Array, Array, Array]:
    """Solve (1.12a), given the negative part of t - b: X before and after clipping, and AX - S - b.

    b cancels throughout, so a distant ceiling costs no accuracy.
    """
    box = problem.blocks[0]
    couple, centre = box.coupling, box.operator.centre
    free = centre + gain(problem, beta) * couple.adjoint(t - 2 * negative - couple.apply(centre))
    x = box.domain.project(free)
    return free, x, couple.apply(x) - t + negative


def to_state(problem: Problem, point: Point, beta: Array) -> Array:
    result: Array = problem.blocks[0].coupling.apply(point.x[0]) - point.multiplier / beta
    return result


def to_point(problem: Problem, t: Array, negative: Array, x: Array, beta: Array) -> Point:
    return Point((x, t - negative - problem.rhs), -beta * negative)


def residual(problem: Problem, point: Point, violation: Array, values: Array, tol: Array) -> Array:
    """The relative KKT residual, with every part in the units of X.

    X is the exact answer for cones shifted by `primal` and a Q shifted by `dual`.
    `values` are the eigenvalues of t - b.
    """
    box = problem.blocks[0]
    a, h, x = box.coupling.scale, box.operator.weight, point.x[0]
    eps = jnp.finfo(x.dtype).eps
    typical = a[0] ** 2
    stiffness = jnp.where(h > 0, jnp.maximum(h, _NEGLIGIBLE_WEIGHT * typical), typical)
    force = box.operator(x)
    dual = x - box.domain.project(x - (force - box.coupling.adjoint(point.multiplier)) / stiffness)
    primal = violation / a

    # Only if the box holds 0 can X vanish. Then rounding in Q is the scale that remains.
    may_vanish = largest(box.domain.project(jnp.zeros_like(x))) == 0
    floor = jnp.where(may_vanish, jnp.minimum(20 * eps / tol, 1), 0) * norm(box.operator.centre)
    size, top = jnp.maximum(norm(x), floor), jnp.maximum(largest(x), floor)
    # An eigenvalue is known to eps times the largest, which matters if it may be negative.
    blur = eps * jnp.maximum(-values[:, 0], values[:, -1])
    blur = jnp.max(jnp.where(values[:, 0] < 10 * blur, blur, 0)) / largest(a)

    # The gap makes a short distance |X - Q| accurate relative to itself, and not only to |X|.
    near = jnp.maximum(_NEAR, 100 * eps / tol) * norm(a[0] * x)
    value = trees.dot(force, x - box.operator.centre) + near * (near + norm(point.multiplier))
    value = value + norm(point.multiplier) * floor * largest(a)
    return largest((
        ratio(jnp.maximum(norm(primal), norm(dual)) + blur, size),
        ratio(largest((primal, dual)), _ENTRY_SLACK * top),
        ratio(trees.dot(point.multiplier, violation), value),
    ))  # fmt: skip


def certify(problem: Problem, x: Array, violation: Array) -> tuple[Array, Array]:
    """Whether the steady part of the violation yields a Farkas certificate y, and that y.

    y is semidefinite, and <b, y> exceeds the supremum of <A'y, X> over the box.
    """
    box = problem.blocks[0]
    a, (lower, upper) = box.coupling.scale, box.domain._bounds(x)
    sign, identity = jnp.sign(a[:, :1, :1]), jnp.eye(len(x), dtype=x.dtype)
    y = spectral.positive_part(-spectral.symmetrise(normalised(violation)))
    if len(a) == 1:
        # A variable whose diagonal entry is free to grow takes no part in any conflict.
        held = jnp.isfinite(jnp.diagonal(jnp.where(sign[0] > 0, upper, lower)))
        y = jnp.where((held[:, None] & held[None, :])[None], y, 0)

    # Cancel what leaks where the box is open by adding diagonally dominant matrices.
    leak = box.domain._support(box.coupling.adjoint(y))[1] * (1 - identity)
    dominant = identity * jnp.sum(jnp.abs(leak), axis=1, keepdims=True) - sign[0] * leak
    y = y.at[0].add(dominant / jnp.abs(a[0]))
    leak = box.domain._support(box.coupling.adjoint(y))[1] * identity
    y = y + jnp.maximum(-sign * leak[None], 0) / jnp.abs(a)

    pressure = box.coupling.adjoint(y)
    support, leak = box.domain._support(pressure)
    eps = jnp.finfo(x.dtype).eps
    sizes = jnp.linalg.norm(jnp.abs(a * x[None]) + jnp.abs(problem.rhs), axis=(1, 2))
    rounding = 20 * eps * (jnp.sum(jnp.linalg.norm(y, axis=(1, 2)) * sizes) + jnp.abs(support))
    sealed = largest(leak) <= 20 * eps * largest(a * y)
    proved = sealed & (trees.dot(problem.rhs, y) - support > rounding)
    return proved, jnp.where(proved, normalised(y), 0)


def fixed_point(problem: Problem, point: Point) -> FixedPoint:
    level = problem.blocks[0].coupling.apply(point.x[0])
    sizes = map(norm, jax.lax.stop_gradient((point.multiplier, level)))
    beta = jnp.minimum(1.6 * jnp.sqrt(1 + ratio(*sizes)), MOST_BETA)

    def advance(problem: Problem, u: Array) -> tuple[Array, Point]:
        t = u.reshape(level.shape)
        negative = -spectral.positive_part(problem.rhs - t)
        _, x, violation = box_step(problem, t, negative, beta)
        return (t + violation).ravel(), to_point(problem, t, negative, x, beta)

    return to_state(problem, point, beta).ravel(), advance
