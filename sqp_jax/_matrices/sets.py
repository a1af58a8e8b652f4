"""The sets that only nearest matrices need: faces, Hermitian cones, and groups of equal entries."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.trees import Node, norm, positive_or
from sqp_jax._linalg.spectral import PositivePart, congruence, positive_part

# A face of the semidefinite cone: the semidefinite matrices that vanish on a given subspace.
#
# If constraints force X to be singular, the feasible set lies in such a face. A semidefinite
# multiplier then need not exist, and the method converges very slowly. Replacing the cone by the
# face changes no answer, and a multiplier exists again, in the face's dual cone. This is facial
# reduction (Borwein and Wolkowicz, 1981).


class Face(PSDCone):
    """The semidefinite matrices S with S = P S P, where P is the orthogonal projector `kept`."""

    kept: Array
    # The dimension of the subspace on which the matrices vanish. At 0 this is the whole cone.
    nullity: Array

    def compressed(self, x: Array) -> Array:
        """P x P. It is semidefinite for every x in the dual cone."""
        return congruence(self.kept, x)

    def _separated(self, x: Array, sign: int) -> Array:
        """P x P, with eigenvalues of this sign on the null space that are larger than all others.

        A decomposition then cannot mix the null space with the rest.
        """
        beyond = 2 * positive_or(norm(jax.lax.stop_gradient(x)), 1)
        null = jnp.broadcast_to(jnp.eye(len(self.kept), dtype=x.dtype) - self.kept, x.shape)
        return self.compressed(x) + sign * beyond * null

    def _projected(self, x: Array) -> Array:
        result: Array = positive_part(self._separated(x, -1))
        return result

    def _dual_projected(self, x: Array) -> Array:
        return x + self._projected(-x)  # Moreau's decomposition

    def _dual_linearised(self, x: Array) -> PositivePart:
        separated = when(self.nullity > 0, lambda x: self._separated(x, 1), x)
        return _DualPart(**vars(PositivePart.at(separated)), matrix=separated, nullity=self.nullity)

    def _in_span(self, x: Array) -> Array:
        return self.compressed(x)

    def _root(self, centre: Array, values: Array, vectors: Array, mu: ArrayLike) -> Array:
        return self.compressed(super()._root(self.compressed(centre), values, vectors, mu))

    def _kind(self, like: Array) -> Hashable:
        return None

    def _interior(self, like: Array) -> Array:
        return jnp.broadcast_to(self.kept, like.shape)


class _DualPart(PositivePart):
    """The projection on a face's dual cone, which changes only P x P."""

    # The matrix that was decomposed. Its last `nullity` eigenvectors span the null space.
    matrix: Array
    nullity: Array

    def value(self, matrices: Array) -> Array:
        return super().value(self.matrix) + (matrices - self.matrix)

    def derivative(self, precision: Any) -> Callable[[Array], Array]:
        """The derivative. It is the identity on changes that involve the null space.

        That is the usual formula with infinite eigenvalues on the null space.
        """
        n = self.values.shape[-1]
        is_null = jnp.broadcast_to(
            jnp.arange(n, dtype=jnp.int32) >= n - self.nullity, self.values.shape
        )
        values = jnp.where(is_null, self.values / jnp.finfo(self.values.dtype).eps, self.values)
        part = PositivePart.of(values, self.vectors)._with(smoothing=self.smoothing)
        return part.derivative(precision)


# Hermitian matrices stored as real ones, so that the methods need no complex numbers.
#
# A + iB, with A symmetric and B skew, is *packed* as the real matrix A + B. Packing preserves inner
# products, the diagonal, and entrywise products with symmetric weights. Every real square matrix is
# the packed form of a Hermitian one.


def pack(hermitian: Array) -> Array:
    return hermitian.real + hermitian.imag


def unpack(packed: Array) -> Array:
    return jax.lax.complex((packed + packed.mT) / 2, (packed - packed.mT) / 2)


class _PackedPart(PositivePart):
    def value(self, matrices: Array) -> Array:
        return pack(super().value(unpack(matrices)))

    def derivative(self, precision: Any) -> Callable[[Array], Array]:
        derivative = super().derivative(precision)
        return lambda direction: pack(derivative(unpack(direction)))


class PackedCone(PSDCone):
    """The semidefinite Hermitian matrices, packed."""

    def _symmetrised(self, x: Array) -> Array:
        return x

    def _projected(self, x: Array) -> Array:
        return pack(positive_part(unpack(x)))

    def _dual_linearised(self, x: Array) -> PositivePart:
        return _PackedPart.at(unpack(x))

    def _matrix(self, x: Array) -> Array:
        return unpack(x)

    def _point(self, matrix: Array) -> Array:
        return pack(matrix)


# Groups of entries that must be equal. The projection on such arrays is each group's mean.


class Groups(Node):
    """A partition of an array's entries into groups."""

    # For each entry: the flat index of the first entry of its group, and the size of that group.
    labels: Array
    sizes: Array
    # Whether `joining` was given any two entries to join.
    has_ties: Array

    @classmethod
    def joining(cls, labels: Array, first: Array, second: Array) -> Self:
        """The groups in `labels`, merged wherever `first[k]` and `second[k]` join two of them.

        This is parallel union-find (Shiloach and Vishkin, 1982). Each root is attached to a smaller
        one, and paths are then shortened by pointer jumping.
        """

        def hook(roots: Array) -> Array:
            a, b = roots[first], roots[second]
            parents = roots.at[jnp.maximum(a, b)].min(jnp.minimum(a, b))
            return while_loop(lambda v: jnp.any(v[v] != v), lambda v: v[v], parents)

        roots = while_loop(lambda v: jnp.any(v[first] != v[second]), hook, labels.ravel())
        sizes = jnp.zeros_like(roots).at[roots].add(1)[roots]
        shape = labels.shape
        return cls(roots.reshape(shape), sizes.reshape(shape), jnp.any(first != second))

    def _each(self, reduce: Callable[..., Any], values: Array) -> Array:
        values = jnp.broadcast_to(values, self.labels.shape).ravel()
        result: Array = reduce(values, self.labels.ravel(), len(values))[self.labels]
        return result

    def largest(self, values: Array) -> Array:
        return self._each(jax.ops.segment_max, values)

    def mean(self, values: Array) -> Array:
        # Differences from a group's first entry are small, so their long sum rounds little.
        first = jnp.broadcast_to(values, self.labels.shape).ravel()[self.labels]
        total = self._each(jax.ops.segment_sum, values - first)
        return first + total / self.sizes.astype(first.dtype)
