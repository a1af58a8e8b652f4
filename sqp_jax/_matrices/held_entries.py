"""The entries of a correlation matrix that cannot move, and the spectra of their blocks.

An entry is *held* if it has only one possible value. The *room* of a block's eigenvector is how far
its eigenvalue lies above the floor. All shapes here depend on n alone, so the analysis is the same
whether or not the data is traced.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import compose, decompose, product

# A block whose eigenvectors all have this much room converges well as it is, and is not rotated.
SAFE_ROOM = 0.25
# No eigenvector is scaled as if it had less room than this, since a larger scale would magnify
# rounding.
MIN_ROOM = 1e-4


class HeldEntries(Node):
    """The entries that have only one possible value, diagonal included."""

    mask: Array
    values: Array
    floor: Array
    # The mask of some disjoint blocks in which every entry is held, their eigenvectors, and the
    # room of each.
    cliques: Array
    vectors: Array
    room: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, floor: Array, wanted: Array) -> Self:
        """Find the entries with equal bounds, or with a bound at the largest correlation."""
        at_top = (lower > 0) & _is_extreme(lower, floor)
        at_bottom = (upper < 0) & _is_extreme(upper, floor)
        mask = (lower == upper) | at_top | at_bottom
        # Adding zeros puts the identity on the same mesh of devices as the bounds.
        eye = jnp.eye(len(lower), dtype=lower.dtype) + jnp.zeros_like(lower)
        values = jnp.where(mask, jnp.where(at_bottom, upper, lower), 0)

        def analysed(held: Self) -> Self:
            cliques = _disjoint_cliques(mask, values.dtype)
            room, vectors = decompose(jnp.where(cliques, values, 0) - floor * eye)
            return held._with(cliques=cliques, vectors=vectors, room=room)

        alone = cls(mask, values, floor, eye > 0, eye, jnp.ones_like(eye[0]))
        return when(wanted & (jnp.sum(mask) > len(mask)), analysed, alone)

    @property
    def _is_null(self) -> Array:
        """Which eigenvalues are at the floor, to within rounding.

        A proof of infeasibility needs a margin of twice this allowance. So what is ignored here can
        never make a problem seem infeasible.
        """
        noise = rounding.of_formula(self.room.dtype) * jnp.maximum(self.room[-1], 1)
        return jnp.abs(self.room) <= noise

    def _within_cliques(self, values: Array) -> Array:
        """The matrix that has these eigenvalues on the cliques' eigenvectors."""

        def composed(_: Array) -> Array:
            return jnp.where(self.cliques, compose(values, self.vectors), 0)

        return when(jnp.any(values != 0), composed, jnp.zeros_like(self.vectors))

    def exposing(self) -> Array:
        """A semidefinite W with <W, X - floor> = 0 for every feasible X.

        It is zero except at held entries. It is the projector on the blocks' null vectors, plus the
        signed Laplacian of the pairs at the largest correlation. The Laplacian covers chains of
        such pairs, which do not form whole blocks.
        """
        eye = jnp.eye(len(self.mask), dtype=bool)
        pairs = self.mask & _is_extreme(self.values, self.floor) & ~eye
        signs = jnp.where(pairs, jnp.sign(self.values), 0)
        laplacian = jnp.diag(jnp.sum(jnp.abs(signs), axis=1)) - signs
        return laplacian + self._within_cliques(self._is_null.astype(signs.dtype))

    def magnifier(self, ignored: Array) -> Array:
        """A matrix T for which T V T is about the error in X that a violation V of the cone causes.

        Along an eigenvector with room r, a violation v lets the rest of its row move by about
        v / sqrt(r). T is the identity on the blocks that are `ignored`.
        """
        growth = (SAFE_ROOM / jnp.clip(self.room, MIN_ROOM, SAFE_ROOM)) ** 0.25 - 1
        extra = self._within_cliques(jnp.where(self._is_null, 0, growth))
        return jnp.eye(len(extra), dtype=extra.dtype) + jnp.where(ignored, 0, extra)


def _is_extreme(correlations: Array, floor: Array) -> Array:
    """Whether each correlation is as large as the floor allows, in either sign."""
    return jnp.abs(jnp.abs(correlations) - (1 - floor)) <= rounding.of_formula(floor.dtype)


def _disjoint_cliques(mask: Array, dtype: jax.typing.DTypeLike) -> Array:
    """The mask of some disjoint blocks (cliques) in `mask`. Any other variable is a block alone.

    Finding all the cliques of a graph is intractable. But if all the neighbours of a variable are
    joined to each other, they form a clique with it. Each variable is put in the largest such
    clique that contains it.
    """
    joined, index = mask.astype(dtype), jnp.arange(len(mask))
    sizes = jnp.sum(joined, axis=1)
    marks_clique = jnp.all(~mask | (product(joined, joined) == sizes[:, None]), axis=1)
    offers = jnp.where(mask & marks_clique[None], sizes[None], 0)
    owner = jnp.where(jnp.max(offers, axis=1) > 0, jnp.argmax(offers, axis=1), index)
    return owner[:, None] == owner[None]
