"""Common sizes for entries that a set does not treat separately.

The stopping test compares each entry's error with that entry's size. On a cone or a simplex the
projection mixes entries, so a small one cannot be more accurate than its large neighbours. Such
entries are *pooled*: each is given the root mean square of their sizes.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._jax.reductions import Largest, Norm, at_once
from sqp_jax._jax.trees import positive_or


def pooled(sets: Sequence[ConvexSet], *sizes: Sequence[Array]) -> list[tuple[Array, ...]]:
    """Pool the sizes. Each argument, and each result, has one array for each set.

    Sizes are divided by their largest before they are squared, so that nothing overflows.
    """
    whole = {
        (k, i): arrays[i]
        for k, arrays in enumerate(sizes)
        for i, domain in enumerate(sets)
        if not (domain._separable or domain._by_rows)
    }
    (tops,) = at_once({key: Largest(array) for key, array in whole.items()})
    tops = {key: positive_or(top, 1) for key, top in tops.items()}
    (norms,) = at_once({key: Norm(array / tops[key]) for key, array in whole.items()})

    def one(k: int, i: int, array: Array) -> Array:
        if (k, i) in whole:
            return jnp.broadcast_to(tops[k, i] * (norms[k, i] / array.size**0.5), array.shape)
        return _by_rows(array) if sets[i]._by_rows else array

    return [tuple(one(k, i, a) for i, a in enumerate(arrays)) for k, arrays in enumerate(sizes)]


def tied_mean(domain: ConvexSet, values: Array) -> Array:
    """Replace each value by the mean over the entries that the set ties it to."""
    if domain._separable:
        return values
    axis = -1 if domain._by_rows else None
    return jnp.broadcast_to(jnp.mean(values, axis, keepdims=True), values.shape)


def _by_rows(sizes: Array) -> Array:
    top = positive_or(jnp.max(sizes, -1, keepdims=True), 1)
    mean = jnp.mean((sizes / top) ** 2, -1, keepdims=True)
    return jnp.broadcast_to(top * jnp.sqrt(mean), sizes.shape)
