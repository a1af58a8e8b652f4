"""Nearest matrices at extreme scales, and in single precision."""

import chex
import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import RANGES, nearest
from benchmarks.reference import Instance, correlation_instance, exact, relative_error
from tests.helpers import symmetric
from tests.matrices.cases import N, scaled, solved


@pytest.mark.parametrize("eigenvalues", RANGES)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 5e-6), (np.float32, 1e-3)])
def test_accuracy_at_any_scale(eigenvalues, dtype, error):
    instance, answer = solved(eigenvalues)
    for factor in (1, 1e-6, 1e6, 1e-25, 1e25):
        given = scaled(instance, factor, dtype)
        solution = nearest(given)
        X = np.asarray(solution.x)
        assert solution.converged
        chex.assert_type([solution.x, solution.multiplier, solution.residual], dtype)
        assert relative_error(X.astype(float) / factor, answer) <= error
        assert (X == X.T).all() and (given.lower <= X).all() and (given.upper >= X).all()


def test_float32_when_the_answer_is_far_smaller_than_q():
    Q = solved(RANGES[0])[0].Q
    values, vectors = np.linalg.eigh(Q)
    shift = values[-1] - 0.5
    solution = sj.nearest_matrix(np.float32(Q - shift * np.eye(len(Q))))
    assert solution.converged
    assert relative_error(solution.x, vectors * (values - shift).clip(0) @ vectors.T) < 1e-3


def test_float32_without_x64():
    instance, answer = solved(RANGES[0])
    jax.config.update("jax_enable_x64", False)
    try:
        solution = nearest(instance)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert solution.x.dtype == np.float32 and solution.converged
    assert relative_error(solution.x, answer) <= 1e-3


def test_vector_weights_of_very_different_sizes():
    """With only a floor, the answer is a plain projection in the weighted basis."""
    Q, w = symmetric(2), 10 ** np.linspace(-3, 3, N)
    H = np.sqrt(np.outer(w, w))
    values, vectors = np.linalg.eigh(H * Q)
    solution = sj.nearest_matrix(Q, weights=w)
    assert solution.converged
    assert relative_error(solution.x, vectors * values.clip(0) @ vectors.T / H) < 5e-6


@pytest.mark.parametrize(("floor", "ceiling"), [(-1e12, 1), (1, 1e12), (-1e12, 1e12), (-1, 1)])
@pytest.mark.slow
def test_distant_matrix_bounds_cost_no_accuracy(floor, ceiling):
    A, B = (np.eye(N) + 0.05 * symmetric(seed) for seed in (1, 2))
    instance = Instance(
        3 * symmetric(3), -np.ones((N, N)), np.full((N, N), 2.0), floor * A / 2, ceiling * B
    )
    solution = nearest(instance)
    assert solution.converged and relative_error(solution.x, exact(instance)) < 5e-6


@pytest.mark.slow
def test_small_variables_are_judged_in_their_own_scale():
    deviations, eye = np.array([1e3, 1, 1e-3]), np.eye(3, dtype=bool)
    scale = np.outer(deviations, deviations)
    S = np.array([[1, 0.9, 0.9], [0.9, 1, -0.5], [0.9, -0.5, 1]]) * scale
    bounds = np.where(eye, S, -np.inf), np.where(eye, S, np.inf)

    def solve(S, lower, upper):
        return sj.nearest_matrix(S, lower=lower, upper=upper)

    for solution in (solve(S, *bounds), jax.jit(solve)(S, *bounds)):
        assert solution.converged and np.linalg.eigvalsh(np.asarray(solution.x) / scale)[0] > -1e-5
        # The lightest entry gives way, and 2 * 0.81 - 1 is the least that it can be.
        assert relative_error(solution.x, np.where(S < 0, 0.62 * scale, S)) < 1e-9


@pytest.mark.slow
def test_input_far_from_any_correlation_matrix():
    C = 1e3 * symmetric(5)
    solution = sj.nearest_correlation(C, lower=-1.0)
    assert solution.converged
    assert relative_error(solution.x, exact(correlation_instance(C), beta=300)) < 5e-6


@pytest.mark.parametrize("scale", [1e4, 1e7])
def test_rounding_in_a_huge_input_does_not_excuse_a_violated_cone(scale):
    """The box holds 0, so X might vanish, and then only Q would give it a scale."""
    Q, bounds = scale * symmetric(3), {"lower": np.float32(-0.1), "upper": np.float32(1)}
    solution = sj.nearest_matrix(Q.astype(np.float32), **bounds)
    assert solution.converged
    assert np.linalg.eigvalsh(np.asarray(solution.x, float)).min() > -1e-3


def test_an_answer_of_zero_under_a_ceiling():
    for seed in range(6):
        B = symmetric(seed, n=20)
        solution = sj.nearest_matrix(-B @ B.T, ceiling=3.0, max_iterations=100)
        assert solution.converged
        np.testing.assert_allclose(solution.x, 0, atol=1e-12)
