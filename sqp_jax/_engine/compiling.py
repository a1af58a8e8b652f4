"""The `jit` around each front end, with compiler options that shorten its first call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from sqp_jax._base.caching import bounded_jit
from sqp_jax._base.checks import is_traced
from sqp_jax._base.members import mesh_of

T = TypeVar("T")

# XLA's older code generator for CPUs compiles in two thirds of the time. Its code is as fast,
# except on the smallest problems, where it is 10 to 20% slower.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# XLA splits each reduction over more than 32 entries into a tree of kernels. Without that pass, a
# QP compiles in two thirds of the time again, but a long sum has more rounding error.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# For a solve that takes a few milliseconds, optimising the code costs as much as a thousand calls.
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,"
    "while-loop-invariant-code-motion,simplify-while-loops",
}


def is_tracing() -> bool:
    """Whether a caller is being traced, as by `jit`, so that even new arrays are abstract."""
    return is_traced(jax.device_put(0))


def compiled(function: Callable[..., T], plain_sums: bool = False) -> Callable[..., T]:
    """Apply `jax.jit` to a function of arrays that has the static keyword `dtype`.

    Pass `plain_sums` if the function's accuracy depends only on matrix products. A call that is
    known to end soon may pass `brief=True`, and is then compiled without optimisation.
    """

    @functools.wraps(function)
    def on_mesh(*arguments: Any, dtype: Any) -> T:
        with mesh_of(arguments):
            return function(*arguments, dtype=dtype)

    usual = bounded_jit(on_mesh, static_argnames="dtype")
    options = _QUICK | _PLAIN_SUMS if plain_sums else _QUICK
    quick, quickest = (
        bounded_jit(on_mesh, static_argnames="dtype", compiler_options=chosen)
        for chosen in (options, options | _UNOPTIMISED)
    )

    def call(*arguments: Any, dtype: Any, brief: bool = False) -> T:
        # Only the outermost `jit` may have options.
        alone = not is_traced(arguments) and not is_tracing() and _has_quick_compiler()
        unoptimised = brief and jax.default_backend() == "cpu"
        jitted = usual if not alone else quickest if unoptimised else quick
        result: T = jitted(*arguments, dtype=dtype)
        return result

    return call


@functools.cache
def _has_quick_compiler() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:  # later versions have no such option
        return False
    return True
