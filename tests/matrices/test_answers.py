"""Nearest matrices, against other solvers, published values and optimality conditions."""

import jax
import numpy as np
import pytest
import scipy.sparse

import sqp_jax as sj
from benchmarks.problems import nearest, paper_instance
from benchmarks.reference import Instance, correlation_instance, exact, relative_error
from tests.helpers import symmetric
from tests.matrices.cases import TRIDIAGONAL, N


def test_multipliers_satisfy_the_optimality_conditions():
    instance, H = paper_instance(N), symmetric(1, low=0.5, high=30)
    solution = nearest(instance, weights=H, tol=1e-10)
    X, (below, above) = np.asarray(solution.x), np.asarray(solution.multiplier)
    gradient = H**2 * (X - instance.Q) - below + above
    np.testing.assert_allclose(
        np.clip(X - gradient / H**2, instance.lower, instance.upper), X, atol=1e-8
    )
    for multiplier, slack in ((below, X), (above, instance.ceiling - X)):
        assert min(np.linalg.eigvalsh(multiplier)[0], np.linalg.eigvalsh(slack)[0]) > -1e-8
        assert abs(np.sum(multiplier * slack)) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_every_argument_at_once(seed):
    rng = np.random.default_rng(seed)
    floor = 0.05 * symmetric(seed + 10)
    lower = np.where(symmetric(seed + 20) > 0, -0.2, -np.inf)
    upper = np.where(symmetric(seed + 30) > 0, 0.3 + np.eye(N), np.inf)
    H = symmetric(seed + 40, low=0.3, high=3)
    instance = Instance(3 * symmetric(seed), lower, upper, floor, np.diag(rng.uniform(1, 3, N)), H)
    solution = nearest(instance, weights=H)
    assert solution.converged
    assert relative_error(solution.x, exact(instance)) < 5e-6


@pytest.mark.parametrize("seed", range(4))
def test_zero_weights_give_the_least_distance(seed):
    C, H = symmetric(seed), (symmetric(seed + 50) > -0.3) * 1.0
    solution = sj.nearest_correlation(C, weights=H)
    answer = exact(correlation_instance(C, H=H), 1e-10, beta=0.5)
    assert solution.converged
    assert np.linalg.norm(H * (solution.x - C)) == pytest.approx(
        np.linalg.norm(H * (answer - C)), rel=1e-5
    )
    assert np.linalg.eigvalsh(solution.x)[0] > -1e-5


@pytest.mark.parametrize(
    ("name", "free", "held"),
    [
        ("high02", 0.527790464, None),
        ("tec03", 0.0374166726, None),
        ("bhwi01", 0.150554221, None),
        ("mmb13", 30.332357, None),
        ("fing97", 0.0490780808, 0.0495157811),
        ("usgs13", 0.0550510587, 0.0636980253),
    ],
)
def test_real_correlation_matrices(data, name, free, held):
    """Higham and Strabic's collection. The distances were computed by Dykstra's method."""
    C = np.loadtxt(data / "correlation" / f"{name}.csv", delimiter=",")
    cases = [(np.zeros(C.shape), free)]
    if held:
        cases.append(
            (np.loadtxt(data / "correlation" / f"{name}_pattern.csv", delimiter=","), held)
        )
    for fixed, distance in cases:
        solution = sj.nearest_correlation(C, fixed=fixed)
        assert solution.converged
        assert np.linalg.norm(solution.x - C) == pytest.approx(distance, rel=5e-6)
        np.testing.assert_array_equal(np.asarray(solution.x)[fixed == 1], C[fixed == 1])
        np.testing.assert_array_equal(np.diag(solution.x), 1)


def test_nag_g02aa_from_a_list_of_integers():
    X = np.asarray(sj.nearest_correlation(TRIDIAGONAL.astype(int).tolist()).x)
    published = [-0.8084124981, 0.1915875019, 0.1067750490, -0.6562326948]
    np.testing.assert_allclose(X[[0, 0, 0, 1], [1, 2, 3, 2]], published, atol=2e-6)


