"""Norms that make an answer sparse, sparse by rows, or of low rank."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks, as_inexact, require_broadcast, require_shape
from sqp_jax._core.terms.base import Term
from sqp_jax._linalg.norms import euclidean
from sqp_jax._linalg.shrinkage import shrink_singular_values
from sqp_jax._linalg.spectral import decompose_singular


def _shrunk(x: Array, length: Array, threshold: Array) -> Array:
    """x with its `length` reduced by the threshold, or exactly 0 if that is the greater."""
    survives = length > threshold
    share = (length - threshold) / jnp.where(survives, length, 1)
    # With no threshold the step is the identity, whose derivative is 1 at 0 too.
    return jnp.where(survives, share.astype(x.dtype) * x, jnp.where(threshold == 0, x, 0))


class L1Norm(Term):
    """The sum of `weight * |x|`. It may be combined with a box.

    Args:
        weight: a number, or an array shaped like the block. A weight of 0 leaves its entry free.
    """

    _separable: ClassVar[bool] = True
    _is_lipschitz: ClassVar[bool] = True

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The u that minimises `step * g(u) + |u - x|^2 / 2`: soft thresholding."""
        x = as_inexact(x)
        self._check(Checks(), "x", x.shape)
        threshold = self._times(step, x)
        if jnp.iscomplexobj(x):
            return _shrunk(x, euclidean(x, 0), threshold)
        is_zero = (jnp.abs(x) <= threshold) & (threshold > 0)
        return jnp.where(is_zero, 0, x - jnp.sign(x) * threshold)

    def _cost(self, like: Array) -> Array:
        return self._weights(like)

    def _growth(self, direction: Array) -> Array:
        return jnp.sum(self._weights(direction) * jnp.abs(direction))

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        require_broadcast(name, "its weight", np.shape(self.weight), shape)
        self._check_weight(checks)


class GroupNorm(Term):
    """The sum of the Euclidean norms of the rows, which lie along the last axis.

    A vector is one row.

    Args:
        weight: a number, or one for each row.
    """

    _is_lipschitz: ClassVar[bool] = True

    def _tied_axes(self, ndim: int) -> int:
        return 1

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The u that minimises `step * g(u) + |u - x|^2 / 2`: each row is shortened."""
        x = as_inexact(x)
        self._check(Checks(), "x", x.shape)
        return _shrunk(x, euclidean(x, 1), self._times(step, x))

    def _cost(self, like: Array) -> Array:
        return jnp.asarray(self._weights(like) / like.shape[-1] ** 0.5)

    def _growth(self, direction: Array) -> Array:
        return jnp.sum(self._weights(direction) * euclidean(direction, 1))

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        if not shape:
            raise ValueError(f"{name} has a GroupNorm, so needs at least one axis")
        if np.shape(self.weight) != (*shape[:-1], 1):
            require_shape(f"the weight of {name}", self.weight, shape[:-1])
        self._check_weight(checks)


class NuclearNorm(Term):
    """The sum of the singular values of a matrix, or of a stack of them.

    It may be combined with `PSDCone`, on which it is the trace.

    Args:
        weight: a number, or one for each matrix of a stack.
    """

    _is_spectral: ClassVar[bool] = True
    _is_lipschitz: ClassVar[bool] = True

    def _tied_axes(self, ndim: int) -> int:
        return 2

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The u that minimises `step * g(u) + |u - x|^2 / 2`: each singular value is reduced."""
        x = as_inexact(x)
        self._check(Checks(), "x", x.shape)
        threshold = jnp.broadcast_to(self._times(step, x), (*x.shape[:-2], 1, 1))
        result: Array = shrink_singular_values(x, threshold)
        return result

    def _cost(self, like: Array) -> Array:
        # This is the root mean square of a subgradient's entries, at a matrix of full rank.
        return jnp.asarray(self._weights(like) / max(like.shape[-2:]) ** 0.5)

    def _growth(self, direction: Array) -> Array:
        return jnp.sum(self._weights(direction)[..., 0] * decompose_singular(direction)[1])

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError(f"{name} has a NuclearNorm, so needs shape=(m, n), but has {shape}")
        require_shape(f"the weight of {name}", self.weight, shape[:-2])
        self._check_weight(checks)
