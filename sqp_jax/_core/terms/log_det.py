"""The negative logarithm of the determinant."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks, as_inexact, require_shape
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.psd import MIN_KEPT_ORDER, PSDCone
from sqp_jax._core.terms.base import Term
from sqp_jax._jax.control import batch_maximum, in_place_if
from sqp_jax._linalg import spectral
from sqp_jax._linalg.kept_basis import DefiniteBasis
from sqp_jax._linalg.shrinkage import raise_eigenvalues, raised


class NegativeLogDet(Term):
    """`-weight * log det X`, for a positive definite matrix X or a stack of them.

    X is symmetric, or Hermitian if it is complex. `PSDCone` as its domain changes nothing.

    Args:
        weight: a positive number, or one for each matrix of a stack.
    """

    _is_spectral: ClassVar[bool] = True

    def _tied_axes(self, ndim: int) -> int:
        return 2

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The U that minimises `step * g(U) + |U - x|^2 / 2`."""
        x = as_inexact(x)
        self._check(Checks(), "x", x.shape)
        result: Array = raise_eigenvalues(spectral.symmetrise(x), self._pull(step, x))
        return result

    def _pull(self, step: ArrayLike, like: Array) -> Array:
        return jnp.broadcast_to(self._times(step, like), (*like.shape[:-2], 1, 1))

    def _first_basis(self, like: Array) -> DefiniteBasis | None:
        return DefiniteBasis.blank(like) if like.shape[-1] >= MIN_KEPT_ORDER else None

    def _kept_step(
        self, basis: DefiniteBasis, allowed: Array, plain: Array, step: Array
    ) -> tuple[Array, DefiniteBasis]:
        plain, pull = spectral.symmetrise(plain), self._pull(step, plain)
        near, error = basis.raised(plain, pull)
        is_stale = batch_maximum(~(error <= allowed) & (allowed != jnp.inf))

        def decomposed(given: tuple[Array, DefiniteBasis]) -> tuple[Array, DefiniteBasis]:
            values, vectors = spectral.decompose(given[0])
            fresh = DefiniteBasis.of(raised(values, pull[..., 0]), vectors)
            return fresh.matrix, fresh

        # One array holds the step, or else the matrix to decompose.
        return in_place_if(is_stale, decomposed, (jnp.where(is_stale, plain, near), basis))

    def _within(self, domain: ConvexSet) -> ConvexSet:
        return PSDCone()

    def _work(self, like: Array) -> Array:
        # At X = I, the entries of X and of its inverse each have a mean square of 1 / n.
        return self._weights(like) / like.shape[-1]

    def _cost_over(self, lengths: Array) -> Array:
        return self._work(lengths) / lengths

    def _growth(self, direction: Array) -> Array:
        return jnp.zeros((), direction.real.dtype)

    def _imbalance(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The rows of L' gradient L / weight - I, for X = L L'.

        That is the error in X relative to X itself, in every direction, so it does not depend on
        the units of the variables. Nor does it fall along a ray, as the term's own gradient does.
        """
        weight, gradient = self._weights(x), spectral.symmetrise(gradient)
        factor, eye = spectral.cholesky(x), jnp.eye(x.shape[-1], dtype=x.dtype)
        balance = spectral.product(spectral.adjoint(factor), gradient, factor)
        error = balance / weight.astype(x.dtype) - jnp.broadcast_to(eye, x.shape)
        # A term that a solve has switched off has nothing to balance.
        error = jnp.where(weight == 0, 0, jnp.linalg.norm(error, axis=-1, keepdims=True))
        terms = jnp.sum(jnp.abs(x) * jnp.abs(gradient), -1, keepdims=True) / weight
        return jnp.max(error, (-2, -1)), jnp.max(terms, (-2, -1))

    def _check_weight(self, checks: Checks) -> None:
        checks.non_negative("weight", self.weight)
        reason = "weight must be positive; with no log-determinant, use PSDCone() as the domain"
        checks.refuse(reason, lambda _, a: a == 0, weight=self.weight)

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{name} has a NegativeLogDet, so needs shape=(n, n), but has {shape}")
        require_shape(f"the weight of {name}", self.weight, shape[:-2])
        self._check_weight(checks)
