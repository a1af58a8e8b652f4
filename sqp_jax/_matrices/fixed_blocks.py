"""Correlation matrices whose fixed entries make them singular, or nearly so."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._jax.control import is_traced, when
from sqp_jax._jax.trees import Node, largest, norm, ratio, without_derivative
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import compose, congruence, decompose, orthonormalise, product
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.sets import Face

# The entries of a correlation matrix that cannot move, and the spectra of their blocks.
#
# An entry is *held* if it has only one possible value. The *room* of a block's eigenvector is how
# far its eigenvalue lies above the floor. All shapes here depend on n alone, so the analysis is the
# same whether or not the data is traced.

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


# The null space that fixed entries force on X - floor, for a correlation matrix X.
#
# Two variables with a correlation of 1 have equal rows. More generally, a null vector of a fixed
# block is a null vector of the whole matrix. The solver then works on that face of the cone.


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


# Correlation matrices with fixed blocks that are nearly singular, as in a stress test.
#
# As a fixed block nears singularity, the cone's multiplier grows without bound, and ADMM slows. So
# the block is rotated to its eigenbasis, where each eigenvector can be scaled by its own
# eigenvalue. The rotation leaves the problem unchanged only if the block's rows all have the same
# weights, and no bounds.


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
