"""The second-order cone."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.checks import Checks, as_real
from sqp_jax._core.sets.base import Cone
from sqp_jax._linalg.norms import euclidean


class SecondOrderCone(Cone):
    """The vectors with `x[0] >= |x[1:]|`: a block of shape (k,), or a stack (count, k)."""

    _is_real: ClassVar[bool] = True

    def _tied_axes(self, ndim: int) -> int:
        return 1

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        x = as_real(x)
        self._check(Checks(), "x", x.shape)
        head, tail = x[..., :1], x[..., 1:]
        length = euclidean(tail, 1)
        height = head / 2 + length / 2
        share = height / jnp.where(length > jnp.abs(head), length, 1)
        on_boundary = jnp.concatenate([height, share * tail], -1)
        return jnp.where(length <= -head, 0, jnp.where(length <= head, x, on_boundary))

    def _interior(self, like: Array) -> Array:
        return jnp.zeros_like(like).at[..., 0].set(1)

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        if not shape:
            raise ValueError(f"{name} is on a SecondOrderCone, so needs shape=(k,), but has ()")
