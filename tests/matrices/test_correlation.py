"""`nearest_correlation` with no weights or bounds, where the default method has its own form."""

import jax
import numpy as np
import pytest
import scipy.linalg

import sqp_jax as sj
from benchmarks.problems import factor_correlations
from benchmarks.reference import correlation_instance, exact, relative_error
from tests.helpers import symmetric

N = 24
UNIFORM = symmetric(0, N)
SCALES = np.geomspace(1e-2, 1e2, N)
MILD = {
    "uniform": UNIFORM,
    "signs": np.sign(UNIFORM),
    "pairwise": factor_correlations(N, days=20),
    "rounded": np.corrcoef(np.random.default_rng(0).normal(size=(N, 4))).round(2),
    "equal blocks": np.kron(np.eye(N // 3), [[1, 1, 0], [1, 1, 1], [0, 1, 1.0]]),
    "constant": np.full((N, N), -0.5),
}
WILD = {
    "percentages": 100 * UNIFORM,
    "huge": 1e5 * UNIFORM,
    "covariances": UNIFORM * np.outer(SCALES, SCALES),
    "one slip": 0.1 * UNIFORM + 1e5 * (np.add.outer(np.arange(N), np.arange(N)) == 1),
    "unequal blocks": scipy.linalg.block_diag(100 * symmetric(1, 8), symmetric(2, 8), np.eye(8)),
}


@pytest.mark.parametrize("floor", [0.0, 0.6])
@pytest.mark.parametrize("name", MILD)
def test_it_agrees_with_numpy_in_a_few_decompositions(name, floor):
    answer = exact(correlation_instance(MILD[name], floor=floor))
    for dtype, error in ((np.float64, 2e-6), (np.float32, 3e-4)):
        solution = sj.nearest_correlation(MILD[name].astype(dtype), min_eigenvalue=floor)
        X = np.asarray(solution.x)
        assert solution.converged and solution.iterations <= 12 and X.dtype == dtype
        assert relative_error(X, answer) < error
        assert (X == X.T).all() and (np.diag(X) == 1).all()


@pytest.mark.parametrize("name", WILD)
def test_wild_input_meets_the_optimality_conditions(name):
    """The answer is the projection of C plus a diagonal, if that has a unit diagonal."""
    C = WILD[name]
    solution = sj.nearest_correlation(C)
    assert solution.converged and solution.iterations <= 50
    shifted = np.where(np.eye(N, dtype=bool), 1 - np.asarray(solution.multiplier[0]), C)
    values, vectors = np.linalg.eigh(shifted)
    projection = vectors * values.clip(0) @ vectors.T
    assert relative_error(solution.x, projection) < 2e-6
    assert np.linalg.eigvalsh(solution.x)[0] > -1e-5


@pytest.mark.parametrize("floor", [0.999, 1 - 1e-12, 1.0])
def test_a_floor_near_one(floor):
    """X - floor I is a multiple of the answer for a larger C, and no floor."""
    solution = sj.nearest_correlation(UNIFORM, min_eigenvalue=floor)
    inner = exact(correlation_instance(1e3 * UNIFORM), 1e-9, beta=300)
    assert solution.converged
    assert relative_error(solution.x, floor * np.eye(N) + (1 - floor) * inner) < 2e-6


def test_warm_starts_pass_between_the_two_forms():
    C = MILD["pairwise"]
    cold = sj.nearest_correlation(C, tol=1e-9)
    assert sj.nearest_correlation(C, init=cold).iterations == 1
    general = sj.nearest_correlation(C, lower=-1.0, init=cold)
    assert general.iterations == 1
    assert sj.nearest_correlation(C, init=general).iterations == 1
    far = sj.nearest_correlation(WILD["percentages"], init=cold)
    assert relative_error(far.x, np.asarray(sj.nearest_correlation(WILD["percentages"]).x)) < 5e-6


def test_members_are_solved_alone():
    """At this size the members are vectorised, as they are on an accelerator."""
    C = np.stack([scale * symmetric(seed, 5) for seed, scale in enumerate((0.1, 1, 1, 30))])
    C[2, 0, 0] = np.nan
    solution = jax.jit(jax.vmap(sj.nearest_correlation))(C)
    assert solution.status.tolist() == [0, 0, sj.Status.INVALID_INPUT, 0]
    for k in (0, 1, 3):
        assert relative_error(solution.x[k], exact(correlation_instance(C[k]))) < 2e-6
