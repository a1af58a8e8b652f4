"""The `jit` around each front end."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from sqp_jax._base.checks import is_traced
from sqp_jax._base.members import mesh_of
from sqp_jax._core.solution import Solution

# Below this many numbers in its arguments, a solve takes far less time than compiling it does.
_SMALL = 2**16
# XLA's older code generator for CPUs compiles in two thirds of the time, and runs a tenth slower.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., Solution]) -> Callable[..., Solution]:
    """`jax.jit` for a function of arrays and of a static keyword `dtype`."""

    @functools.wraps(function)
    def on_mesh(*arguments: Any, dtype: Any) -> Solution:
        with mesh_of(arguments):
            return function(*arguments, dtype=dtype)

    usual = jax.jit(on_mesh, static_argnames="dtype")
    quick = jax.jit(on_mesh, static_argnames="dtype", compiler_options=_QUICK)

    def call(*arguments: Any, dtype: Any) -> Solution:
        small = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)) < _SMALL
        # Only the outermost `jit` may have options.
        alone = small and not is_traced(arguments, jax.device_put(0)) and _has_quick_compiler()
        solution: Solution = (quick if alone else usual)(*arguments, dtype=dtype)
        return solution

    return call


@functools.cache
def _has_quick_compiler() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:  # later versions have no such option
        return False
    return True
