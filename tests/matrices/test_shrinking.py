"""`shrink_correlation`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.reference import least_shrinking
from tests.helpers import correlations, nag_shrinking_example

N = 5


def valid(seed, n=N):
    return np.corrcoef(np.random.default_rng(seed).normal(size=(n, n + 3)))


def test_nags_example():
    G, target = nag_shrinking_example()
    found = sj.shrink_correlation(G, target)
    assert found.converged and "CONVERGED, alpha 0.323" in repr(found)
    assert found.alpha == pytest.approx(0.3232, abs=5e-5)
    assert np.linalg.norm(found.x - G) == pytest.approx(0.5624, abs=5e-5)
    np.testing.assert_array_equal(found.x[:3, :3], G[:3, :3])
    np.testing.assert_array_equal(found.x, found.x.T)


@pytest.mark.parametrize("has_target", [False, True])
@pytest.mark.parametrize("limited", [False, True])
def test_alpha_is_the_least_that_a_search_in_numpy_finds(has_target, limited):
    outcomes = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        C = valid(seed + 100) if seed % 3 == 0 else correlations(seed, N)
        target = valid(seed) if has_target else None
        floor, limit = rng.choice([0, 0.01, 0.3]), 10 ** rng.uniform(0.5, 3) if limited else None
        found = sj.shrink_correlation(C, target, min_eigenvalue=floor, max_condition=limit)
        wanted = least_shrinking(C, target, floor, limit)
        outcomes.add("none" if wanted is None else wanted > 0)
        if wanted is None:
            assert found.status == sj.Status.INFEASIBLE and np.isnan(found.x).all(), seed
            continue
        assert found.converged and found.alpha == pytest.approx(wanted, abs=1e-9), seed
        T = np.eye(N) if target is None else target
        np.testing.assert_allclose(found.x, wanted * T + (1 - wanted) * C, atol=1e-8)
    assert outcomes == {True, False, "none"} if has_target else outcomes == {True, False}


def test_limits_that_only_a_mixture_meets():
    C, target = (np.array([[1, r], [r, 1]]) for r in (0.9, -0.9))
    found = sj.shrink_correlation(C, target, min_eigenvalue=0.7)
    assert found.converged and found.x[0, 1] == pytest.approx(0.3, abs=1e-14)


@pytest.mark.parametrize("limit", [{"min_eigenvalue": 1.0}, {"max_condition": 1.0}])
def test_the_tightest_limits_give_the_identity(limit):
    for target in (None, np.eye(N)):
        found = sj.shrink_correlation(correlations(0, N), target, **limit)
        np.testing.assert_allclose(found.x, np.eye(N), atol=1e-14)
        assert sj.shrink_correlation(np.eye(N), target, **limit).alpha == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"target": np.ones((N, N))}, "target must be positive definite"),
        ({"target": correlations(0, N)}, "target must be positive definite"),
        ({"target": 2 * np.eye(N)}, "target must have a unit diagonal"),
        ({"target": np.eye(N + 1)}, "target must have shape"),
        ({"min_eigenvalue": 1.5}, "between 0 and 1"),
        ({"max_condition": 0.5}, "at least 1"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        sj.shrink_correlation(correlations(1, N), **arguments)


def test_a_batch_with_bad_targets(branches):
    C = np.stack([correlations(seed, N) for seed in range(4)])
    targets = np.stack([valid(0), np.ones((N, N)), valid(2), 2 * np.eye(N)])
    found = jax.jit(jax.vmap(lambda *a: sj.shrink_correlation(*a, max_condition=1e3)))(C, targets)
    assert found.status.tolist() == [0, sj.Status.INVALID_INPUT] * 2
    for k in (0, 2):
        assert found.alpha[k] == pytest.approx(least_shrinking(C[k], targets[k], 0, 1e3), abs=1e-9)


@pytest.mark.parametrize("limit", [40.0, pytest.param(1e6, marks=pytest.mark.slow)])
def test_derivatives_match_differences(limit):
    """The condition number binds at 40, and the floor at 1e6."""
    C, target, step = correlations(0, N), (valid(0) + np.eye(N)) / 2, correlations(7, N) - np.eye(N)

    @jax.jit
    def entry(t):
        limits = {"min_eigenvalue": 0.01 + t[2], "max_condition": limit * (1 + t[3])}
        return sj.shrink_correlation(C + t[0] * step, target + t[1] * step, **limits).x[0, 1]

    def differences(function):
        return np.array([(function(h) - function(-h)) / 2e-5 for h in 1e-5 * np.eye(4)])

    gradient = jax.jit(jax.grad(entry))
    np.testing.assert_allclose(gradient(jnp.zeros(4)), differences(entry), atol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(gradient)(jnp.zeros(4)), differences(gradient), atol=1e-6)
    assert (gradient(jnp.zeros(4))[2:] != 0).tolist() == [limit > 40, limit == 40]


@pytest.mark.slow
def test_gradients_at_repeated_eigenvalues_and_at_valid_input():
    def entry(r):
        return sj.shrink_correlation(jnp.full((N, N), r)).x[0, 1]

    np.testing.assert_allclose(
        jax.vmap(jax.grad(entry))(jnp.array([0, 0.5, 1.5, -0.5])), [1, 1, 0, 0], atol=1e-12
    )
