"""A face of the semidefinite cone: the semidefinite matrices that vanish on a given subspace.

If constraints force X to be singular, the feasible set lies in such a face. A semidefinite
multiplier then need not exist, and the method converges very slowly. Replacing the cone by the face
changes no answer, and a multiplier exists again, in the face's dual cone. This is facial reduction
(Borwein and Wolkowicz, 1981).
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import norm, positive_or
from sqp_jax._linalg.spectral import PositivePart, congruence, positive_part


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

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        return self.compressed(super()._step(self.compressed(centre), self.compressed(q), r, mu))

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
