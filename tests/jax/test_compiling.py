"""The compiler's options, and BLAS's threads, in a call that is not traced."""

import jax
import numpy as np
import threadpoolctl

from sqp_jax._jax import compiling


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
        pools = threadpoolctl.threadpool_info()
        return np.int32(max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas"))

    count = compiling.compiled(lambda x, dtype: jax.pure_callback(threads, np.int32(0)))
    with threadpoolctl.threadpool_limits(2):
        found = [int(count(np.ones(1), dtype=float, order=order)) for order in (100, 1000)]
        assert found == [1, 2] and threads() == 2
