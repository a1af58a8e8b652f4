"""`low_rank_correlation` and `factor_correlation`."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import sqp_jax as sj
from benchmarks.families import loadings as family
from tests.helpers import correlations

FITS = [sj.low_rank_correlation, sj.factor_correlation]
TRIDIAGONAL = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)


def distance(X, C, weights=None):
    return np.sum(family.squared_weights(family.Case(C, 0, weights, True)) * (X - C) ** 2)


@pytest.mark.parametrize(
    ("fit", "entries", "accuracy", "squares"),
    [
        (sj.low_rank_correlation, [-0.9021, 0.2448, 0.1975, -0.6392], 1.1e-3, 0.616408),
        (sj.factor_correlation, [-0.8934, 0.2418, 0.1939, -0.6384], 2e-3, 0.615957),
    ],
)
def test_nags_examples(fit, entries, accuracy, squares):
    """g02ak and g02ae. NAG prints four digits of answers that it finds to about three."""
    found = fit(TRIDIAGONAL, 2)
    np.testing.assert_allclose(found.x[[0, 0, 0, 1], [1, 2, 3, 2]], entries, atol=accuracy)
    assert distance(found.x, TRIDIAGONAL) == pytest.approx(squares, abs=1e-6)
    assert found.converged and found.is_global == (fit is sj.low_rank_correlation)
    assert "CONVERGED means stationary" in repr(found)
    assert ("not proved" in repr(found)) != bool(found.is_global)


@pytest.mark.parametrize("kind", ["planted", "weak factors", "too many columns"])
@pytest.mark.parametrize("seed", range(2))
def test_planted_models_are_recovered(kind, seed):
    case = family.generate(seed, kind, (200, 5))
    found = family.solve(case, tol=1e-9)
    assert found.converged and found.is_global
    np.testing.assert_allclose(found.x, case.C, atol=1e-6)
    strengths = np.asarray(found.loadings.T @ found.loadings)
    np.testing.assert_allclose(strengths, np.diag(np.sort(np.diag(strengths))[::-1]), atol=1e-9)


@pytest.mark.parametrize("kind", family.KINDS)
def test_answers_are_stationary(kind):
    for seed in range(4):
        case = family.generate(seed, kind, (20, 3))
        found = family.solve(case)
        assert found.converged and family.error(case, found) < 1e-5, seed
        assert np.array_equal(found.x, found.x.T) and (np.diag(found.x) == 1).all()


@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_proof_is_never_given_for_a_local_minimum(weighted):
    """At rank 1 every matrix can be tried."""
    signs = np.array(list(itertools.product([-1, 1], repeat=7)))
    seen = set()
    for seed in range(30):
        rng = np.random.default_rng(seed)
        C = correlations(seed, 7) + seed % 2 * 0.8
        weights = rng.uniform(0.5, 2, 7) if weighted else None
        best = min(distance(np.outer(s, s), C, weights) for s in signs)
        for start in signs[rng.integers(len(signs), size=3)]:
            found = sj.low_rank_correlation(C, 1, weights=weights, init=sj.Point(start[:, None]))
            reached, own = distance(found.x, C, weights), np.asarray(found.loadings[:, 0])
            neighbours = [distance(np.outer(s, s), C, weights) for s in own * (1 - 2 * np.eye(7))]
            assert found.converged and reached <= min(neighbours) + 1e-12
            seen.add((bool(reached <= best + 1e-9), bool(found.is_global)))
    assert seen == {(True, True), (True, False), (False, False)}


@pytest.mark.slow
def test_full_rank_gives_the_nearest_correlation_matrix():
    C = correlations(0, 8)
    found = sj.low_rank_correlation(C, 8)
    assert found.is_global
    np.testing.assert_allclose(found.x, sj.nearest_correlation(C).x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("fit", FITS)
def test_options_and_starts(fit):
    C = correlations(0, 8)
    found = fit(C, 2, history=True, max_iterations=500)
    assert found.history[found.iterations - 1] == found.residual
    assert fit(C, 2, init=fit(C, 2, tol=1e-9)).iterations == 1
    assert distance(fit(C, 3, init=found).x, C) < distance(found.x, C)
    assert fit(C, 2, criterion="step").converged
    unfinished = fit(C, 2, max_iterations=2)
    assert unfinished.status == sj.Status.MAX_ITERATIONS and not unfinished.is_global
    assert fit(np.ones((1, 1)), 1).converged and fit(C, 2, weights=np.zeros(8)).converged


@pytest.mark.parametrize("fit", FITS)
def test_bad_input_is_named(fit):
    for columns in (0, -1, 5, 1.5, True):
        with pytest.raises(ValueError, match=r"(rank|factors) must be"):
            fit(TRIDIAGONAL, columns)
    with pytest.raises(ValueError, match="need a convex problem"):
        fit(TRIDIAGONAL, 2, method=sj.InexactSQP())
    with pytest.raises(ValueError, match="real numbers"):
        fit(TRIDIAGONAL + 0j, 2)
    with pytest.raises(ValueError, match="have no derivative"):
        jax.grad(lambda C: fit(C, 2).x[0, 1])(TRIDIAGONAL)


@pytest.mark.slow
@pytest.mark.parametrize("fit", FITS)
def test_a_batch_with_a_bad_member(fit, branches):
    C = np.stack([TRIDIAGONAL, np.triu(TRIDIAGONAL), np.eye(4)])
    for found in (
        jax.jit(jax.vmap(lambda C: fit(C, 2)))(C),
        sj.solve_batch(lambda C: fit(C, 2), C),
    ):
        assert found.status.tolist() == [0, sj.Status.INVALID_INPUT, 0] and not found.is_global[1]
        assert np.isnan(found.x[1]).all() and "proved to be the nearest" in repr(found)
        np.testing.assert_allclose(found.x[0], fit(TRIDIAGONAL, 2).x, atol=1e-9)


@pytest.mark.slow
def test_weights_over_six_decades_do_not_stop_a_fit_too_soon():
    """SciPy goes on from each fit that is CONVERGED, and must find little more to gain."""
    gains = []
    for seed in range(3, 40, 4):
        rng, case = np.random.default_rng(seed), family.generate(seed, "noisy", (12, 4))
        w = 10 ** rng.uniform(-3, 3, 12)
        fit, W = sj.factor_correlation(case.C, 4, weights=w), np.outer(w, w) * (1 - np.eye(12))

        def value(L, W=W, C=case.C):
            L = L.reshape(12, 4)
            return np.sum(W * (L @ L.T - C) ** 2)

        start = np.asarray(fit.loadings).ravel()
        inside = {"type": "ineq", "fun": lambda L: 1 - np.sum(L.reshape(12, 4) ** 2, axis=1)}
        if fit.converged:
            scale = value(start)
            found = scipy.optimize.minimize(
                lambda L, scale=scale, value=value: value(L) / scale, start, constraints=inside
            )
            gains.append(1 - found.fun)
    assert len(gains) >= 5 and max(gains) < 1e-3
