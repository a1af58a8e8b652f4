"""The Euclidean ball."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, as_inexact, require_broadcast
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._linalg.norms import euclidean


class Ball(ConvexSet):
    """The arrays within `radius` of `centre`, in the Euclidean or Frobenius norm.

    An array of radii makes a stack of balls, along the block's leading axes. So a block of shape
    (count, k) is one ball if `radius` is a number, and one for each row if it has shape (count,).
    `centre` broadcasts against the block.
    """

    radius: Any
    centre: Any = 0.0

    def __post_init__(self) -> None:
        radius = as_array("radius", self.radius)
        centre = as_array("centre", self.centre, complex_too=True)
        while np.shape(radius)[-1:] == (1,):  # as from a norm with keepdims=True
            radius = radius[..., 0]
        vars(self).update(radius=radius, centre=centre)
        self._check_data(Checks())

    def _tied_axes(self, ndim: int) -> int:
        return ndim - np.ndim(self.radius)

    def _radii(self, like: Array) -> Array:
        radius = jnp.asarray(self.radius, like.real.dtype)
        return radius.reshape(radius.shape + (1,) * self._tied_axes(like.ndim))

    def _centres(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.centre, like.dtype), like.shape)

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        x = as_inexact(x)
        x = x.astype(np.result_type(x.dtype, np.complex64)) if jnp.iscomplexobj(self.centre) else x
        self._check(Checks(), "x", x.shape)
        centre, radius = self._centres(x), self._radii(x)
        distance = euclidean(x - centre, self._tied_axes(x.ndim))
        # A ball of radius 0 is one point, which does not move with x.
        is_inside = (distance <= radius) & (radius > 0)
        share = radius / jnp.where(is_inside | (distance == 0), 1, distance)
        return jnp.where(is_inside, x, centre + share.astype(x.dtype) * (x - centre))

    def _interior(self, like: Array) -> Array:
        return self._centres(like)

    def _support(self, v: Array) -> tuple[Array, Array]:
        reach = jnp.sum(self._radii(v) * euclidean(v, self._tied_axes(v.ndim)))
        return reach + jnp.vdot(self._centres(v), v, precision="highest").real, jnp.zeros_like(v)

    def _extent(self, like: Array) -> Array:
        axes = self._tied_axes(like.ndim)
        size = self._radii(like) + euclidean(self._centres(like), axes)
        entry = size / math.prod(like.shape[like.ndim - axes :]) ** 0.5
        return jnp.broadcast_to(jnp.where(entry > 0, entry, jnp.inf), like.shape)

    def _shape(self) -> tuple[int, ...] | None:
        return np.shape(self.centre) if np.ndim(self.centre) > np.ndim(self.radius) == 0 else None

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        require_broadcast(name, "its centre", np.shape(self.centre), shape)
        if shape[: np.ndim(self.radius)] != np.shape(self.radius):
            raise ValueError(
                f"{name} has shape {shape}, so its radius must be a number or match its leading "
                f"axes, but has shape {np.shape(self.radius)}"
            )
        self._check_data(checks)

    def _check_data(self, checks: Checks) -> None:
        checks.non_negative("radius", self.radius)
        checks.finite("centre", self.centre)
