"""One operation on several blocks at once, with cones of one size decomposed together."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from sqp_jax._sets.base import ConvexSet


def map_sets(
    operation: Callable[..., Array], sets: Sequence[ConvexSet], *arguments: Sequence[Array]
) -> tuple[Array, ...]:
    """`operation(set, *arrays)` for each block. All arrays of a block have the block's shape."""
    groups: dict[object, list[int]] = {}
    for i, domain in enumerate(sets):
        key = (type(domain), arguments[0][i].shape) if domain._stackable else i
        groups.setdefault(key, []).append(i)

    results: dict[int, Array] = {}
    for members in groups.values():
        first = members[0]
        if len(members) == 1:
            results[first] = operation(sets[first], *(arrays[first] for arrays in arguments))
        else:
            stacks = (jnp.stack([arrays[i] for i in members]) for arrays in arguments)
            results.update(zip(members, operation(sets[first], *stacks), strict=True))
    return tuple(results[i] for i in range(len(sets)))
