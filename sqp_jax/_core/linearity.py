"""Tests of whether a user's function is linear, or affine."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks
from sqp_jax._jax.control import is_per_device, is_traced
from sqp_jax._linalg import rounding


def require_linear(
    checks: Checks,
    name: str,
    function: Callable[[Array], Array],
    shape: tuple[int, ...],
    dtype: Any,
    home: str,
) -> None:
    """Catch a constant term or a nonlinearity, which would silently change the problem."""
    u, v = np.random.default_rng(0).normal(size=(2, *shape)).astype(dtype)

    def defect() -> Array:
        a, b, both = (function(jnp.asarray(x)) for x in (u, v, u - 2 * v))
        size = jnp.max(jnp.abs(a) + jnp.abs(b), initial=0)
        return jnp.max(jnp.abs(both - a + 2 * b), initial=0) / jnp.where(size == 0, 1, size)

    if is_traced(function) or is_per_device():
        found = defect()
    else:
        with jax.ensure_compile_time_eval():
            found = defect()
    # The allowance grows with the size, since a long sum may be far smaller than its terms.
    most = rounding.of_algorithm(dtype) * max(u.size, 1) ** 0.25
    reason = f"{name} must be linear and finite (a constant term belongs in {home})"
    checks.refuse(reason, lambda _, a: ~(a <= most), **{"its relative defect": found})


def is_affine(function: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> bool:
    """Whether the function is made of linear operations and constants alone.

    The test is whether JAX can transpose it. Such a function is defined everywhere, so a method may
    call it outside its set.
    """
    leaves, structure = jax.tree.flatten(function)
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)) for v in leaves)
    return _is_transposable(structure, types, like, jax.sharding.get_abstract_mesh())


# A solve asks about each operator some twenty times while it is traced.
@functools.lru_cache(maxsize=16)
def _is_transposable(structure: Any, types: tuple[Any, ...], like: Any, _mesh: Any) -> bool:
    def transposed(leaves: tuple[Array, ...], x: Array) -> Any:
        return jax.linear_transpose(jax.tree.unflatten(structure, leaves), x)(x)

    try:
        jax.eval_shape(transposed, types, like)
    except Exception:  # each operation that is not linear fails in its own way
        return False
    return True
