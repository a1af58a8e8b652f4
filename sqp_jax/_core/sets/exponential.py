"""The exponential cone.

Its boundary is made of the rays along (rho, 1, exp(rho)), and of one flat face. Friberg (2023)
shows that the ray on which a point projects is the one root of an increasing function of rho.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.checks import Checks, as_real
from sqp_jax._core.sets.base import Cone
from sqp_jax._jax.control import repeat
from sqp_jax._jax.trees import positive_or, with_value

# Bisection finds rho to four digits. Three of Newton's steps then give all the rest.
_BISECTIONS, _NEWTON_STEPS = 20, 3
# Beyond this rho, the ray is the z-axis to more than the precision.
_STEEPEST = 45.0


class ExponentialCone(Cone):
    """The closure of the (x, y, z) with `y > 0` and `y exp(x / y) <= z`.

    A block has shape (3,), or is a stack (count, 3).
    """

    _is_real: ClassVar[bool] = True

    def _tied_axes(self, ndim: int) -> int:
        return 1

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        x = as_real(x)
        self._check(Checks(), "x", x.shape)
        result: Array = _projected(x)
        return result

    def _interior(self, like: Array) -> Array:
        return jnp.broadcast_to(jnp.array([-1, 1, 1], like.dtype), like.shape)

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        if shape[-1:] != (3,):
            raise ValueError(
                f"{name} is on an ExponentialCone, so needs shape=(3,) or (count, 3), but has "
                f"{shape}"
            )


@jax.jit  # a solve calls it in several places, and traces it once
def _projected(points: Array) -> Array:
    size = positive_or(jnp.max(jnp.abs(jax.lax.stop_gradient(points)), -1, keepdims=True), 1)
    x, y, z = jnp.split(points / size, 3, -1)
    is_inside = (y > 0) & (z > 0) & (x <= y * (jnp.log(z) - jnp.log(y)))
    is_polar = (x > 0) & (z < 0) & (y <= x * (1 + jnp.log(-z) - jnp.log(x)))
    is_flat = (x <= 0) & (y <= 0)
    # The other cases search from a harmless point, so that no derivative is NaN.
    is_easy = is_inside | is_polar | is_flat
    x, y, z = (jnp.where(is_easy, other, v) for v, other in ((x, 1), (y, 1), (z, 0)))
    ray = _ray(_root(x, y, z))
    length = jnp.sum(ray * jnp.concatenate([x, y, z], -1), -1, keepdims=True)
    curved = size * jnp.maximum(length, 0) * ray
    height = jnp.where(points[..., 2:] > 0, points[..., 2:], 0)
    flat = jnp.concatenate([points[..., :1], jnp.zeros_like(height), height], -1)
    return jnp.where(is_inside, points, jnp.where(is_polar, 0, jnp.where(is_flat, flat, curved)))


def _ray(rho: Array) -> Array:
    """The unit vector along (rho, 1, exp(rho))."""
    ray = jnp.concatenate([rho, jnp.ones_like(rho), jnp.exp(rho)], -1)
    ray /= jnp.max(jnp.abs(jax.lax.stop_gradient(ray)), -1, keepdims=True)
    return ray / jnp.linalg.norm(ray, axis=-1, keepdims=True)


def _mismatch(rho: Array, x: Array, y: Array, z: Array) -> Array:
    """Friberg's function, divided by exp(|rho|) so that it cannot overflow."""
    size = jnp.where(rho > 0, rho, -rho)
    return (
        ((rho - 1) * x + y) * jnp.exp(rho - size)
        - (x - rho * y) * jnp.exp(-rho - size)
        - (rho * (rho - 1) + 1) * z * jnp.exp(-size)
    )


def _newton_step(rho: Array, x: Array, y: Array, z: Array) -> Array:
    value, slope = jax.jvp(lambda r: _mismatch(r, x, y, z), (rho,), (jnp.ones_like(rho),))
    return rho - jnp.where(slope > 0, value / jnp.where(slope > 0, slope, 1), 0)


def _root(x: Array, y: Array, z: Array) -> Array:
    """The rho of the ray on which a point projects, with its first three derivatives."""
    point = jax.lax.stop_gradient((x, y, z))
    # The projections on the cone and on its polar have positive lengths only between these ends.
    flattest = -(jnp.finfo(x.dtype).eps ** -1.5)
    low = jnp.where(point[0] > 0, 1 - point[1] / point[0], flattest).clip(flattest, _STEEPEST)
    high = jnp.where(point[1] > 0, point[0] / point[1], _STEEPEST).clip(flattest, _STEEPEST)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.clip(jnp.sinh((jnp.arcsinh(ends[0]) + jnp.arcsinh(ends[1])) / 2), *ends)
        is_short = _mismatch(middle, *point) < 0
        return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

    low, high = repeat(_BISECTIONS, halve, (low, high))
    root = repeat(
        _NEWTON_STEPS, lambda _, r: _newton_step(r, *point).clip(low, high), (low + high) / 2
    )
    # From the root, each further step leaves the value alone and doubles the exact derivatives.
    is_root = (root > flattest) & (root < _STEEPEST - 1)
    for _ in range(2):
        root = with_value(jnp.where(is_root, _newton_step(root, x, y, z), root), root)
    return root
