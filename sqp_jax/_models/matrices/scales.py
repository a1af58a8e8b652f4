"""Units in which a nearness problem's data, and a typical weight, are near 1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.spectral import symmetrise
from sqp_jax._base.trees import Node, largest, positive_or


def power_of_two(size: Array) -> Array:
    """A power of two near `size`. Scaling by it is exact, so bounds are still met exactly."""
    size = positive_or(jax.lax.stop_gradient(size), 1)
    bits = jnp.int64 if size.dtype == jnp.float64 else jnp.int32
    drop = jnp.finfo(size.dtype).nmant
    return jax.lax.bitcast_convert_type(
        jax.lax.bitcast_convert_type(size, bits) >> drop << drop, size.dtype
    )


def as_matrix(bound: Array, n: int) -> Array:
    """A semidefinite bound, which may be a multiple of the identity."""
    if bound.ndim:
        return bound
    # An infinite bound becomes one that no iterate can feel, and whose square is still finite.
    far = jnp.finfo(bound.dtype).eps ** -2
    return jnp.clip(bound, -far, far) * jnp.eye(n, dtype=bound.dtype)


class Weighting(Node):
    """H^2 = typical * h, and a matrix d d' that is near sqrt(h).

    The cones see D X D, which is semidefinite when X is. That removes vector weights entirely.
    """

    h: Array
    metric: Array
    typical: Array


def weighting(weights: Array | None, dtype: Any) -> Weighting:
    if weights is None:
        return Weighting(jnp.ones((), dtype), jnp.ones((1, 1), dtype), jnp.ones((), dtype))
    top = power_of_two(largest(weights))
    w = weights / top
    h = w[:, None] * w[None, :] if w.ndim == 1 else symmetrise(w) ** 2
    counted = jax.lax.stop_gradient(h) > 0
    logs = jnp.log(jnp.where(counted, jax.lax.stop_gradient(h), 1))
    mean = jnp.sum(logs) / jnp.maximum(jnp.sum(counted, dtype=dtype), 1)
    rows = jnp.sum(jnp.where(counted, logs - mean, 0), axis=1)
    d = jnp.exp(rows / jnp.maximum(jnp.sum(counted, axis=1, dtype=dtype), 1) / 2)
    return Weighting(h / jnp.exp(mean), d[:, None] * d[None, :], jnp.exp(mean) * top**2)
