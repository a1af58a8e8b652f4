"""Marking the entries of an argument in which a result has no derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def without_derivative(value: Array, missing: Array) -> Array:
    """`value`, with NaN for any derivative in the entries that are `missing`.

    A gradient is NaN in just those entries. A directional derivative is NaN only if the direction
    moves one of them. A factor of NaN could not do that, as it would also spoil a zero.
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