def test_nag_g02aj():
    H = np.zeros((4, 4))
    H[0, 1], H[1, 2], H[1, 3] = 1, 0.15, 0.15
    solution = sj.nearest_correlation(TRIDIAGONAL, weights=H + H.T, min_eigenvalue=0.04)
    assert solution.converged
    assert np.linalg.norm((H + H.T) * (solution.x - TRIDIAGONAL)) == pytest.approx(0.0572, abs=5e-5)
    assert np.linalg.eigvalsh(solution.x)[0] > 0.04 - 2e-6


def test_correlation_bounds_leave_the_diagonal_alone():
    C = symmetric(3)
    solution = sj.nearest_correlation(C, lower=-0.2, upper=0.4, min_eigenvalue=0.1)
    eye = np.eye(N, dtype=bool)
    answer = exact(Instance(C, np.where(eye, 1, -0.2), np.where(eye, 1, 0.4), floor=0.1))
    assert relative_error(solution.x, answer) < 5e-6


def test_small_and_degenerate_input():
    valid = np.corrcoef(np.random.default_rng(0).normal(size=(N, 40)))
    valid = (valid + valid.T) / 2
    np.fill_diagonal(valid, 1)
    zero, eye = np.zeros((N, N)), np.eye(N)
    cases = [
        (zero, zero, eye),
        (-eye, zero, eye),
        (-valid, zero, None),
        (valid, valid, valid),
        ([[-3]], [[0]], [[1]]),
        ([[2.5]], [[2.5]], [[1]]),
    ]
    for Q, matrix, correlation in cases:
        for function, answer in (
            (sj.nearest_matrix, matrix),
            (sj.nearest_correlation, correlation),
        ):
            solution = function(Q)
            assert solution.converged
            if answer is not None:
                np.testing.assert_allclose(solution.x, answer, atol=1e-12)
    np.testing.assert_array_equal(sj.nearest_correlation(valid).x, valid)
    np.testing.assert_allclose(sj.nearest_correlation(valid, min_eigenvalue=1).x, eye, atol=1e-5)


@pytest.mark.parametrize(
    ("floor", "ceiling"), [(0.0, np.inf), (-np.inf, 0.5), (-0.5, 1e15), (-1.0, 1.0), (0.3, 0.3)]
)
def test_scalar_semidefinite_bounds_clip_the_spectrum(floor, ceiling):
    values, vectors = np.linalg.eigh(symmetric(4))
    solution = sj.nearest_matrix(symmetric(4), floor=floor, ceiling=ceiling)
    assert solution.converged
    assert relative_error(solution.x, vectors * values.clip(floor, ceiling) @ vectors.T) < 5e-6


def test_sparse_input():
    dense = sj.nearest_correlation(TRIDIAGONAL).x
    np.testing.assert_array_equal(
        sj.nearest_correlation(scipy.sparse.csr_array(TRIDIAGONAL)).x, dense
    )


def test_random_instance_is_the_papers_family():
    Q, M, lower, upper = map(np.asarray, sj.random_instance(jax.random.key(3), 60, (2, 3)))
    off = ~np.eye(60, dtype=bool)
    assert (Q == Q.T).all() and (M == M.T).all()
    assert np.diag(Q).min() > 0 and np.diag(Q).max() < 2 and np.abs(Q[off]).max() < 1
    assert Q[off].std() == pytest.approx(3**-0.5, rel=0.05)
    assert 2 < np.linalg.eigvalsh(M)[0] < 2.2 < 2.8 < np.linalg.eigvalsh(M)[-1] < 3
    np.testing.assert_array_equal((lower, upper), (np.where(off, -0.1, 1), np.where(off, 0.1, 1)))
    with pytest.raises(ValueError, match="n must be a positive integer"):
        sj.random_instance(jax.random.key(0), 0)
