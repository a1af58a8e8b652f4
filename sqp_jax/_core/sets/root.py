"""The scalar root of the SQP equation (2.13)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# The first guess is less than 50% too large, so after three steps the error is below 1e-17.
_HALLEY_STEPS = 3


def sqp_root(centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
    """The u >= 0 with q + r [(u - a)/2 + mu (a - a^1.5 / sqrt(u))] = 0, for each centre a >= 0.

    With t = sqrt(u) this is t^3 + p t - c = 0. Cardano's formula cancels when p > 0 and c is
    tiny, as it is for every active entry, so Halley's method runs down from an upper bound.
    At a = 0 the result is the limit, max(-p, 0).
    """
    p = 2 * q / r - (1 - 2 * mu) * centre
    # In units of `unit` the larger of |p| and c is 1, and a^1.5 cannot underflow too soon.
    pull = jnp.power(2 * mu, 2 / 3) * centre
    unit = jnp.maximum(jnp.abs(p), pull)
    divisor = jnp.where(unit == 0, 1, unit)
    p, pull = jnp.where(unit == 0, 1, p / divisor), pull / divisor
    c = pull * jnp.sqrt(pull)
    t = _refined(jnp.where(p >= 0, c, jnp.sqrt(jnp.abs(p) + pull)), p, c)
    return unit * t * t


def shrinkage(push: Array, mu: ArrayLike) -> Array:
    """sqrt(u / a) for the root u of `sqp_root`, where push = q / (r a) is at least 0.

    That is the same cubic in units of a. Its c is then one number, so it reads far less memory.
    """
    # Beyond this push, u is 0 to far more than the precision, and p^2 could overflow.
    p = 2 * jnp.minimum(push, jnp.finfo(push.dtype).max ** 0.4) - (1 - 2 * mu)
    c, pull = 2 * mu, jnp.power(2 * mu, 2 / 3)
    return _refined(jnp.where(p >= 0, c / jnp.maximum(p, pull), jnp.sqrt(pull + jnp.abs(p))), p, c)


def _refined(t: Array, p: Array, c: ArrayLike) -> Array:
    """The positive root of t^3 + p t - c, by Halley's method from the first guess t."""
    for _ in range(_HALLEY_STEPS):
        # Written as one quotient, a step reads only t, p and c.
        square = t * t
        t = (square * (t * (3 * square - p) + 6 * c) + c * p) / (
            3 * t * (t * (2 * square + p) + c) + p * p
        )
    return t
