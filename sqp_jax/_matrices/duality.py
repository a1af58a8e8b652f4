"""A lower bound that can prove a fit to be the best of all (Zhang and Wu, 2003)."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import dot, positive_or, ratio
from sqp_jax._linalg.spectral import decompose
from sqp_jax._matrices.fit import Misfit


def least_distance(misfit: Misfit, rank: int, multiplier: Array, scales: Array) -> Array:
    """A lower bound on the squared weighted distance to any correlation matrix of this rank.

    If X and C have a unit diagonal, then |X - C|^2 = |X - (C + D)|^2 - |D|^2 for every diagonal D.
    The first term is at least the sum of the squared eigenvalues of C + D, without its `rank`
    largest positive ones. The bound is tightest if D holds the multipliers of the unit rows.

    The same holds for S X S and S C S with a diagonal S, if no squared weight is below s_i^2 s_j^2.
    `scales` is the shape of s^2, which loses nothing if the weights are those of the variables.
    """
    is_diagonal = jnp.eye(len(multiplier), dtype=bool)
    if misfit.weights is not None:
        shares = misfit.weights / jnp.outer(scales, scales)
        least_share = jnp.min(jnp.where(is_diagonal | jnp.isnan(shares), jnp.inf, shares))
        scales = scales * jnp.sqrt(positive_or(least_share, 0))
    shift = jnp.where(scales > 0, ratio(-multiplier, scales), 0)
    scaled = misfit.target * jnp.sqrt(jnp.outer(scales, scales))
    values = decompose(jnp.where(is_diagonal, (scales + shift)[None], scaled))[0]
    rest = jnp.concatenate([values[:-rank], jnp.minimum(values[-rank:], 0)])
    return jnp.maximum(dot(rest, rest) - dot(shift, shift), 0)
