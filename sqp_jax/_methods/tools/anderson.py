"""Anderson acceleration of a fixed-point map on pytrees. The caller supplies the safeguard."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import repeat
from sqp_jax._base.devices import by_platform
from sqp_jax._base.reductions import Dot, Norm, at_once
from sqp_jax._base.trees import Node

# The ridge is eps to this power: enough to outweigh rounding in the Gram matrix, and no more.
_RIDGE = 0.7
# It also has a floor, a share of the squared residual, so that a difference of 0 gets no weight.
_NEGLIGIBLE = 1e-2
_HEADROOM = 1e4  # keeps a pivot from underflowing
_MOST_UNROLLED = 3  # so few pivots compile as soon as a loop does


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
    def after(cls, memory: int, residual: Any, image: Any) -> "Anderson":
        """The memory of one point. The residual may have fewer parts than the image."""
        residuals, images = jax.tree.map(functools.partial(trees.blanks, memory), (residual, image))
        gram = jnp.zeros((memory, memory), jax.tree.leaves(image)[0].dtype)
        return cls(residuals, images, gram, gram[0], residual, image, jnp.ones((), jnp.int32))

    @classmethod
    def empty(cls, memory: int, like: Any) -> "Anderson":
        zero = trees.zeros_like(like)
        return cls.after(memory, zero, zero).cleared()

    def cleared(self, condition: Array | bool = True) -> "Anderson":
        return self._with(count=jnp.where(condition, 0, self.count))

    def extrapolate(self, residual: Any, image: Any) -> tuple["Anderson", Any, Array]:
        """Record a point's finite residual, and its image.

        Returns the new memory, the jump to add to that image, and the norm of the residual.
        """
        memory = len(self.target)
        slot = (self.count - 1) % memory
        place = jnp.arange(memory, dtype=jnp.int32) == slot

        def record(ring: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(ring, new, slot, 0)

        change = trees.subtract(residual, self.residual)
        residual_changes = jax.tree.map(record, self.residual_changes, change)
        image_changes = jax.tree.map(record, self.image_changes, trees.subtract(image, self.image))
        with jax.default_matmul_precision("highest"):
            target, own, size = _products(residual_changes, residual, change)
            # Memory traffic is the cost here, and the new row of the Gram matrix needs none.
            row = jnp.where(place, own, target - self.target)
            gram = jnp.where(place[:, None], row[None, :], self.gram)
            gram = jnp.where(place[None, :], row[:, None], gram)
            weights = _least_squares(gram, target, size**2, self.count)
            jump = jax.tree.map(functools.partial(_combination, -weights), image_changes)
        rings = residual_changes, image_changes
        return Anderson(*rings, gram, target, residual, image, self.count + 1), jump, size


def _products(rings: Any, residual: Any, change: Any) -> tuple[Array, Array, Array]:
    """Each remembered change times the residual, the last one squared, and the residual's norm."""
    leaves = jax.tree.leaves(rings)
    if all(ring.ndim == 2 for ring in leaves):
        products = sum(jax.tree.leaves(jax.tree.map(jnp.matmul, rings, residual)))
        return jnp.asarray(products), trees.dot(change, change), trees.norm(residual)
    members = [Dot(list(parts), jax.tree.leaves(residual)) for parts in zip(*leaves, strict=True)]
    products, own, size = at_once(members, Dot(change, change), Norm(residual))
    return jnp.stack(products), own, size


def _combination(weights: Array, ring: Array) -> Array:
    if ring.ndim == 2:
        return weights @ ring
    return functools.reduce(jnp.add, (w * member for w, member in zip(weights, ring, strict=True)))


def _least_squares(gram: Array, target: Array, size: Array, count: Array) -> Array:
    """Solve the regularised normal equations of the first `count` slots.

    The system is tiny and definite, so plain elimination beats a call to LAPACK or cuSOLVER.
    """
    memory, info = len(target), jnp.finfo(gram.dtype)
    used = jnp.arange(memory, dtype=jnp.int32) < count
    identity = jnp.eye(memory, dtype=gram.dtype)
    ridge = info.eps**_RIDGE * (gram + _NEGLIGIBLE * size) + info.tiny * _HEADROOM
    matrix = jnp.where(used[:, None] & used[None, :], gram + identity * ridge, identity)
    table = jnp.concatenate([matrix, jnp.where(used, target, 0)[:, None]], axis=1)

    if memory <= _MOST_UNROLLED:
        weights = _eliminate(table)
    else:
        weights = by_platform(table, cpu=_eliminate_in_a_loop, accelerator=_eliminate)
    return jnp.where(jnp.all(jnp.isfinite(weights)), weights, 0)


def _pivot(k: Array | int, table: Array) -> Array:
    pick: Any = jax.lax.index_in_dim if isinstance(k, int) else jax.lax.dynamic_index_in_dim
    row, column = pick(table, k, 0), pick(table, k, 1)
    row /= pick(row, k, 1)
    return jnp.where(
        jnp.arange(len(table), dtype=jnp.int32)[:, None] == k, row, table - column * row
    )


def _eliminate(table: Array) -> Array:
    """Gauss and Jordan's method. Written out, a pivot is two kernels, and in a loop it is five."""
    for k in range(len(table)):
        table = _pivot(k, table)
    return table[:, -1]


@jax.custom_batching.custom_vmap
def _eliminate_in_a_loop(table: Array) -> Array:
    """On a CPU the loop compiles far sooner, and runs as fast unless it is over a batch."""
    return repeat(jnp.int32(len(table)), _pivot, table)[:, -1]


@_eliminate_in_a_loop.def_vmap
def _eliminate_members(_size: int, _batched: Any, tables: Array) -> tuple[Array, bool]:
    return jax.vmap(_eliminate)(tables), True
