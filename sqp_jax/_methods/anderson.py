"""Anderson acceleration of a fixed-point map on flat vectors. The caller supplies the safeguard."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node


class Anderson(Node):
    """The last few differences of residuals and of images, in a ring."""

    residual_changes: Array
    image_changes: Array
    gram: Array
    residual: Array
    image: Array
    # How many points have been seen since the memory was last cleared.
    count: Array

    @classmethod
    def empty(cls, memory: int, size: int, dtype: Any) -> "Anderson":
        changes, vector = jnp.zeros((memory, size), dtype), jnp.zeros(size, dtype)
        gram = jnp.zeros((memory, memory), dtype)
        return cls(changes, changes, gram, vector, vector, jnp.zeros((), jnp.int32))

    def cleared(self, condition: Array | bool = True) -> "Anderson":
        return self._with(count=jnp.where(condition, 0, self.count))

    def extrapolate(self, residual: Array, image: Array) -> tuple["Anderson", Array]:
        """Record a point's finite residual and image; return the jump to add to that image."""
        memory = self.gram.shape[0]
        slot = (self.count - 1) % memory
        change = residual - self.residual
        residual_changes = jax.lax.dynamic_update_index_in_dim(self.residual_changes, change, slot, 0)
        image_changes = jax.lax.dynamic_update_index_in_dim(
            self.image_changes, image - self.image, slot, 0
        )
        with jax.default_matmul_precision("highest"):
            row, target = residual_changes @ change, residual_changes @ residual
            place = jnp.arange(memory) == slot
            gram = jnp.where(place[:, None], row[None, :], self.gram)
            gram = jnp.where(place[None, :], row[:, None], gram)
            weights = _least_squares(gram, target, residual @ residual, self.count)
            jump = -(weights @ image_changes)
        updated = Anderson(residual_changes, image_changes, gram, residual, image, self.count + 1)
        return updated, jump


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
