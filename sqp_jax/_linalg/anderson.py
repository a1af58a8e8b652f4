"""Anderson acceleration of a fixed-point map on pytrees. The caller supplies the safeguard.

For a point z, its *image* is T(z), and its *residual* is T(z) - z. The method finds the combination
of recent residuals that is smallest, and jumps to the same combination of their images.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax import trees
from sqp_jax._jax.control import repeat
from sqp_jax._jax.devices import by_platform
from sqp_jax._jax.reductions import Dot, Norm, at_once
from sqp_jax._jax.trees import Node

# The Gram matrix gets a ridge of eps to this power, relative to its diagonal. It is singular when
# the residuals are nearly dependent, as they are near convergence.
_RIDGE = 0.7
# The ridge also includes this share of the squared residual, so that a tiny difference does not get
# a huge weight.
_NEGLIGIBLE = 1e-2
# And it is at least this many times the smallest float, so that no pivot underflows.
_HEADROOM = 1e4
# Elimination with up to this many pivots is written out. More would compile slower than a loop.
_MAX_UNROLLED = 3


class Anderson(Node):
    """The last few differences of residuals and of images, in a ring buffer."""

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
        residuals, images = jax.tree.map(
            functools.partial(trees.zero_stack, memory), (residual, image)
        )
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
            # The new row of the Gram matrix is a difference of known products, so it needs no pass
            # over memory.
            row = jnp.where(place, own, target - self.target)
            gram = jnp.where(place[:, None], row[None, :], self.gram)
            gram = jnp.where(place[None, :], row[:, None], gram)
            weights = _least_squares(gram, target, size**2, self.count)
            jump = jax.tree.map(functools.partial(_combination, -weights), image_changes)
        rings = residual_changes, image_changes
        return Anderson(*rings, gram, target, residual, image, self.count + 1), jump, size


def _products(rings: Any, residual: Any, change: Any) -> tuple[Array, Array, Array]:
    """Each stored difference times the residual, the newest squared, and the residual's norm."""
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

    if memory <= _MAX_UNROLLED:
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
    """Gauss-Jordan elimination, unrolled. A pivot then takes two kernels, and in a loop five."""
    for k in range(len(table)):
        table = _pivot(k, table)
    return table[:, -1]


@jax.custom_batching.custom_vmap
def _eliminate_in_a_loop(table: Array) -> Array:
    """The same in a loop. On a CPU that compiles far sooner, and runs as fast except on a batch."""
    return repeat(jnp.int32(len(table)), _pivot, table)[:, -1]


@_eliminate_in_a_loop.def_vmap
def _eliminate_members(_size: int, _batched: Any, tables: Array) -> tuple[Array, bool]:
    return jax.vmap(_eliminate)(tables), True
