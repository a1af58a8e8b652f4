"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, or else `value`.

    Under `vmap`, `lax.cond` always runs its branch. This runs it only if some member needs it.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        # XLA would hoist work that does not depend on the carry out of the loop.
        return jnp.zeros((), bool), update(jax.lax.optimization_barrier(carry[1]))

    return jax.lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]
