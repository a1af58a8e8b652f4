"""Loops and branches that stay cheap under `vmap`, and well typed inside `shard_map`.

`shard_map` requires a loop's carry to vary across devices from the start if it ever will. These
forms see to that, so a counter may start as a plain zero.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import select

T = TypeVar("T")


def is_per_device() -> bool:
    """Whether this is traced inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_like(value: T, others: Any) -> T:
    """`value`, typed as varying across devices wherever any of `others` does."""
    if not is_per_device():
        return value
    traced = [leaf for leaf in jax.tree.leaves(others) if isinstance(leaf, jax.core.Tracer)]
    flags = (jnp.any(jnp.zeros_like(leaf, bool)) for leaf in traced)
    flag = functools.reduce(jnp.logical_or, flags, jnp.zeros((), bool))
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), value)


def _as_carry(value: T, uses: Callable[[T], Any]) -> T:
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # A constant is on no mesh, so `vmap` could not give it a sharded axis. A product is on one.
        return jax.tree.map(lambda leaf: leaf * jnp.ones_like(leaf), value)
    if not is_per_device():
        return value
    return varying_like(value, (value, jax.make_jaxpr(uses)(value).consts))


def while_loop(unfinished: Callable[[T], Array], advance: Callable[[T], T], first: T) -> T:
    """`jax.lax.while_loop`."""
    first = _as_carry(first, lambda carry: (unfinished(carry), advance(carry)))
    return jax.lax.while_loop(unfinished, lambda carry: varying_like(advance(carry), carry), first)


def repeat(count: Array | int, advance: Callable[[Array, T], T], first: T) -> T:
    """`jax.lax.fori_loop` from 0 to `count`."""
    first = _as_carry(first, lambda carry: (count, advance(jnp.zeros((), jnp.int32), carry)))
    start = 0 if isinstance(count, int) else varying_like(jnp.zeros_like(count), first)
    return jax.lax.fori_loop(
        start, count, lambda k, carry: varying_like(advance(k, carry), carry), first
    )


@jax.custom_batching.custom_vmap
def batch_maximum(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over the members, which is then the same for all."""
    return value


@batch_maximum.def_vmap
def _reduce_members(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_maximum(jnp.max(values, axis=0, initial=values.dtype.type(0))), False


def for_members(condition: Array, new: T, old: T) -> T:
    """Under `vmap`, `new` for the members for which `condition` holds, and `old` for the others.

    It is for code that a single solve runs only if `condition` holds, and then it is just `new`.
    """
    return _if_asked(condition, varying_like(new, old), old)


@jax.custom_batching.custom_vmap
def _if_asked(condition: Array, new: Any, old: Any) -> Any:
    return new


@_if_asked.def_vmap
def _select_members(_size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
    chosen = jax.vmap(select, axes)(*arguments)
    return chosen, jax.tree.map(lambda _: True, chosen)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, or else `value`.

    Under `vmap`, `lax.cond` always runs its branch. This runs it only if some member needs it,
    but then for all: a loop inside `update` must itself ask for `condition`.
    """

    def branch(value: T) -> T:
        return for_members(condition, update(value), value)

    return jax.lax.cond(
        batch_maximum(condition), branch, lambda same: same, _as_carry(value, branch)
    )
