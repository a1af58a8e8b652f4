"""Loops and branches that work well under `vmap` and inside `shard_map`.

Under `vmap`, JAX turns a branch into code that always runs both sides. `when` skips the work unless
some member of the batch needs it.

Inside `shard_map`, each value's type says whether it may differ between devices, and a loop's state
must keep one type. A counter that starts as a constant 0, and later depends on the data, would
change its type and be refused. The loops here give the first state its final type.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import select

T = TypeVar("T")


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(*values: Any) -> bool:
    """Whether any value is hidden from this process: it is traced, or partly on other hosts."""
    arrays = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, Array))
    return has_tracer(values) or not all(
        a.is_fully_addressable or a.is_fully_replicated for a in arrays
    )


def is_per_device() -> bool:
    """Whether this is traced inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_like(value: T, others: Any) -> T:
    """`value`, with a type that lets it differ between devices wherever any of `others` may."""
    if not is_per_device():
        return value
    # Selecting between two copies changes no number, but the result takes on the flag's type.
    traced = [leaf for leaf in jax.tree.leaves(others) if isinstance(leaf, jax.core.Tracer)]
    flags = (jnp.any(jnp.zeros_like(leaf, bool)) for leaf in traced)
    flag = functools.reduce(jnp.logical_or, flags, jnp.zeros((), bool))
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), value)


def _as_carry(value: T, uses: Callable[[T], Any]) -> T:
    """A loop's first state, with the type that it will have after `uses` has been applied to it."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # A constant belongs to no mesh of devices, so `vmap` could not give it a sharded axis.
        # Multiplying it by 1 puts it on the present mesh.
        return jax.tree.map(lambda leaf: leaf * jnp.ones_like(leaf), value)
    if not is_per_device():
        return value
    return varying_like(value, (value, jax.make_jaxpr(uses)(value).consts))


def while_loop(unfinished: Callable[[T], Array], advance: Callable[[T], T], first: T) -> T:
    """`jax.lax.while_loop`, for a state that may start as a constant."""
    first = _as_carry(first, lambda carry: (unfinished(carry), advance(carry)))
    return jax.lax.while_loop(unfinished, lambda carry: varying_like(advance(carry), carry), first)


def repeat(count: Array | int, advance: Callable[[Array, T], T], first: T) -> T:
    """`jax.lax.fori_loop` from 0 to `count`, for a state that may start as a constant."""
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

    Use it inside a branch that is taken only if `condition` holds. A single solve then needs no
    selection, and gets `new` at no cost.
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

    Under `vmap`, `lax.cond` always runs its branch. This runs it only if some member needs it.
    It then runs for all of them, so a loop inside `update` must test `condition` itself, or it will
    wait for members whose results are thrown away.
    """

    def branch(value: T) -> T:
        return for_members(condition, update(value), value)

    return jax.lax.cond(
        batch_maximum(condition), branch, lambda same: same, _as_carry(value, branch)
    )


def in_place_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`when`, for a large `value` and a `condition` that all members of a batch share.

    A branch holds its results beside its arguments, but a loop overwrites its state. So this is a
    loop that runs at most once. `update` must use `value`, or XLA may hoist its work out.
    """
    return while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, value),
    )[1]
