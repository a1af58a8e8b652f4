"""The members of a vectorised batch do no work for each other's sake."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.kernels import kernels_run
from sqp_jax._jax.devices import accelerator_branches
from tests.helpers import instances, nearest, run_python

A = np.random.default_rng(0).normal(size=(2, 2, 3))
METHODS = [
    sj.AdaptiveSQP(),
    sj.AdaptiveSQP(newton=False),
    sj.InexactSQP(),
    sj.ExactSQP(),
    sj.ProximalADM(),
    sj.LogQuadraticADM(),
    sj.PartialSplitting(),
    sj.ParallelSplitting(),
]


# XLA would compile a small loop as one kernel, which hides how often it ran.
OPEN_LOOPS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


def on_orthants(method, **options):
    def find(C):
        blocks = [sj.Block(lambda x, i=i: x + x**3 - C[i, :3], A[i]) for i in range(2)]
        return sj.solve(sj.Problem(blocks, np.ones(2)), method=method, max_iterations=30, **options)

    return find


WORKS = {repr(method)[:30]: on_orthants(method) for method in METHODS} | {
    "step rule": on_orthants(sj.InexactSQP(), criterion="step"),
    "qp": lambda C: sj.solve_qp(C @ C.T, C[0], C[1:], -0.1, 0.1),
    "matrix": lambda C: sj.nearest_matrix(C, upper=0.3),
    "correlation": sj.nearest_correlation,
    "gradient": jax.grad(lambda C: sj.nearest_correlation(C).x[0, 1]),
}


QUICK = ("qp", "correlation")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in WORKS]
)
@pytest.mark.slow
@pytest.mark.sample("Inexact", "newton=Fa", "qp", "matrix")
def test_an_invalid_member_adds_no_kernel(name):
    clean = np.stack([instances(1, 8)[0][0]] * 2)
    mixed = clean * np.array([1, np.nan])[:, None, None]
    with accelerator_branches(True):
        compiled = jax.jit(jax.vmap(WORKS[name])).lower(clean).compile(OPEN_LOOPS)
    usual, spoiled = (len(kernels_run(compiled, batch)) for batch in (clean, mixed))
    assert usual > 100
    assert spoiled == usual


@pytest.mark.slow
def test_a_batch_has_one_progress_bar(capfd):
    data = instances(3, 4)
    data[0][1] *= jnp.nan
    solution = jax.vmap(lambda *member: nearest(*member, progress=True))(*data)
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert solution.converged.tolist() == [True, False, True]
    # A bar ends its line only when it closes.
    assert shown.count("\n") == 1 and "100%" in shown.rpartition("\r")[2]


@pytest.mark.slow
def test_the_setting_takes_the_accelerators_branches():
    script = """import jax, numpy, sqp_jax as sj
print(jax.jit(jax.vmap(sj.nearest_correlation)).lower(numpy.ones((5, 12, 12))).as_text())"""
    for setting, batched in (("accelerator", True), ("auto", False)):
        lines = run_python("-c", script, SQP_JAX_BRANCHES=setting).splitlines()
        assert any("5x12x12" in line for line in lines if "dot_general" in line) == batched
        # Two batched decompositions side by side could hang a CPU.
        assert {"5x12x12" in line for line in lines if "syevd" in line} == {False}
    with pytest.raises(AssertionError, match="SQP_JAX_BRANCHES must be"):
        run_python("-c", script, SQP_JAX_BRANCHES="gpu")
