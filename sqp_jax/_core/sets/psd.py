"""The cone of positive semidefinite matrices."""

from collections.abc import Hashable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks, as_inexact
from sqp_jax._core.sets.base import Cone
from sqp_jax._core.sets.root import sqp_root
from sqp_jax._jax.control import batch_maximum, in_place_if
from sqp_jax._linalg import spectral
from sqp_jax._linalg.kept_basis import KeptBasis

# A cone of lower order than this is decomposed at every step. Keeping its eigenbasis would save
# milliseconds at most, and take seconds longer to compile. docs/performance.md has the figures.
MIN_KEPT_ORDER = 32
# The largest eigenvalue of random errors is seldom this many times the most negative one.
_SPREAD = 3


class PSDCone(Cone):
    """Symmetric positive semidefinite matrices: a block of shape (n, n), or a stack (k, n, n)."""

    _is_spectral: ClassVar[bool] = True

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`. For a complex `x` it is Hermitian."""
        return self._projected(self._symmetrised(as_inexact(x)))

    def _symmetrised(self, x: Array) -> Array:
        """The nearest point of the space in which the cone lies."""
        return spectral.symmetrise(x)

    def _projected(self, x: Array) -> Array:
        """`project`, for a point of that space."""
        result: Array = spectral.positive_part(x)
        return result

    def _dual_projected(self, x: Array) -> Array:
        """The projection on the dual cone, where multipliers lie. This cone is its own dual."""
        return self._projected(x)

    def _dual_linearised(self, x: Array) -> spectral.PositivePart:
        """The projection on the dual cone, with its derivative."""
        return spectral.PositivePart.at(x)

    def _matrix(self, x: Array) -> Array:
        """The matrix that a point of that space stands for."""
        return x

    def _point(self, matrix: Array) -> Array:
        """The inverse of `_matrix`."""
        return matrix

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        """The scalar root (2.13) on the diagonal, in the eigenbasis of the plain gradient step.

        The paper takes the root entry by entry, but on this cone that does not satisfy (2.14).
        """
        plain = self._in_span(centre - q * jnp.asarray(2 / (r * (1 + mu)), q.dtype))
        return self._root(centre, *spectral.decompose(plain), mu)

    def _root(self, centre: Array, values: Array, vectors: Array, mu: ArrayLike) -> Array:
        """`_step`, given the decomposition of the plain gradient step."""
        terms = (jnp.conj(vectors) * spectral.product(self._matrix(centre), vectors)).real
        # A CPU would fuse `jnp.sum` with the product above, and take twice as long or more.
        a = spectral.product(jnp.ones_like(terms[..., :1, :]), terms)[..., 0, :]
        # values = a - 2 diag(E'qE) / (r (1 + mu)), which gives q / r without another product.
        # A centre outside the cone may have a < 0. Its step is then max(a - 2 q / r, 0).
        roots = sqp_root(
            jnp.maximum(a, 0), ((a - values) * (1 + mu) - jnp.minimum(a, 0)) / 2, 1, mu
        )
        return self._point(spectral.compose(roots, vectors))

    def _in_span(self, x: Array) -> Array:
        """The matrix nearest to x in the span of the cone. Its positive part is x's projection."""
        return self._matrix(self._symmetrised(x))

    def _first_basis(self, like: Array) -> KeptBasis | None:
        # A user's subclass with its own `project` is another set.
        if like.shape[-1] < MIN_KEPT_ORDER or type(self).project is not PSDCone.project:
            return None
        return KeptBasis.blank(self._matrix(like))

    def _nearly_projected(self, basis: KeptBasis, x: Array) -> Array:
        return self._point(basis.projected(self._in_span(x))[0])

    def _polished(self, x: Array) -> Array:
        """The error turns zero eigenvalues into small ones of both signs. Dropping the positive
        ones too makes a low rank exact."""
        if type(self) is not PSDCone:
            return self.project(x)
        values, vectors = spectral.decompose(spectral.symmetrise(x))
        noise = -_SPREAD * jnp.minimum(values[..., :1], 0)
        return spectral.compose(jnp.where(values > noise, values, 0), vectors)

    def _kept_step(
        self, basis: Any, allowed: Array, centre: Array, plain: Array, step: ArrayLike, mu: Any
    ) -> tuple[Array, KeptBasis]:
        """The root agrees with the projection to first order, so only a decomposition takes it.

        Under `vmap`, all members decompose if one must.
        """
        near, error = basis.projected(self._in_span(plain))
        is_stale = batch_maximum(~(error <= allowed) & (allowed != jnp.inf))

        def decomposed(given: tuple[Array, KeptBasis]) -> tuple[Array, KeptBasis]:
            values, vectors = spectral.decompose(self._in_span(given[0]))
            fresh = KeptBasis.of(values, vectors)
            if mu is None:
                return self._point(fresh.positive), fresh
            return self._root(centre, values, vectors, mu), fresh

        # One array holds the step, or else the matrix to decompose.
        point = jnp.where(is_stale, plain, self._point(near))
        return in_place_if(is_stale, decomposed, (point, basis))

    def _kind(self, like: Array) -> Hashable:
        return type(self), like.shape  # type: ignore[return-value]

    def _interior(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)

    def _congruence(self, sizes: Array) -> Array | None:
        if type(self).project is not PSDCone.project:
            return None
        roots = jnp.sqrt(jnp.diagonal(sizes, axis1=-2, axis2=-1))
        return roots[..., :, None] * roots[..., None, :]

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{name} is on a PSDCone, so needs shape=(n, n), but has {shape}")
