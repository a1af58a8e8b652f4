"""Groups of entries that must be equal. The projection on such arrays is each group's mean."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import while_loop
from sqp_jax._jax.trees import Node


class Groups(Node):
    """A partition of an array's entries into groups."""

    # For each entry: the flat index of the first entry of its group, and the size of that group.
    labels: Array
    sizes: Array

    @classmethod
    def joining(cls, labels: Array, first: Array, second: Array) -> Self:
        """The groups in `labels`, merged wherever `first[k]` and `second[k]` join two of them.

        This is parallel union-find (Shiloach and Vishkin, 1982). Each root is attached to a smaller
        one, and paths are then shortened by pointer jumping.
        """

        def hook(roots: Array) -> Array:
            a, b = roots[first], roots[second]
            parents = roots.at[jnp.maximum(a, b)].min(jnp.minimum(a, b))
            return while_loop(lambda v: jnp.any(v[v] != v), lambda v: v[v], parents)

        roots = while_loop(lambda v: jnp.any(v[first] != v[second]), hook, labels.ravel())
        sizes = jnp.zeros_like(roots).at[roots].add(1)[roots]
        return cls(roots.reshape(labels.shape), sizes.reshape(labels.shape))

    def _each(self, reduce: Callable[..., Any], values: Array) -> Array:
        values = jnp.broadcast_to(values, self.labels.shape).ravel()
        result: Array = reduce(values, self.labels.ravel(), len(values))[self.labels]
        return result

    def largest(self, values: Array) -> Array:
        return self._each(jax.ops.segment_max, values)

    def mean(self, values: Array) -> Array:
        # Differences from a group's first entry are small, so their long sum rounds little.
        first = jnp.broadcast_to(values, self.labels.shape).ravel()[self.labels]
        total = self._each(jax.ops.segment_sum, values - first)
        return first + total / self.sizes.astype(first.dtype)
