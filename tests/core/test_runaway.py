"""An iterate that goes far beyond the data must not loosen its own test, in any units."""

import jax
import numpy as np
import pytest
import scipy.optimize

import sqp_jax as sj
from benchmarks.families import singular
from tests.core.test_invariance import at


@pytest.mark.parametrize("kind", singular.KINDS)
def test_generated_qps(kind):
    for seed in range(30):
        case = singular.generate(seed, kind, 12)
        solution = singular.solve(case)
        assert solution.status == case.status, seed
        assert not solution.converged or singular.error(case, solution) < 1e-5, seed


@pytest.mark.slow
@pytest.mark.parametrize("kind", singular.KINDS)
@pytest.mark.parametrize(("bits", "newton"), [(32, None), (64, False)])
def test_a_form_that_cannot_finish_says_so(kind, bits, newton):
    options = {"method": sj.AdaptiveSQP(newton=newton), "max_iterations": 3000}
    for seed in range(12):
        with jax.enable_x64(bits == 64):
            case = singular.generate(seed, kind, 12)
            solution = jax.device_get(singular.solve(case, **options))
        assert solution.status in (case.status, sj.Status.MAX_ITERATIONS), seed
        assert not solution.converged or singular.error(case, solution) < 1e-2, seed


def test_rows_that_conflict_by_their_own_bounds_are_never_met():
    """x0 - x1 must be at most 0 and at least 1, while the objective draws both far away."""
    rows = np.array([[1.0, -1], [1, -1]]), [-np.inf, 1], [0, np.inf]
    for far in 10.0 ** np.arange(0, 16, 3):
        assert sj.solve_qp(np.eye(2), [-far, -far], *rows).status == sj.Status.INFEASIBLE, far
    # Each of these points meets one row. The last has run away from an objective that is flat.
    for P, far in (1, 1e8), (1, 1e14), (0, 1e30):
        for miss in 0, 1:
            point = at(np.array([far + miss, far]), np.zeros(2))
            assert not sj.solve_qp(P * np.eye(2), [-P * far] * 2, *rows, **point).converged


@pytest.mark.slow
@pytest.mark.parametrize(("margin", "least"), [(1e-6, -np.inf), (0, 1e-7)])
def test_tiny_bounds_are_met_in_float32(margin, least):
    """The nearest increasing sequence, with a margin between its entries or above 0."""
    target, rows = np.sin(np.arange(20.0)) + 1, np.r_[np.diff(np.eye(20), axis=0), np.eye(20)]
    lower = np.r_[np.full(19, margin), np.full(20, least)]
    with jax.enable_x64(False):
        solution = jax.device_get(sj.solve_qp(np.eye(20), -target, rows, lower))
    assert solution.converged
    np.testing.assert_allclose(solution.x, scipy.optimize.isotonic_regression(target).x, atol=1e-3)


def test_bounds_that_are_rounded_zeros_do_not_conflict():
    """The entries are at least 0, and the first two sum to -1e-17."""
    A = np.vstack([[1.0, 1, 0], [1, 1, 1], np.eye(3)])
    solution = sj.solve_qp(np.eye(3), [-1, 0, 1], A, [-1e-17, 1, 0, 0, 0], [-1e-17, 1, 9, 9, 9])
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0, 0, 1], atol=1e-6)
