"""The compiler's options, and BLAS's threads, in a call that is not traced."""

import jax
import numpy as np
import threadpoolctl

from sqp_jax._jax import compiling
from tests.helpers import blas_threads


def test_an_unknown_option_does_not_drop_the_others(monkeypatch):
    given = []
    monkeypatch.setattr(compiling, "_QUICK", {"xla_cpu_no_such_option": False})
    monkeypatch.setattr(
        compiling, "bounded_jit", lambda f, _, **options: given.append(options) or f
    )
    compiling.compiled(lambda x, dtype: x)(np.ones(1), dtype=float, brief=True)
    assert given[-1]["compiler_options"] == compiling._UNOPTIMISED


def test_small_matrices_get_one_thread_until_the_solve_has_run():
    import scipy.linalg  # noqa: F401

    def threads():
        return np.int32(max(blas_threads()))

    count = compiling.compiled(lambda x, dtype: jax.pure_callback(threads, np.int32(0)))
    with threadpoolctl.threadpool_limits(2):
        found = [int(count(np.ones(1), dtype=float, order=order)) for order in (100, 1000)]
        assert found == [1, 2] and threads() == 2


def test_overlapping_calls_restore_the_blas_threads(monkeypatch):
    """The second call starts after the first, and ends after it."""
    monkeypatch.setattr(compiling, "cores", lambda: 2)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        first, second = compiling.sharing_cores(2), compiling.sharing_cores(2)
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert 2 in before and blas_threads() == before
