"""A way to say that a result has no derivative with respect to some entries of an argument."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def without_derivative(value: Array, missing: Array) -> Array:
    """Return `value`, but make any derivative NaN in the entries that are `missing`.

    A gradient is NaN in just those entries. A directional derivative is NaN only if the direction
    moves one of them. Multiplying by NaN would not do, since it would also turn a zero into NaN.
    """
    return value


@without_derivative.defjvp
def _mark_missing(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    value, missing = primals
    # A linear solve is JAX's way to state a map and its transpose separately.
    return without_derivative(value, missing), jax.lax.custom_linear_solve(
        lambda same: same,
        tangents[0],
        solve=lambda _, change: jnp.where(missing & (change != 0), jnp.nan, change),
        transpose_solve=lambda _, gradient: jnp.where(missing, jnp.nan, gradient),
    )
