"""How much rounding error the solver allows for when it compares computed numbers.

Each allowance is a relative error: multiply it by the size of the terms that went into the result.
An exact comparison would fail on rounding alone, and a method would then reject good steps, or
never stop. There is one allowance for each kind of computation, and no caller has its own.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def _eps(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def of_formula(dtype: Any) -> float:
    """The error in a short formula, or in one eigenvalue relative to the largest."""
    return 16 * _eps(dtype)


def of_sum(dtype: Any) -> float:
    """The error in a sum of many such results, as in an inner product or a user's operator."""
    return 32 * _eps(dtype)


def of_algorithm(dtype: Any) -> float:
    """The error in a result that several matrix products or iterations have built up."""
    return 100 * _eps(dtype)


def of_cancellation(dtype: Any) -> float:
    """What may be left of a quantity that would be zero in exact arithmetic.

    It is generous, because the callers would take such a remainder for the scale of the problem.
    """
    return 1000 * _eps(dtype)


def least_gap(x: Array) -> Array:
    """The least distance from x at which a number is still distinct, and has all of its digits."""
    info = jnp.finfo(x.dtype)
    return jnp.maximum(2 * info.eps * jnp.abs(x), info.tiny / info.eps)


# Data that another program computed in float64 holds numbers such as 1e-17 where 0 was meant. An
# entry below this share of the largest is taken for such a zero, whatever our own precision. It
# cannot be higher, since published linear programmes have real costs that are barely above it.
DATA_NOISE = 2e-13
