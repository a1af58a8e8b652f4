"""The `jit` around each front end."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from sqp_jax._base.checks import is_traced
from sqp_jax._base.members import mesh_of

T = TypeVar("T")

# XLA's older code generator for CPUs compiles in two thirds of the time. Its code is as fast, but
# for a tenth or two on the smallest problems.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def is_tracing() -> bool:
    """Whether a caller is being traced, as by `jit`, so that even new arrays are abstract."""
    return is_traced(jax.device_put(0))


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for a function of arrays and of a static keyword `dtype`."""

    @functools.wraps(function)
    def on_mesh(*arguments: Any, dtype: Any) -> T:
        with mesh_of(arguments):
            return function(*arguments, dtype=dtype)

    usual = jax.jit(on_mesh, static_argnames="dtype")
    quick = jax.jit(on_mesh, static_argnames="dtype", compiler_options=_QUICK)

    def call(*arguments: Any, dtype: Any) -> T:
        # Only the outermost `jit` may have options.
        alone = not is_traced(arguments) and not is_tracing() and _has_quick_compiler()
        result: T = (quick if alone else usual)(*arguments, dtype=dtype)
        return result

    return call


@functools.cache
def _has_quick_compiler() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:  # later versions have no such option
        return False
    return True
