"""A limit on BLAS's threads, for small matrices and while several solves share a CPU.

Idle BLAS threads spin, and would take the cores of other work. If that work keeps one of them from
running, all the others wait for it, and a small solve can take thirty times as long.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

from sqp_jax._jax.devices import cores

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


def is_too_small(order: int) -> bool:
    """Whether more than one thread cannot pay, on matrices of this order."""
    return order <= _MAX_ALONE


def threads_for(order: int) -> contextlib.AbstractContextManager[None]:
    """Hold BLAS to one thread if the matrices are too small for more, by claiming every core."""
    return sharing_cores(max(cores(), 2) if is_too_small(order) else 1)


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (jaxlib calls SciPy's LAPACK, which must be loaded by now)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")
