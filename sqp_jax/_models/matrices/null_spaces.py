"""The null space that fixed entries force on a correlation matrix, less its floor.

Two variables at a correlation of 1 have equal rows, and the null vectors of any singular fixed
block are null vectors of the whole matrix. The solver then works on that face of the cone. All
shapes here depend on n alone, so the analysis is the same whether or not the data is traced.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.control import when
from sqp_jax._base.derivatives import without_derivative
from sqp_jax._base.spectral import compose, decompose, orthonormalise, product
from sqp_jax._base.trees import Node, largest, norm, ratio
from sqp_jax._sets.face import Face

# An eigenvalue within this many roundings of the largest counts as zero. A proof of conflict needs
# twice as many, so the rounding that this ignores can never make a problem seem infeasible.
_ULPS = 10


class HeldEntries(Node):
    """The entries that have only one possible value, diagonal included, and those values."""

    mask: Array
    values: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, floor: Array) -> Self:
        """Besides equal bounds, one that meets the largest possible correlation holds an entry."""
        at_top, at_bottom = _is_extreme(lower, floor) & (lower > 0), _is_extreme(upper, floor)
        at_bottom &= upper < 0
        mask = (lower == upper) | at_top | at_bottom
        return cls(mask, jnp.where(mask, jnp.where(at_bottom, upper, lower), 0))


def _is_extreme(correlations: Array, floor: Array) -> Array:
    """Whether each correlation is as large as the floor allows, in either sign."""
    return jnp.abs(jnp.abs(correlations) - (1 - floor)) <= _ULPS * jnp.finfo(floor.dtype).eps


class NullSpace(Node):
    """A subspace on which X - floor vanishes for every feasible X."""

    # A semidefinite W whose range is the subspace. It is zero but at held entries, and its inner
    # product with X - floor is 0. The literature calls it an exposing matrix.
    exposing: Array
    # Orthonormal columns that span the subspace, then zero columns; and W's eigenvalues on them.
    basis: Array
    values: Array

    @classmethod
    def of(cls, held: HeldEntries, floor: Array, wanted: Array) -> Self:
        """The subspace that the `held` entries show. It is {0} unless it is `wanted`."""
        zero = jnp.zeros_like(held.values)
        exposing = when(
            wanted & (jnp.sum(held.mask) > len(zero)),
            lambda _: _from_pairs(held, floor) + _from_cliques(held, floor),
            zero,
        )

        def spanned(space: Self) -> Self:
            values, vectors = (part[..., ::-1] for part in decompose(exposing))
            counted = values > _ULPS**2 * jnp.finfo(values.dtype).eps * values[0]
            return cls(
                exposing, jnp.where(counted[None], vectors, 0), jnp.where(counted, values, 0)
            )

        return when(largest(exposing) > 0, spanned, cls(exposing, zero, zero[0]))

    @property
    def dimension(self) -> Array:
        return jnp.sum(self.values > 0, dtype=jnp.int32)

    def face(self, spanning: Array) -> Face:
        """The face of the cone in coordinates in which the basis has become `spanning`."""

        def projector(identity: Array) -> Array:
            return identity - compose(jnp.sign(self.values), orthonormalise(spanning))

        identity = jnp.eye(len(spanning), dtype=spanning.dtype)
        return Face(when(self.dimension > 0, projector, identity), self.dimension)

    def marked(
        self, held: HeldEntries, lower: Array, upper: Array, floor: Array
    ) -> tuple[Array, ...]:
        """The bounds and the floor, with no derivative where they make X singular.

        Moving such an entry by t either leaves no feasible matrix, or moves X by about sqrt(t).
        That is so for an entry in row i and column j if column j holds all the variables of a
        null vector that involves i.
        """
        dtype, eye = self.values.dtype, jnp.eye(len(lower), dtype=bool)
        support = jnp.abs(self.exposing) > jnp.finfo(dtype).eps ** 0.5
        unheld = product(support.astype(dtype), (~held.mask).astype(dtype))
        missing = support | (jnp.diagonal(support)[:, None] & (unheld == 0))
        missing = (missing | missing.T) & ~eye
        return (
            without_derivative(lower, missing & (lower == held.values)),
            without_derivative(upper, missing & (upper == held.values)),
            without_derivative(floor, self.dimension > 0),
        )

    def semidefinite_certificate(self, Y: Array, margin: Array) -> Array:
        """A proof of conflict on the whole cone, from one on the face that holds by `margin`.

        Y is semidefinite but for its terms that touch the null space. If B couples that space to
        the rest and N projects on it, then B + B' + B B' / s + s N is semidefinite for all s > 0.
        A diagonal matrix above B B' / s costs half the margin, and W outweighs N at no cost.
        """
        projector = product(self.basis, self.basis.T)
        touching = product(Y, projector)
        within = product(projector, touching)
        coupling = touching - within
        radii = jnp.sum(jnp.abs(product(coupling, coupling.T)), axis=1)
        s = 2 * ratio(jnp.sum(radii), margin)
        least = jnp.min(jnp.where(self.values > 0, self.values, jnp.inf))
        return Y + jnp.diag(ratio(radii, s)) + (s + norm(within)) / least * self.exposing


def _from_pairs(held: HeldEntries, floor: Array) -> Array:
    """The signed Laplacian of the pairs at the largest correlation, which covers chains of them."""
    pairs = held.mask & _is_extreme(held.values, floor) & ~jnp.eye(len(held.mask), dtype=bool)
    signs = jnp.where(pairs, jnp.sign(held.values), 0)
    return jnp.diag(jnp.sum(jnp.abs(signs), axis=1)) - signs


def _from_cliques(held: HeldEntries, floor: Array) -> Array:
    """The projector on the null vectors of blocks in which every entry is held."""
    dtype, blocks = floor.dtype, _disjoint_cliques(held.mask, floor.dtype)
    shifted = jnp.where(blocks, held.values, 0) - floor * jnp.eye(len(blocks), dtype=dtype)
    values, vectors = decompose(shifted)
    is_null = jnp.abs(values) <= _ULPS * jnp.finfo(dtype).eps * jnp.maximum(values[-1], 1)
    return jnp.where(blocks, compose(is_null.astype(dtype), vectors), 0)


def _disjoint_cliques(mask: Array, dtype: jax.typing.DTypeLike) -> Array:
    """The mask of some disjoint blocks within `mask`. A variable that is in none stands alone.

    Finding all cliques of a graph is intractable. But a variable whose neighbours are all joined to
    each other marks one, and each variable joins the largest such clique that it is in.
    """
    joined, index = mask.astype(dtype), jnp.arange(len(mask))
    sizes = jnp.sum(joined, axis=1)
    marks_clique = jnp.all(~mask | (product(joined, joined) == sizes[:, None]), axis=1)
    offers = jnp.where(mask & marks_clique[None], sizes[None], 0)
    owner = jnp.where(jnp.max(offers, axis=1) > 0, jnp.argmax(offers, axis=1), index)
    return owner[:, None] == owner[None]
