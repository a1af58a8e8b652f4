"""One operation on several blocks, in as few calls as their sets allow."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import interval


def map_sets(
    operation: Callable[..., Array], sets: Sequence[ConvexSet], *arguments: Sequence[Array]
) -> tuple[Array, ...]:
    """`operation(set, *arrays)` for each block. All arrays of a block have the block's shape."""
    groups: dict[object, list[int]] = {}
    for i, domain in enumerate(sets):
        groups.setdefault(domain._kind(arguments[0][i]) or i, []).append(i)

    results: dict[int, Array] = {}
    for members in groups.values():
        first, parts = sets[members[0]], [[arrays[i] for i in members] for arrays in arguments]
        if len(members) == 1:
            found = [operation(first, *(arrays[0] for arrays in parts))]
        elif first._separable:
            found = _end_to_end(operation, [sets[i] for i in members], parts)
        else:
            found = list(operation(first, *map(jnp.stack, parts)))
        results.update(zip(members, found, strict=True))
    return tuple(results[i] for i in range(len(sets)))


def _end_to_end(
    operation: Callable[..., Array], sets: list[Any], parts: list[list[Array]]
) -> list[Array]:
    """Concatenate blocks on intervals, apply the operation once, and split the result."""

    def joined(arrays: Sequence[Array]) -> Array:
        return jnp.concatenate([array.ravel() for array in arrays])

    whole = sets[0]
    if jax.tree.leaves(whole):
        ends = (domain._bounds(x) for domain, x in zip(sets, parts[0], strict=True))
        whole = interval(*map(joined, zip(*ends, strict=True)))
    pieces = jnp.split(
        operation(whole, *map(joined, parts)), np.cumsum([x.size for x in parts[0]])[:-1]
    )
    return [piece.reshape(x.shape) for piece, x in zip(pieces, parts[0], strict=True)]
