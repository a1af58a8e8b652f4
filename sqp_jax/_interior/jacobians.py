"""Dense Jacobians of the user's operators."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._jax.caching import bounded_jit
from sqp_jax._jax.control import varying_like

# Columns are computed this many at a time, since each needs a copy of the operator's working
# memory.
_MAX_AT_ONCE = 64
# What JAX raises if an operation has no derivative of the kind that is asked for.
_NO_RULE = (NotImplementedError, TypeError, ValueError)


def jacobian(operator: Callable[[Array], Array], x: Array) -> Array:
    """A square matrix, found in forward mode or, for a `custom_vjp`, in reverse mode."""
    try:
        return _forward(operator, x)
    except _NO_RULE:
        return _reverse(operator, x)


def has_jacobian(operator: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any) -> bool:
    try:
        jax.eval_shape(jacobian, operator, jax.ShapeDtypeStruct(shape, dtype))
    except _NO_RULE:
        return False
    return True


@bounded_jit
def _forward(operator: Callable[[Array], Array], x: Array) -> Array:
    x = varying_like(x, operator)
    return matrix_of(lambda v: jax.jvp(operator, (x,), (v,))[1], x)


@bounded_jit
def _reverse(operator: Callable[[Array], Array], x: Array) -> Array:
    x = varying_like(x, operator)
    _, pull_back = jax.vjp(operator, x)
    return matrix_of(lambda v: pull_back(v)[0], x).T


def matrix_of(linear: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a linear map on arrays like this one."""
    n = like.size
    groups = n // _MAX_AT_ONCE + 1
    places = np.arange(groups * -(-n // groups), dtype=np.int32).reshape(groups, -(-n // groups))

    def image(place: Array) -> Array:
        unit = (jnp.arange(n, dtype=jnp.int32) == place).astype(like.dtype)
        return linear(varying_like(unit.reshape(like.shape), like)).ravel()

    return jax.lax.map(jax.vmap(image), places).reshape(places.size, n)[:n].T
