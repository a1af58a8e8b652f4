"""Units in which a nearness problem's data, and a typical weight, are near 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._jax.control import is_traced, repeat
from sqp_jax._jax.trees import Node, largest, positive_or
from sqp_jax._linalg.spectral import symmetrise

# The weights are equilibrated so that each row of h has the same mean of this power, in this many
# passes. A higher power suits heavy blocks better, and a lower one a few heavy entries.
_POWER, _PASSES = 0.75, 4
# Variables whose scales are within this factor of each other are treated as having one scale, which
# is cheaper and loses little accuracy.
_GRADED = 3


def power_of_two(size: Array) -> Array:
    """A power of two near `size`. Scaling by it is exact, so bounds are still met exactly."""
    size = positive_or(jax.lax.stop_gradient(size), 1)
    bits = jnp.int64 if size.dtype == jnp.float64 else jnp.int32
    drop = jnp.finfo(size.dtype).nmant
    return jax.lax.bitcast_convert_type(
        jax.lax.bitcast_convert_type(size, bits) >> drop << drop, size.dtype
    )


def as_matrix(bound: Array, n: int) -> Array:
    """A floor or a ceiling as a matrix. A scalar stands for a multiple of the identity."""
    if bound.ndim:
        return bound
    # An infinite bound is replaced by one that no iterate can reach, but whose square is finite.
    far = jnp.finfo(bound.dtype).eps ** -2
    return jnp.clip(bound, -far, far) * jnp.eye(n, dtype=bound.dtype)


class Weighting(Node):
    """The weights, written as H^2 = typical * h, with a vector d for which d d' is near sqrt(h).

    The cone constraint is applied to D X D, which is semidefinite when X is. In those terms the
    weights are nearly equal, and weights that are given by variable are exactly equal.
    """

    h: Array
    diagonal: Array
    typical: Array


def weighting(weights: Array | None, dtype: Any) -> Weighting:
    if weights is None:
        return Weighting(jnp.ones((), dtype), jnp.ones(1, dtype), jnp.ones((), dtype))
    top = power_of_two(largest(weights))
    w = weights / top
    h = w[:, None] * w[None, :] if w.ndim == 1 else symmetrise(w) ** 2
    fixed = jax.lax.stop_gradient(h)
    counted, logs = fixed > 0, jnp.log(positive_or(fixed, 1))
    counts = jnp.maximum(jnp.sum(counted, axis=1, dtype=dtype), 1)

    def row_means(values: Array) -> Array:
        return jnp.sum(jnp.where(counted, values, 0), axis=1) / counts

    def even_out(_: Array, s: Array) -> Array:
        means = row_means(jnp.exp(_POWER * (logs - s[:, None] - s[None, :])))
        return s + jnp.log(positive_or(means, 1)) / (2 * _POWER)

    def mean(values: Array) -> Array:
        return jnp.sum(counts * row_means(values)) / jnp.sum(counts)

    # s is the logarithm of d^2. Geometric means are exact for vector weights, but they would all
    # but miss a heavy block, which Sinkhorn's passes then find.
    s = repeat(_PASSES, even_out, row_means(logs) - mean(logs) / 2)
    s -= jnp.mean(s)
    typical, d = jnp.exp(mean(logs - s[:, None] - s[None, :])), jnp.exp(s / 2)
    return Weighting(h / typical, d, typical * top**2)


def variable_scales(upper: Any, target: Any) -> Any:
    """For each variable, how many times smaller than the largest its diagonal bound makes it.

    If the variables have about one scale, the result is None, or all ones if the data is traced.
    """
    if np.ndim(upper) != 2:
        return None
    if not is_traced(upper) and np.ptp(np.nan_to_num(np.diagonal(upper).real, posinf=-1)) == 0:
        return None
    xp: Any = jnp if is_traced(upper, target) else np
    bounds = xp.diagonal(xp.asarray(upper)).real.astype(float)
    # A bound far above the data gives no scale.
    data = xp.abs(xp.asarray(target)).max().astype(float)
    sizes = xp.minimum(bounds, xp.maximum(data, xp.where(bounds > 0, bounds, xp.inf).min()))
    usable = (sizes > 0) & xp.isfinite(sizes)
    scales = xp.sqrt(
        xp.where(usable, xp.max(xp.where(usable, sizes, 0)), 1) / xp.where(usable, sizes, 1)
    )
    graded = scales.max() > _GRADED
    if xp is jnp:
        return jax.lax.stop_gradient(jnp.where(graded, scales, 1))
    return scales if graded else None
