"""Anderson acceleration of a fixed-point map on pytrees. The caller supplies the safeguard."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.trees import Node


class Anderson(Node):
    """The last few differences of residuals and of images, in a ring."""

    residual_changes: Any
    image_changes: Any
    gram: Array
    # The products of the residual differences with the last residual.
    target: Array
    residual: Any
    image: Any
    # How many points have been seen since the memory was last cleared.
    count: Array

    @classmethod
    def empty(cls, memory: int, like: Any) -> "Anderson":
        changes = jax.tree.map(lambda leaf: jnp.zeros((memory, leaf.size), leaf.dtype), like)
        gram = jnp.zeros((memory, memory), jax.tree.leaves(like)[0].dtype)
        zero = trees.zeros_like(like)
        return cls(changes, changes, gram, gram[0], zero, zero, jnp.zeros((), jnp.int32))

    def cleared(self, condition: Array | bool = True) -> "Anderson":
        return self._with(count=jnp.where(condition, 0, self.count))

    def extrapolate(self, residual: Any, image: Any, size: Array) -> tuple["Anderson", Any]:
        """Record a point's finite residual, of norm `size`, and its image.

        Returns the jump to add to that image.
        """
        memory = len(self.target)
        slot = (self.count - 1) % memory
        place = jnp.arange(memory) == slot

        def record(ring: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(ring, new.ravel(), slot, 0)

        change = trees.subtract(residual, self.residual)
        residual_changes = jax.tree.map(record, self.residual_changes, change)
        image_changes = jax.tree.map(record, self.image_changes, trees.subtract(image, self.image))
        with jax.default_matmul_precision("highest"):
            products = jax.tree.map(lambda ring, r: ring @ r.ravel(), residual_changes, residual)
            target = jnp.asarray(sum(jax.tree.leaves(products)))
            # Memory traffic is the cost here, and the new row of the Gram matrix needs none.
            row = jnp.where(place, trees.dot(change, change), target - self.target)
            gram = jnp.where(place[:, None], row[None, :], self.gram)
            gram = jnp.where(place[None, :], row[:, None], gram)
            weights = _least_squares(gram, target, size**2, self.count)
            jump = jax.tree.map(
                lambda ring, v: (-weights @ ring).reshape(v.shape), image_changes, image
            )
        return Anderson(
            residual_changes, image_changes, gram, target, residual, image, self.count + 1
        ), jump


def _least_squares(gram: Array, target: Array, size: Array, count: Array) -> Array:
    """Solve the regularised normal equations of the first `count` slots.

    The system is tiny and definite, so plain elimination beats a call to LAPACK or cuSOLVER.
    """
    memory, info = len(target), jnp.finfo(gram.dtype)
    used = jnp.arange(memory) < count
    identity = jnp.eye(memory, dtype=gram.dtype)
    ridge = info.eps**0.7 * (jnp.diagonal(gram) + 1e-2 * size) + info.tiny**0.9
    matrix = jnp.where(used[:, None] & used[None, :], gram + identity * ridge[None, :], identity)
    table = jnp.concatenate([matrix, jnp.where(used, target, 0)[:, None]], axis=1)

    def eliminate(k: Array, table: Array) -> Array:
        pivot = table[k] / table[k, k]
        others = table - table[:, k, None] * pivot[None, :]
        return jnp.where((jnp.arange(memory) == k)[:, None], pivot[None, :], others)

    weights: Array = jax.lax.fori_loop(0, memory, eliminate, table)[:, -1]
    return jnp.where(jnp.all(jnp.isfinite(weights)), weights, 0)
