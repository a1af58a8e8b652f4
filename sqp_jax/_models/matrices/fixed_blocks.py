"""Correlation matrices with fixed blocks that are nearly singular, as in a stress test.

As a fixed block nears singularity the cone's multiplier grows without bound, and the method slows.
Rotating the block to its eigenbasis leaves the problem as it was, provided that all its rows have
the same weights and no bounds. There the cone can see each eigenvector in its own scale.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import is_traced
from sqp_jax._base.control import when
from sqp_jax._base.spectral import congruence, decompose, product
from sqp_jax._base.trees import Node
from sqp_jax._models.matrices.arguments import Data
from sqp_jax._models.matrices.held_entries import LEAST_ROOM, ROOMY
from sqp_jax._models.matrices.null_spaces import NullSpace


def may_be_singular(data: Data) -> bool:
    """False only if the fixed entries are known to be far from making the answer singular.

    The solve would then find nothing to rotate and no null space, so that search is not compiled.
    """
    pattern = (data.fixed, data.lower, data.upper)
    if data.fixed is None or data.hermitian or not any(map(np.ndim, pattern)):
        return False
    if is_traced(pattern, data.floor):
        return True
    fixed, lower, upper = (np.broadcast_to(part, data.target.shape) for part in pattern)
    largest = 1 - float(data.floor)
    held = fixed | (lower == upper) | (np.maximum(lower, -upper) > largest - ROOMY)
    held &= ~np.eye(len(held), dtype=bool)
    if not len(inside := np.flatnonzero(held.any(axis=1))):
        return False
    if is_traced(data.target):
        return True
    # By interlacing, no block of held entries has a lower eigenvalue than this matrix has.
    values = np.where(fixed, data.target, np.clip(0, lower, upper))
    within = np.where(held, values, 0)[np.ix_(inside, inside)]
    return bool(largest + np.linalg.eigvalsh(within.astype(float))[0] < ROOMY)


class Rotation(Node):
    """An orthogonal matrix that acts within some blocks, and how the cone scales each direction."""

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
            scales = jax.lax.rsqrt(jnp.clip(jnp.abs(room), LEAST_ROOM, 1))
            found = cls(blocks, basis, jnp.where(inside & ~is_null, scales, 1))
            needed = jnp.any(inside & (room < ROOMY))
            return jax.tree.map(lambda a, b: jnp.where(needed, a, b), found, still)

        still = cls(jnp.zeros_like(blocks), identity, jnp.ones_like(identity[0]))
        return when(wanted & jnp.any(blocks), rotated, still)

    def forth(self, matrices: Array) -> Array:
        return congruence(self.basis.T, matrices)

    def back(self, matrices: Array) -> Array:
        return congruence(self.basis, matrices)

    def rotated(self, target: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The target and the bounds in the new basis."""
        inside, held = jnp.any(self.blocks, axis=1), jnp.where(self.blocks, lower, 0)
        held, target = self.forth(held), self.forth(jnp.where(self.blocks, held, target))

        def bound(given: Array, absent: float) -> Array:
            outside = jnp.where(inside[:, None] | inside[None, :], absent, given)
            return jnp.where(self.blocks, held, outside)

        return target, bound(lower, -jnp.inf), bound(upper, jnp.inf)


class WeightChange(Node):
    """The force that a change in the weights adds, in the rotated basis. Its value is zero.

    A derivative may change one row of a block alone, and the rotation does not commute with that.
    """

    rotation: Rotation
    change: Array
    target: Array

    def __call__(self, x: Array) -> Array:
        return self.rotation.forth(self.change * self.rotation.back(x - self.target))


def _rotatable_blocks(lower: Array, upper: Array, weights: Array | None) -> Array:
    """The mask of the fixed blocks whose rows are alike: equal in weight, and otherwise free."""
    mask = lower == upper
    first = jnp.argmax(mask, axis=1)
    # A bound at -1 or 1 follows from the cone.
    # The matrices are symmetric. Taking columns keeps rows that are split on their own devices.
    alike = (mask == mask[:, first].T) & (mask | ((lower <= -1) & (upper >= 1)))
    if weights is not None:
        H = weights[None, :] if weights.ndim == 1 else weights
        alike &= mask | (H[:, first] == H).T
    sound = jnp.all(alike, axis=1) & (jnp.sum(mask, axis=1) > 1)
    whole = jnp.all(~mask | (sound[None, :] & (first[None, :] == first[:, None])), axis=1)
    return mask & whole[:, None]


def _eigenbasis(blocks: Array, held: Array) -> Array:
    """The eigenvectors of each block, in its own rows and columns, from one decomposition.

    Each block is shifted clear of the others, so that equal eigenvalues cannot mix them.
    """
    inside, eye = jnp.any(blocks, axis=1), jnp.eye(len(held), dtype=held.dtype)
    first, index = jnp.argmax(blocks, axis=1), jnp.arange(len(held))
    radii = jnp.max(jnp.where(blocks, jnp.sum(jnp.abs(held), axis=1)[None, :], 0), axis=1) + 1
    widths = jnp.where(inside & (first == index), 2 * radii, 0)
    shifts = jnp.where(inside, jnp.cumsum(widths)[first] - radii, 0)
    vectors = decompose(held + eye * shifts[None, :])[1]
    place = jnp.argsort(jnp.argsort(shifts, stable=True))
    return jnp.where(blocks, vectors[:, place], jnp.where(inside[:, None], 0, eye))
