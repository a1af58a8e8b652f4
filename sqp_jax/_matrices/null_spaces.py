"""The null space that fixed entries force on X - floor, for a correlation matrix X.

Two variables with a correlation of 1 have equal rows. More generally, a null vector of a fixed
block is a null vector of the whole matrix. The solver then works on that face of the cone.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import when
from sqp_jax._jax.derivatives import without_derivative
from sqp_jax._jax.trees import Node, largest, norm, ratio
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import compose, decompose, orthonormalise, product
from sqp_jax._matrices.face import Face
from sqp_jax._matrices.held_entries import HeldEntries


class NullSpace(Node):
    """A subspace on which X - floor vanishes for every feasible X."""

    # A semidefinite W whose range is the subspace. It is zero but at held entries, and its inner
    # product with X - floor is 0. The literature calls it an exposing matrix.
    exposing: Array
    # Orthonormal columns that span the subspace, then zero columns; and W's eigenvalues on them.
    basis: Array
    values: Array

    @classmethod
    def of(cls, held: HeldEntries, wanted: Array) -> Self:
        """The null space that the `held` entries imply. It is {0} unless it is `wanted`."""
        exposing, zero = held.exposing(), jnp.zeros_like(held.values)

        def spanned(space: Self) -> Self:
            values, vectors = (part[..., ::-1] for part in decompose(exposing))
            counted = values > rounding.of_algorithm(values.dtype) * values[0]
            return cls(
                exposing, jnp.where(counted[None], vectors, 0), jnp.where(counted, values, 0)
            )

        return when(wanted & (largest(exposing) > 0), spanned, cls(exposing, zero, zero[0]))

    @property
    def dimension(self) -> Array:
        return jnp.sum(self.values > 0, dtype=jnp.int32)

    def face(self, spanning: Array) -> Face:
        """The face of the cone, in coordinates in which `spanning` spans the null space."""

        def projector(identity: Array) -> Array:
            return identity - compose(jnp.sign(self.values), orthonormalise(spanning))

        identity = jnp.eye(len(spanning), dtype=spanning.dtype)
        return Face(when(self.dimension > 0, projector, identity), self.dimension)

    def marked(
        self, held: HeldEntries, lower: Array, upper: Array, floor: Array
    ) -> tuple[Array, ...]:
        """The bounds and the floor, with derivatives of NaN wherever they make X singular.

        Moving such an entry by t either leaves no feasible matrix, or moves X by about sqrt(t).
        That is true of the entry in row i and column j if some null vector involves i, and column j
        is held at all the variables of that null vector.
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
        """Extend Y, a proof of infeasibility on the face with this `margin`, to the cone.

        Y is semidefinite except for its terms that involve the null space. Let B couple that space
        to the rest, and let N project on it. Then B + B' + B B' / s + s N is semidefinite for all s
        > 0. Adding a diagonal matrix that dominates B B' / s uses up half of the margin. Adding a
        multiple of the exposing matrix that dominates N uses up none.
        """
        projector = product(self.basis, self.basis.T)
        touching = product(Y, projector)
        within = product(projector, touching)
        coupling = touching - within
        radii = jnp.sum(jnp.abs(product(coupling, coupling.T)), axis=1)
        s = 2 * ratio(jnp.sum(radii), margin)
        least = jnp.min(jnp.where(self.values > 0, self.values, jnp.inf))
        return Y + jnp.diag(ratio(radii, s)) + (s + norm(within)) / least * self.exposing
