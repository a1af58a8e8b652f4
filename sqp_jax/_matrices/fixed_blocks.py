"""Correlation matrices with fixed blocks that are nearly singular, as in a stress test.

As a fixed block nears singularity, the cone's multiplier grows without bound, and ADMM slows. So
the block is rotated to its eigenbasis, where each eigenvector can be scaled by its own eigenvalue.
The rotation leaves the problem unchanged only if the block's rows all have the same weights, and no
bounds.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._jax.control import is_traced, when
from sqp_jax._jax.trees import Node
from sqp_jax._linalg.spectral import congruence, decompose, product
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.held_entries import MIN_ROOM, SAFE_ROOM
from sqp_jax._matrices.null_spaces import NullSpace


def may_be_singular(data: Data) -> bool:
    """Whether fixed entries may make the answer singular, or nearly so.

    It is false only if concrete data rules that out. The search for singular blocks would then find
    nothing, so it is not compiled.
    """
    constraints = (data.fixed, data.lower, data.upper)
    if data.fixed is None or data.hermitian or not any(map(np.ndim, constraints)):
        return False
    if is_traced(constraints, data.floor):
        return True
    fixed, lower, upper = (np.broadcast_to(part, data.target.shape) for part in constraints)
    largest = 1 - float(data.floor)
    held = fixed | (lower == upper) | (np.maximum(lower, -upper) > largest - SAFE_ROOM)
    held &= ~np.eye(len(held), dtype=bool)
    if not len(inside := np.flatnonzero(held.any(axis=1))):
        return False
    if is_traced(data.target):
        return True
    # By interlacing, no block of held entries has a lower eigenvalue than this matrix has.
    values = np.where(fixed, data.target, np.clip(0, lower, upper))
    within = np.where(held, values, 0)[np.ix_(inside, inside)]
    return bool(largest + np.linalg.eigvalsh(within.astype(float))[0] < SAFE_ROOM)


class Rotation(Node):
    """An orthogonal matrix that rotates some blocks, and the scale of each of its directions."""

    blocks: Array
    basis: Array
    scales: Array

    @classmethod
    def of(cls, data: Data, lower: Array, upper: Array, null: NullSpace, wanted: Array) -> Self:
        """The rotation for a box that includes the fixed entries. It may be the identity."""
        blocks = _rotatable_blocks(lower, upper, data.weights)
        identity = jnp.eye(len(blocks), dtype=lower.dtype)

        def rotated(still: Self) -> Self:
            held, inside = jnp.where(blocks, lower, 0), jnp.any(blocks, axis=1)
            basis = _eigenbasis(blocks, held)
            room = jnp.sum(basis * product(held, basis), axis=0) - data.floor
            # The face of the cone holds a null direction at zero, so it needs no scale.
            is_null = jnp.sum(product(basis.T, null.basis) ** 2, axis=1) > 0.5
            scales = jax.lax.rsqrt(jnp.clip(jnp.abs(room), MIN_ROOM, 1))
            found = cls(blocks, basis, jnp.where(inside & ~is_null, scales, 1))
            needed = jnp.any(inside & (room < SAFE_ROOM))
            return jax.tree.map(lambda a, b: jnp.where(needed, a, b), found, still)

        still = cls(jnp.zeros_like(blocks), identity, jnp.ones_like(identity[0]))
        return when(wanted & jnp.any(blocks), rotated, still)

    def forward(self, matrices: Array) -> Array:
        return congruence(self.basis.T, matrices)

    def backward(self, matrices: Array) -> Array:
        return congruence(self.basis, matrices)

    def rotated(self, target: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The target and the bounds in the new basis."""
        inside, held = jnp.any(self.blocks, axis=1), jnp.where(self.blocks, lower, 0)
        held, target = self.forward(held), self.forward(jnp.where(self.blocks, held, target))

        def bound(given: Array, absent: float) -> Array:
            outside = jnp.where(inside[:, None] | inside[None, :], absent, given)
            return jnp.where(self.blocks, held, outside)

        return target, bound(lower, -jnp.inf), bound(upper, jnp.inf)


class WeightChange(Node):
    """The term that a change in the weights adds to the operator, in the rotated basis.

    Its value is zero, and only its derivative matters. A derivative may change the weights of one
    row of a block alone, and the rotation does not commute with that.
    """

    rotation: Rotation
    change: Array
    target: Array

    def __call__(self, x: Array) -> Array:
        return self.rotation.forward(self.change * self.rotation.backward(x - self.target))


def _rotatable_blocks(lower: Array, upper: Array, weights: Array | None) -> Array:
    """The mask of the fixed blocks whose rows are alike: equal in weight, and otherwise free."""
    mask = lower == upper
    first = jnp.argmax(mask, axis=1)
    # Bounds at -1 and 1 count as none, since the cone implies them. The matrices are symmetric, and
    # indexing their columns keeps rows that are split over devices where they are.
    alike = (mask == mask[:, first].T) & (mask | ((lower <= -1) & (upper >= 1)))
    if weights is not None:
        H = weights[None, :] if weights.ndim == 1 else weights
        alike &= mask | (H[:, first] == H).T
    is_usable = jnp.all(alike, axis=1) & (jnp.sum(mask, axis=1) > 1)
    whole = jnp.all(~mask | (is_usable[None, :] & (first[None, :] == first[:, None])), axis=1)
    return mask & whole[:, None]


def _eigenbasis(blocks: Array, held: Array) -> Array:
    """The eigenvectors of each block, in its own rows and columns, from one decomposition.

    Each block's spectrum is first shifted away from the others, so that equal eigenvalues cannot
    mix two blocks.
    """
    inside, eye = jnp.any(blocks, axis=1), jnp.eye(len(held), dtype=held.dtype)
    first, index = jnp.argmax(blocks, axis=1), jnp.arange(len(held))
    radii = jnp.max(jnp.where(blocks, jnp.sum(jnp.abs(held), axis=1)[None, :], 0), axis=1) + 1
    widths = jnp.where(inside & (first == index), 2 * radii, 0)
    shifts = jnp.where(inside, jnp.cumsum(widths)[first] - radii, 0)
    vectors = decompose(held + eye * shifts[None, :])[1]
    place = jnp.argsort(jnp.argsort(shifts, stable=True))
    return jnp.where(blocks, vectors[:, place], jnp.where(inside[:, None], 0, eye))
