"""Saves a method's state in its `Solution`, so that a solve that ran out of iterations can go on.

A point alone is a poor start. The method would have to find its penalty, its metric and its
acceleration again, and a long solve that is cut into short ones might never finish.

The state is saved as one array of bits, so every `Solution` has the same pytree structure. Its
first entry is a checksum of the problem and the method. The state is used only if that matches.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.method import Method
from sqp_jax._core.problem import Problem
from sqp_jax._jax.jaxprs import primitive_names
from sqp_jax._jax.trees import select


def checksum(problem: Problem, method: Method, state: Any) -> Array:
    """An odd number that almost surely changes with the problem's data or code, or the method."""
    names = primitive_names(lambda p, x: (p.evaluate(x), p._couple(x)), problem, problem._zeros().x)
    names += [type(part).__name__ for part in (*problem._domains, state)]
    total = jnp.uint32(zlib.crc32(repr((names, _lengths(state))).encode()))
    for leaf in jax.tree.leaves((problem, method)):
        # Two programmes may round computed data differently, so only 32 bits of each number count.
        bits = jnp.real(jnp.ravel(leaf)).astype(jnp.float32).view(jnp.uint32)
        mixed = (bits ^ (bits >> 16)) * (2 * jnp.arange(bits.size, dtype=jnp.uint32) + 1)
        total = total * np.uint32(0x9E3779B1) + jnp.sum(mixed, dtype=jnp.uint32)
    return total | 1


def _lengths(state: Any) -> list[int]:
    """How many 32-bit words each leaf takes."""
    return [leaf.size * max(leaf.dtype.itemsize // 4, 1) for leaf in jax.tree.leaves(state)]


def saved(state: Any, key: Array, length: int | None) -> Array:
    """The checksum `key` and the state. If they do not fit in a given `length`, it is all zeros."""
    if length is not None and length <= sum(_lengths(state)):
        return nothing(length)
    leaves = (leaf.ravel() for leaf in jax.tree.leaves(state))
    words = [v.astype(jnp.uint32) if v.dtype == bool else v.view(jnp.uint32) for v in leaves]
    return padded(jnp.concatenate([key[None], *words]), length or 0).view(jnp.int32)


def nothing(length: int | None) -> Array:
    return jnp.zeros(length or 1, jnp.int32)


def padded(words: Array, length: int) -> Array:
    return jnp.pad(words, (0, max(length - len(words), 0)))


def restored(words: Array | None, key: Array, fresh: Any) -> Any:
    """The saved state if it belongs to the checksum `key`, and otherwise the `fresh` one."""
    (leaves, structure), ends = jax.tree.flatten(fresh), np.cumsum([1, *_lengths(fresh)])
    if words is None or len(words) < ends[-1]:
        return fresh
    words = words.view(jnp.uint32)
    found = [
        (part != 0 if like.dtype == bool else part.view(like.dtype)).reshape(like.shape)
        for part, like in zip(jnp.split(words, ends)[1:-1], leaves, strict=True)
    ]
    return select(words[0] == key, jax.tree.unflatten(structure, found), fresh)
