"""The options of `solve`, as a nearest matrix takes them."""

import dataclasses

import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import nearest, paper_instance
from benchmarks.reference import exact, relative_error
from tests.helpers import symmetric
from tests.matrices.cases import TRIDIAGONAL, N


@pytest.mark.parametrize("options", [{"criterion": "step"}, {"method": sj.InexactSQP()}])
@pytest.mark.slow
def test_other_options_give_the_same_answer(options):
    instance = paper_instance(N)
    solution = nearest(instance, **options)
    assert solution.converged
    assert relative_error(solution.x, exact(instance)) < 2e-5


def test_warm_start_and_history():
    instance = paper_instance(N)
    cold = nearest(instance, history=True)
    count = int(cold.iterations)
    assert cold.history[count - 1] == cold.residual <= 1e-6 < cold.history[0]
    # Steps on the linear model are not measured, and no residual stands in for them.
    measured = np.asarray(cold.history)[~np.isnan(cold.history)]
    assert 2 < len(set(measured)) == len(measured) < count and np.isnan(cold.history[count:]).all()
    assert nearest(instance, init=cold).iterations < count // 4
    moved = dataclasses.replace(instance, Q=instance.Q + 1e-3 * symmetric(1))
    warm = nearest(moved, init=cold)
    assert warm.iterations < count
    assert relative_error(warm.x, exact(moved)) < 5e-6
    assert relative_error(nearest(moved, init=sj.Point(np.eye(N))).x, exact(moved)) < 5e-6


def test_iteration_limit_is_kept():
    solution = nearest(paper_instance(N), max_iterations=7)
    assert solution.status == sj.Status.MAX_ITERATIONS and int(solution.iterations) == 7
    assert "max_iterations" in repr(solution)


def test_progress_shows_the_residual(capfd):
    sj.nearest_correlation(TRIDIAGONAL, progress=True)
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert "100%" in shown and "residual" in shown
