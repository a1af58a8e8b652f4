"""Control flow that stays cheap under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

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


def in_turn_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which under `vmap` takes the members one after another if it runs on a CPU.

    There a member then stays in cache, and stops when it is done. An accelerator vectorises.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(_size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        varies = jax.tree.leaves(batched)

        def member(inner: Callable[..., T], own: list[Array]) -> T:
            parts = iter(own)
            merged = [next(parts) if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
            return inner(*jax.tree.unflatten(structure, merged))

        results = jax.lax.platform_dependent(
            [leaf for leaf, v in zip(leaves, varies, strict=True) if v],
            cpu=functools.partial(jax.lax.map, functools.partial(member, wrapped)),
            default=jax.vmap(functools.partial(member, function)),
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
