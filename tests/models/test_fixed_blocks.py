"""Stress tests: fixed blocks that are singular, or nearly."""

import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import factor_correlations
from benchmarks.reference import Instance, correlation_instance, exact, relative_error

N = 14
BASE = factor_correlations(N, days=20)


def stressed(seed, correlations):
    """Blocks of 3, 4 and 2 variables, with random signs, in random places."""
    rng = np.random.default_rng(seed)
    C, fixed, signs = BASE.copy(), np.eye(N, dtype=bool), rng.choice([-1, 1], N)
    groups = np.split(rng.permutation(N), [3, 7, 9])[:3]
    for group, correlation in zip(groups, correlations, strict=True):
        fixed[np.ix_(group, group)] = True
        C[np.ix_(group, group)] = correlation * np.outer(signs[group], signs[group])
    np.fill_diagonal(C, 1)
    return C, fixed, groups, signs


def merged(C, groups, signs, H=1.0, lower=-np.inf):
    """The answer if each group is one variable, from the smaller weighted problem."""
    first = np.arange(N)
    for group in groups:
        first[group] = group[0]
    S = np.where(first[:, None] == np.unique(first)[None], signs[:, None], 0)
    h = np.abs(S).T @ (np.ones((N, N)) * H**2) @ np.abs(S)
    small = correlation_instance(S.T @ (H**2 * C) @ S / h, H=np.sqrt(h))
    bounds = np.maximum(small.lower, lower), np.where(np.eye(len(h)) > 0, 1, -lower)
    return S @ exact(Instance(small.Q, *bounds, H=small.H)) @ S.T


@pytest.mark.parametrize("seed", range(3))
def test_blocks_at_one_and_minus_one(seed):
    C, fixed, groups, signs = stressed(seed, (1, 1, 1))
    solution = sj.nearest_correlation(C, fixed=fixed)
    assert solution.converged and solution.iterations < 100
    assert relative_error(solution.x, merged(C, groups, signs)) < 5e-6
    np.testing.assert_array_equal(np.asarray(solution.x)[fixed], C[fixed])


@pytest.mark.parametrize("seed", range(2))
def test_chains_at_one_with_weights_and_bounds(seed):
    C, _, groups, signs = stressed(seed, (1, 1, 1))
    fixed, H = np.zeros((N, N), bool), np.exp(BASE)
    for group in groups:
        fixed[group[1:], group[:-1]] = fixed[group[:-1], group[1:]] = True
    bound = np.where(np.abs(C) == 1, np.inf, 0.5)
    solution = sj.nearest_correlation(C, fixed=fixed, weights=H, lower=-bound, upper=bound)
    assert solution.converged and solution.multiplier.shape == (1, N, N)
    assert relative_error(solution.x, merged(C, groups, signs, H, -0.5)) < 1e-5


def test_nearly_singular_and_impossible_blocks_with_traced_masks():
    cases = [
        stressed(seed, c)[:2]
        for seed, c in enumerate(
            [(0.9,) * 3, (0.999, 0.99, 0.3), (-0.5, 0.5, 0.5), (-0.6, 0.5, 0.5)]
        )
    ]
    C, fixed = map(np.stack, zip(*cases, strict=True))
    solution = jax.jit(jax.vmap(lambda C, fixed: sj.nearest_correlation(C, fixed=fixed)))(C, fixed)
    assert solution.status.tolist() == [0, 0, 0, sj.Status.INFEASIBLE]
    assert solution.iterations[:3].max() < 500
    for k in (0, 1):
        wanted = exact(correlation_instance(C[k], fixed[k]), 1e-10, beta=3 + 40 * k)
        assert relative_error(solution.x[k], wanted) < 5e-6
    assert np.linalg.eigvalsh(solution.x[:3]).min() > -1e-5
    Y = np.asarray(solution.certificate.multiplier[3, 0])
    assert np.linalg.eigvalsh(Y)[0] > -1e-12 and np.abs(Y[~fixed[3]]).max() < 1e-12 < -np.sum(
        Y * C[3]
    )


def test_gradients_pass_through_a_turned_block():
    C, fixed, _, _ = stressed(0, (0.9, 0.8, 0.95))
    D = factor_correlations(N, seed=5)
    slope = jax.grad(lambda t: (D * sj.nearest_correlation(C + t * D, fixed=fixed).x).sum())(0.0)
    ends = [exact(correlation_instance(C + t * D, fixed), 1e-14) for t in (1e-6, -1e-6)]
    assert float(slope) == pytest.approx(np.sum(D * (ends[0] - ends[1])) / 2e-6, rel=1e-4)
