"""Fixed arrays that look random, for probing maps. They compile far faster than `jax.random`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array


def pseudorandom(shape: tuple[int, ...], dtype: Any, seed: Array | int = 0) -> Array:
    """Entries of random sign, with magnitudes from 0.5 to 1, so that none is near zero."""
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = index + (jnp.asarray(seed).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # the constants of MurmurHash3's last mix
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    centred = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return jnp.where(centred < 0, centred - 0.5, centred + 0.5)
