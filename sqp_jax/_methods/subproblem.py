"""An inner solver for the block equations that have no closed form."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.trees import Node, norm, positive_or, select

T = TypeVar("T")
_MOST_STEPS = 2000


class _Search(Node):
    x: Any
    force: Any
    stiffness: Array
    error: Array
    steps: Array


def solve_subproblem(
    force: Callable[[T], T],
    resolve: Callable[[T, Array], T],
    start: T,
    stiffness: Array,
    tol: Array,
) -> tuple[T, Array, Array]:
    """Solve 0 in force(x) + B(x), for a strongly monotone sum, by the extragradient method.

    `resolve(v, s)` solves 0 in s (x - v) + B(x): for a set, it is the projection. `stiffness`
    estimates the Lipschitz constant of `force`, and is adapted. The search stops when its step is
    `tol` times its first, or is lost in rounding.

    Returns:
        The solution, the new stiffness, and whether all stayed finite.
    """
    eps = jnp.finfo(stiffness.dtype).eps

    def move(search: _Search, push: T) -> T:
        return resolve(trees.add_scaled(search.x, -1 / search.stiffness, push), search.stiffness)

    def advance(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, first = carry
        trial = move(search, search.force)
        push = force(trial)
        distance = norm(trees.subtract(trial, search.x))
        change = norm(trees.subtract(push, search.force))
        settled = distance <= 16 * eps * (norm(trial) + norm(push) / search.stiffness)
        x = move(search, push)
        pushed = force(x)
        safe = (settled | (change <= 0.8 * search.stiffness * distance)) & trees.all_finite(pushed)
        # A step of 1 / (2 L) contracts best, for an operator that is a gradient.
        aim = jnp.clip(
            positive_or(2 * change / distance, 0), 0.7 * search.stiffness, 8 * search.stiffness
        )
        stiffness = jnp.where(safe, aim, jnp.maximum(aim, 2 * search.stiffness))
        error = jnp.where(safe, jnp.where(settled, 0, search.stiffness * distance), jnp.inf)
        x, pushed = select(safe, (x, pushed), (search.x, search.force))
        stiffness = jnp.where(safe & settled, search.stiffness, stiffness)
        return _Search(x, pushed, stiffness, error, search.steps + 1), jnp.where(
            safe & (first == 0), error, first
        )

    search, _ = jax.lax.while_loop(
        lambda c: (
            (c[0].error > tol * c[1]) & (c[0].steps < _MOST_STEPS) & jnp.isfinite(c[0].stiffness)
        ),
        advance,
        (
            _Search(start, force(start), stiffness, stiffness * jnp.inf, jnp.zeros((), jnp.int32)),
            0 * stiffness,
        ),
    )
    return (
        search.x,
        search.stiffness,
        jnp.isfinite(search.stiffness) & trees.all_finite(search.force),
    )
