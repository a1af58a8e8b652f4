"""The players' costs, their gradients, and a test that no player would move."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.operators import Operator
from sqp_jax._core.sets.box import Box
from sqp_jax._jax.caching import bounded_jit
from sqp_jax._jax.control import varying_like
from sqp_jax._jax.functions import Staged, as_pytree, stage
from sqp_jax._jax.trees import largest, positive_or, static
from sqp_jax._linalg.pseudorandom import pseudorandom

# The trial moves, relative to the size of x. A cost that is not convex may show it only nearby, or
# only far away.
_LENGTHS = (0.03, -0.03, 1, -1, 30, -30)


class OwnGradients(Operator):
    """The game's operator: each player's gradient in their own strategy, concatenated."""

    costs: tuple[Staged, ...]
    sizes: tuple[int, ...] = static()

    @bounded_jit  # a solve calls this in some twenty places, and so traces it once
    def __call__(self, x: Array) -> Array:
        # Inside `shard_map`, JAX would sum a derivative at a shared point over the devices.
        x = varying_like(x, self)
        edges = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        return jnp.concatenate([
            jax.grad(lambda x, cost=cost: cost(x).reshape(()))(x)[first:last]
            for cost, (first, last) in zip(self.costs, edges, strict=True)
        ])  # fmt: skip


def stage_costs(costs: Sequence[Any], n: int, dtype: Any, context: Any) -> tuple[Staged, ...]:
    staged = []
    for i, cost in enumerate(costs):
        if not callable(cost):
            raise ValueError(f"costs[{i}] must be callable, but is {type(cost).__name__}")
        staged.append(stage(f"costs[{i}]", as_pytree(cost), (n,), dtype, context))
        if np.prod(staged[-1].shape) != 1:
            raise ValueError(
                f"costs[{i}] must return a scalar, but returns shape {staged[-1].shape}"
            )
    return tuple(staged)


def has_better_reply(
    operator: OwnGradients, domain: Box, violation: Callable[[Array], Array], x: Array
) -> Array:
    """Whether one of a few feasible moves gains a player more than a convex cost could allow.

    That proves that a stationary x is no equilibrium, as when a payoff was given in place of a
    cost. `violation` is positive for each shared constraint that is broken.
    """
    owners = np.repeat(np.arange(len(operator.sizes)), operator.sizes)
    size, noise = positive_or(largest(x), 1), pseudorandom(x.shape, x.dtype)
    allowed, gradients = jnp.maximum(violation(x), 0), operator(x)
    lengths = jnp.array(_LENGTHS, x.dtype)[:, None]
    moves = size * jnp.concatenate([lengths * jnp.abs(noise)[None], lengths * noise[None]])
    reach = 1 + jnp.max(jnp.abs(moves), axis=1) / size
    # A cost may be 0 at x only because its terms cancel. Its value at a second point shows their
    # size.
    known = jnp.stack([x, domain.project(x + size * noise / 2)])

    def gains(player: int, cost: Staged) -> Array:
        replies = jnp.where((owners == player)[None], domain.project(x[None] + moves), x[None])
        values = jax.lax.map(lambda y: cost(y).reshape(()), jnp.concatenate([known, replies]))
        here, elsewhere, there = values[0], positive_or(jnp.abs(values[1]), 0), values[2:]
        terms = gradients[None] * (replies - x[None])
        rounding = jnp.abs(here) + jnp.abs(there) + reach * elsewhere + jnp.abs(terms).sum(axis=1)
        least = here + jnp.minimum(terms.sum(axis=1), 0) - jnp.finfo(x.dtype).eps ** 0.5 * rounding
        feasible = jnp.all(jax.lax.map(violation, replies) <= allowed[None], axis=1)
        return jnp.any(feasible & (there < least))

    return jnp.any(jnp.stack([gains(*pair) for pair in enumerate(operator.costs)]))
