"""The Euclidean norms of the parts of an array."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import positive_or


def euclidean(x: Array, axes: int) -> Array:
    """The norms over so many trailing axes, which are kept with length 1.

    No square overflows or underflows, and the derivative at 0 is 0.
    """
    over = tuple(range(x.ndim - axes, x.ndim))
    top = jnp.max(jnp.abs(jax.lax.stop_gradient(x)), over, keepdims=True, initial=0)
    unit = positive_or(top, 1)
    squares = jnp.sum((x.real / unit) ** 2 + (x.imag / unit) ** 2, over, keepdims=True)
    return jnp.where(top == 0, 0, unit * jnp.sqrt(jnp.where(top == 0, 1, squares)))
