"""The simplex."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, as_inexact
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._jax.trees import positive_or


def onto_simplex(x: Array, total: Array | float, ease: Array) -> Array:
    """Project on a simplex along the last axis, in the norm sum(d^2 / ease).

    The result is max(x - level * ease, 0) for some level. Sort the entries by the level at which
    they reach 0. For each k, one level makes the first k of them sum to `total`, and the highest of
    those levels is the right one.
    """
    order = jnp.argsort(-x / ease, axis=-1)
    sums, eases = (jnp.cumsum(jnp.take_along_axis(v, order, axis=-1), axis=-1) for v in (x, ease))
    moved = x - jnp.max((sums - total) / eases, axis=-1, keepdims=True) * ease
    return jnp.where(moved <= 0, 0, moved)


class Simplex(ConvexSet):
    """The arrays with `x >= 0` whose sums along the last axis are `total`.

    `total` is a scalar, or has one entry for each sum.
    """

    _is_real: ClassVar[bool] = True

    total: Any = 1.0

    def __post_init__(self) -> None:
        vars(self).update(total=as_array("total", self.total))
        Checks().non_negative("total", self.total)

    def _tied_axes(self, ndim: int) -> int:
        return 1

    def _totals(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.total, like.dtype), like.shape[:-1])[..., None]

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        x = as_inexact(x)
        if x.ndim == 0 or jnp.iscomplexobj(x):
            raise ValueError("x must be a real array with at least one axis")
        # Subtracting the maximum does not change the result, and keeps a huge x from rounding
        # `total` away.
        return onto_simplex(
            x - jnp.max(x, axis=-1, keepdims=True), self._totals(x), jnp.ones_like(x)
        )

    def _tangential(self, x: Array, gradient: Array) -> Array:
        level = jnp.sum(x * gradient, axis=-1, keepdims=True) / positive_or(self._totals(x), 1)
        return gradient - level

    def _rescaled(self, x: Array) -> Array:
        """Bring each row of a nonnegative x to its total. Zeros stay 0, and tiny entries tiny."""
        sums = jnp.sum(x, axis=-1, keepdims=True)
        return self._totals(x) * jnp.where(sums > 0, x / positive_or(sums, 1), 1 / x.shape[-1])

    def _support(self, v: Array) -> tuple[Array, Array]:
        return jnp.sum(self._totals(v) * jnp.max(v, axis=-1, keepdims=True)), jnp.zeros_like(v)

    def _extent(self, like: Array) -> Array:
        totals = self._totals(like)
        return jnp.broadcast_to(jnp.where(totals > 0, totals, jnp.inf), like.shape)

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        if not shape or np.shape(self.total) not in ((), shape[:-1]):
            raise ValueError(
                f"{name} has shape {shape}, so its Simplex needs an axis to sum along, and a total "
                f"that is a scalar or has shape {shape[:-1]}"
            )
        checks.non_negative("total", self.total)
