"""Correlation matrices with fixed blocks that are singular, or nearly: stress tests.

As a fixed block nears singularity the cone's multiplier grows without bound, and the method slows.
Turning the block to its eigenbasis leaves the problem as it was, provided that all its rows are
treated alike. There the cone can see each direction in its own scale, and the row of a direction
that has no room at all is simply held at 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import is_traced
from sqp_jax._base.spectral import decompose, product, symmetrise
from sqp_jax._base.trees import Node
from sqp_jax._models.constraints import LinearConstraint

# No direction is scaled as if it had less room than this, as the residual would then be too
# lenient.
_LEAST_ROOM = 1e-4
_ULPS = 4  # an eigenvalue within this many roundings of the floor leaves no room
# Blocks whose eigenvalues are all above this gain less from being turned than it costs.
_ROOMY = 0.25


def find_blocks(C: Any, fixed: Any, lower: Any, upper: Any, weights: Any) -> Any:
    """The mask of the fixed blocks that can be turned, or None if there is known to be none."""
    if is_traced(weights):  # a derivative in the weights would not treat the rows alike
        return None
    xp: Any = jnp if is_traced(fixed, lower, upper) else np
    eye = xp.eye(len(C), dtype=bool)
    mask = xp.asarray(fixed) | eye
    first = xp.argmax(mask, axis=1)
    # A bound at -1 or 1 follows from the cone.
    alike = (mask == mask[first]) & (mask | ((xp.asarray(lower) <= -1) & (xp.asarray(upper) >= 1)))
    if weights is not None:
        H = xp.asarray(np.outer(weights, weights) if np.ndim(weights) == 1 else weights)
        alike &= mask | (H[first] == H)
    sound = xp.all(alike, axis=1) & (xp.sum(mask, axis=1) > 1)
    blocks = (
        mask
        & xp.all(~mask | (sound[None, :] & (first[None, :] == first[:, None])), axis=1)[:, None]
    )
    if xp is jnp:
        return blocks
    inside = np.flatnonzero(blocks.any(axis=1))
    if is_traced(C) or not len(inside):
        return blocks if len(inside) else None
    held = np.where(eye, 1, np.where(blocks, C, 0))[np.ix_(inside, inside)]
    return blocks if np.linalg.eigvalsh(held)[0] < _ROOMY else None


def implied_rows(C: Any, fixed: Any, blocks: Any, floor: Any) -> LinearConstraint | None:
    """Variables fixed at a correlation of 1 have equal rows, and at -1 opposite ones.

    The cone implies that, but only with an infinite multiplier. So where such a pair is in no
    block that can be turned, it is stated as a linear constraint.
    """
    if is_traced(C, fixed, blocks, floor) or floor != 0:
        return None
    C = np.asarray(C)
    pairs = np.asarray(fixed) & (np.abs(C) == 1) & ~np.eye(len(C), dtype=bool)
    pairs = pairs if blocks is None else pairs & ~blocks
    if not len(inside := np.flatnonzero(pairs.any(axis=1))):
        return None
    links = np.where(pairs, C, 0)[np.ix_(inside, inside)]
    values, vectors = np.linalg.eigh(np.diag(np.abs(links).sum(axis=1)) - links)
    # The least positive eigenvalue of such a Laplacian is above 1 / its order squared.
    null = np.zeros((len(C), len(inside)), vectors.dtype)
    null[inside] = vectors * (values > 0.5 / len(inside) ** 2)[None]
    return LinearConstraint(jax.tree_util.Partial(_against, null[:, null.any(axis=0)]), 0.0, 0.0)


def _against(null: Array, X: Array) -> Array:
    return product(X, null.astype(X.dtype))


class Turn(Node):
    """An orthogonal matrix that acts within the blocks, and how the cone sees each direction."""

    basis: Array
    scales: Array

    def forth(self, matrices: Array) -> Array:
        return self._congruence(self.basis.T, matrices)

    def back(self, matrices: Array) -> Array:
        return self._congruence(self.basis, matrices)

    @staticmethod
    def _congruence(left: Array, matrices: Array) -> Array:
        left = left.reshape((1,) * (matrices.ndim - 2) + left.shape)
        return symmetrise(product(left, matrices, left.mT))


def turn_blocks(
    blocks: Array, target: Array, lower: Array, upper: Array, floor: Array
) -> tuple[Turn, Array, Array, Array]:
    """The turn, and the target and the bounds after it. The bounds include the fixed entries."""
    inside = jnp.any(blocks, axis=1)
    held = jnp.where(blocks, lower, 0)
    basis = _eigenbasis(blocks, jax.lax.stop_gradient(held))
    turn = Turn(basis, jnp.ones_like(target[0]))
    held, target = turn.forth(held), turn.forth(jnp.where(blocks, held, target))
    room = jax.lax.stop_gradient(jnp.diagonal(held) - floor)
    sizes = jnp.sum(blocks, axis=1, dtype=room.dtype)
    null = inside & (jnp.abs(room) <= _ULPS * jnp.finfo(room.dtype).eps * sizes)
    scales = jnp.where(inside & ~null, jax.lax.rsqrt(jnp.clip(jnp.abs(room), _LEAST_ROOM, 1)), 1)

    def bound(given: Array, absent: float) -> Array:
        outside = jnp.where(inside[:, None] | inside[None, :], absent, given)
        return jnp.where(blocks, held, jnp.where(null[:, None] | null[None, :], 0, outside))

    return turn._with(scales=scales), target, bound(lower, -jnp.inf), bound(upper, jnp.inf)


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
