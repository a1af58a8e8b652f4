"""The decompositions, steps and memory that a nearest matrix takes."""

import dataclasses

import jax
import numpy as np
import pytest

from benchmarks.kernels import kernels_run
from benchmarks.problems import nearest, paper_instance
from benchmarks.reference import Instance, exact, relative_error
from tests.helpers import symmetric
from tests.matrices.cases import N


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ceiling", "most"),
    [(1.2, 10), (paper_instance(40).ceiling, 10), (np.diag(np.geomspace(1.2, 30, 40)), 20)],
    ids=["scalar", "well-conditioned", "ill-conditioned"],
)
def test_a_solve_takes_few_decompositions(ceiling, most):
    instance = dataclasses.replace(paper_instance(40), ceiling=ceiling)
    solve = jax.jit(lambda Q: nearest(dataclasses.replace(instance, Q=Q)))
    compiled = solve.lower(instance.Q).compile()
    count = sum("syevd" in kernel.text for kernel in kernels_run(compiled, instance.Q))
    assert compiled(instance.Q).converged and 0 < count <= most


@pytest.mark.slow
def test_ceilings_of_any_condition_in_one_batch(branches):
    instance, basis = paper_instance(N), np.linalg.qr(symmetric(1))[0]
    ceilings = np.stack(
        [basis * np.geomspace(1.2, 1.2 * c, N) @ basis.T for c in (1, 2.9, 3.1, 20, 1e4)]
    )
    solution = jax.jit(jax.vmap(lambda M: nearest(dataclasses.replace(instance, ceiling=M))))(
        ceilings
    )
    assert solution.converged.all()
    for X, M in zip(solution.x, ceilings, strict=True):
        assert relative_error(X, exact(dataclasses.replace(instance, ceiling=M))) < 5e-6


def loosely_bounded(size, bound, seed=0):
    """(6.1) as it is at a large n, where Q dwarfs the ceiling and few bounds are active."""
    paper = paper_instance(40, seed=seed)
    lower, upper = (np.where(np.eye(40), 1, b) for b in (-bound, bound))
    return Instance(size * paper.Q, lower, upper, ceiling=paper.ceiling)


@pytest.mark.slow
def test_few_active_bounds_take_few_steps_however_large_q_is(branches):
    for seed in range(3):
        instance = loosely_bounded(8, 0.7, seed)
        solution = nearest(instance)
        assert solution.converged and solution.iterations < 60
        assert relative_error(solution.x, exact(instance, beta=10)) < 5e-6


@pytest.mark.slow
def test_working_memory_is_a_few_dozen_matrices():
    instance = paper_instance(200)
    solve = jax.jit(lambda *arrays: nearest(Instance(*arrays, ceiling=instance.ceiling)))
    memory = solve.lower(instance.Q, instance.lower, instance.upper).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 40 * instance.Q.nbytes


def test_the_model_does_not_run_off_under_a_tight_ceiling():
    """With every eigenvalue clipped, the linear model cannot reach the trace that it must."""
    for seed in range(4):
        instance = dataclasses.replace(loosely_bounded(4, 0.7, seed), ceiling=1.02 * np.eye(40))
        solution = nearest(instance)
        assert solution.converged and solution.iterations < 200
        assert relative_error(solution.x, exact(instance, beta=30)) < 5e-6


@pytest.mark.parametrize("scale", [1e2, 1e4, 1e6])
def test_the_work_hardly_grows_with_the_distance_of_the_input(scale):
    room = 0.3 * (1 - np.eye(N))
    for seed in range(6):
        instance = Instance(scale * symmetric(seed), np.eye(N) - room, np.eye(N) + room)
        solution = nearest(instance, max_iterations=1500)
        assert solution.converged
        assert relative_error(solution.x, exact(instance, beta=scale)) < 5e-6
