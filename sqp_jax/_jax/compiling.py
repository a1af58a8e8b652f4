"""The `jit` around each front end, with compiler options that shorten its first call."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import threadpoolctl

from sqp_jax._jax import memory
from sqp_jax._jax.batching import mesh_of
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.devices import cores
from sqp_jax._jax.functions import bounded_jit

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
# No solve for dense data holds more than about this many times its arguments. A branch that does
# not run leaves its arrays untouched, but a solve touches at least this share of them all.
_MOST_GROWTH, _TOUCHED = 100, 0.5


def is_tracing() -> bool:
    """Whether a caller is being traced, as by `jit`, so that even new arrays are abstract."""
    return is_traced(jax.device_put(0))


def compiled(function: Callable[..., T], plain_sums: bool = False) -> Callable[..., T]:
    """Apply `jax.jit` to a function of arrays that has the static keyword `dtype`.

    Pass `plain_sums` if the function's accuracy depends only on matrix products. A call that is
    known to end soon may pass `brief=True`, and is then compiled without optimisation. A call may
    also give the `order` of its largest factorisation, so that a small one gets one thread.
    """

    @functools.wraps(function)
    def on_mesh(*arguments: Any, dtype: Any) -> T:
        with mesh_of(arguments):
            return function(*arguments, dtype=dtype)

    options = _QUICK | _PLAIN_SUMS if plain_sums else _QUICK

    @functools.cache
    def jitted(alone: bool, unoptimised: bool) -> Callable[..., T]:
        wanted = options | _UNOPTIMISED if unoptimised else options
        # Only the outermost `jit` may have options.
        known = {name: v for name, v in wanted.items() if alone and _is_known(name, v)}
        vet = _require_memory if alone and jax.default_backend() == "cpu" else None
        return bounded_jit(on_mesh, vet, static_argnames="dtype", compiler_options=known or None)

    def call(*arguments: Any, dtype: Any, brief: bool = False, order: int | None = None) -> T:
        alone = not is_traced(arguments) and not is_tracing()
        on_cpu = alone and jax.default_backend() == "cpu"
        solver = jitted(alone, brief and on_cpu)
        if not on_cpu or order is None or not _needs_one_thread(order):
            return solver(*arguments, dtype=dtype)
        with threads_for(order):  # the limit must last until the solve has run
            result: T = jax.block_until_ready(solver(*arguments, dtype=dtype))
        return result

    return call


def _require_memory(jitted: Any, *arguments: Any, dtype: Any) -> None:
    """Refuse a solve whose arrays, as the compiler lays them out, would not fit on the host."""
    given = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arguments))
    if memory.fits(_MOST_GROWTH * given):
        return
    # JAX keeps this compiled programme, so the call itself does not compile it again.
    if (plan := jitted.lower(*arguments, dtype=dtype).compile().memory_analysis()) is not None:
        needed = plan.temp_size_in_bytes + plan.output_size_in_bytes
        memory.require_memory("this solve", needed, touched=_TOUCHED)


def quick_options() -> dict[str, Any]:
    """The options that shorten compiling, and change no result."""
    return {name: value for name, value in _QUICK.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option. Each is tried alone, as versions drop some."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


# A limit on BLAS's threads, for small matrices and while several solves share a CPU.
#
# Idle BLAS threads spin, and would take the cores of other work. If that work keeps one of them
# from running, all the others wait for it, and a small solve can take thirty times as long.

# Up to this order, a second thread gains at most about a tenth on a decomposition.
_MAX_ALONE = 300


class _Limit:
    """The limit, which is one setting for the whole process.

    Calls may overlap and end in any order. The first saves the user's setting, and the last
    restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._solvers = 0
        # The user's number of threads, and the object that restores each library's own.
        self._allowed = 1
        self._original: Any = None

    def add(self, solvers: int) -> None:
        """Count more solvers, or fewer if the number is negative, and give each its share."""
        with self._lock:
            blas = _libraries()
            if self._solvers == 0:
                self._allowed = min((pool["num_threads"] for pool in blas.info()), default=1)
                self._original = blas.limit(limits=None)
            self._solvers += solvers
            if self._solvers == 0:
                self._original.restore_original_limits()
            else:
                blas.limit(limits=max(1, min(self._allowed, cores() // self._solvers)))


_LIMIT = _Limit()


@contextlib.contextmanager
def sharing_cores(solvers: int) -> Iterator[None]:
    """Hold BLAS to each solver's share of the cores. One solver alone leaves it as it is."""
    if solvers == 1:
        yield
        return
    _LIMIT.add(solvers)
    try:
        yield
    finally:
        _LIMIT.add(-solvers)


def _needs_one_thread(order: int) -> bool:
    """Whether more than one thread cannot pay, on matrices of this order."""
    return order <= _MAX_ALONE


def threads_for(order: int) -> contextlib.AbstractContextManager[None]:
    """Hold BLAS to one thread if the matrices are too small for more, by claiming every core."""
    return sharing_cores(max(cores(), 2) if _needs_one_thread(order) else 1)


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (jaxlib calls SciPy's LAPACK, which must be loaded by now)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")
