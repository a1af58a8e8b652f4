"""An inner solver for the subproblems of the paper's other methods, which have no closed form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import while_loop
from sqp_jax._jax.trees import Node, all_finite, norm, positive_or, select
from sqp_jax._linalg import rounding

# The inner error must fall to this share of the first step, so it shrinks with the outer steps.
_TOL = 1e-4
# A limit on the inner iteration, so that it ends even on an operator that is not monotone.
_MAX_STEPS = 2000
# The extragradient method diverges unless the slope times the step length is below 1.
_SAFE = 0.8
# The stiffness is the inverse of the step length. After an accepted step it keeps at least the
# first share of its value. After a rejected one it grows by a factor between the other two, so that
# one wild slope does not stop all movement.
_MAX_FALL, _MIN_RISE, _MAX_RISE = 0.7, 2, 8


class _Search(Node):
    x: Any
    force: Any
    # The inverse of the step length, and the last slope of the force that was seen.
    stiffness: Array
    slope: Array
    error: Array
    steps: Array


def solve_subproblem(
    force: Callable[[Array], Array],
    resolve: Callable[[Array, Array], Array],
    start: Array,
    slope: Array,
    running: Array,
) -> tuple[Array, Array, Array]:
    """Solve 0 in force(x) + B(x), for a monotone force, from a warm start.

    `resolve(v, s)` solves 0 in s (x - v) + B(x): for a set, it is the projection. If the force's
    Jacobian is `slope` times the identity, as in the paper's experiment, one step is exact.
    Otherwise the extragradient method takes over, if the solve is still `running`.

    Returns:
        The solution, a new estimate of the slope, and whether all stayed finite.
    """

    def noise(x: Array, push: Array, stiffness: Array) -> Array:
        return rounding.of_formula(x.dtype) * (stiffness * norm(x) + norm(push))

    def advance(search: _Search) -> _Search:
        s = search.stiffness
        trial = resolve(search.x - search.force / s, s)
        push = force(trial)
        distance, change = norm(trial - search.x), norm(push - search.force)
        settled = s * distance <= noise(trial, push, s)
        x = resolve(search.x - push / s, s)
        pushed = force(x)
        safe = (settled | (change <= _SAFE * s * distance)) & all_finite(pushed)
        slope = jnp.where(settled, search.slope, positive_or(change / distance, search.slope))
        # A step of 1 / (2 L) contracts best, for a force that is a gradient.
        aim = jnp.clip(2 * slope, jnp.where(safe, _MAX_FALL, _MIN_RISE) * s, _MAX_RISE * s)
        error = jnp.where(safe, jnp.where(settled, 0, s * distance), jnp.inf)
        x, pushed = select(safe, (x, pushed), (search.x, search.force))
        return _Search(x, pushed, aim, slope, error, search.steps + 1)

    push = force(start)
    guess = resolve(start - push / slope, slope)
    pushed = force(guess)
    goal = positive_or(_TOL * slope * norm(guess - start), 0)
    exact = norm(pushed - push - slope * (guess - start)) <= goal + noise(guess, push, slope)
    x, push = select(exact, (guess, pushed), (start, push))
    error = jnp.where(exact, 0, slope * jnp.inf)
    search = while_loop(
        lambda s: running & (s.error > goal) & (s.steps < _MAX_STEPS) & jnp.isfinite(s.stiffness),
        advance,
        _Search(x, push, 2 * slope, slope, error, jnp.zeros((), jnp.int32)),
    )
    return search.x, search.slope, all_finite((search.stiffness, search.force))
