"""`solve_qp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import sqp_jax as sj
from benchmarks.families import random_units
from benchmarks.problems import maros_meszaros
from sqp_jax._core.couplings import as_matrix
from sqp_jax._programmes import hessian as hessians

NAMES = "HS21 HS53 HS118 GENHS28 QAFIRO DUAL1 DUALC1 CVXQP1_S QPCBLEND QSC205 MOSARQP2 AUG3DCQP"
NAMES += " QCAPRI QFORPLAN QSHARE2B QSCORPIO"


def assert_optimal(P, q, A, lower, upper, solution, tol=1e-4):
    x, y = np.asarray(solution.x), np.asarray(solution.multiplier)
    assert solution.converged
    size = max(np.abs(P @ x).max(), np.abs(q).max())
    np.testing.assert_allclose(P @ x + q + A.T @ y, 0, atol=tol * size)
    rows = A @ x
    np.testing.assert_allclose(
        np.clip(rows + y / size, lower, upper), rows, atol=tol * (1 + np.abs(rows).max())
    )


@pytest.mark.parametrize("name", NAMES.split())
@pytest.mark.sample("QCAPRI", "AUG3DCQP", "QAFIRO", "HS118")
def test_maros_meszaros(data, name):
    problem = maros_meszaros(data)[name]
    solution = sj.solve_qp(*problem[:5])
    assert max(problem.errors(solution.x)) <= 1e-6
    assert_optimal(*problem[:5], solution)

    P, q, A, lower, upper = problem[:5]
    rng, by_newton = np.random.default_rng(0), len(q) <= 1000
    lengths, rows, cost = (random_units(rng, count, 4) for count in (len(q), len(lower), ()))
    P, A = P.copy(), A.copy()
    for matrix, left in (P, cost / lengths), (A, rows):
        matrix.data *= left[matrix.indices] / np.repeat(lengths, np.diff(matrix.indptr))
    ends = (np.where(np.abs(end) < 9e19, rows * end, end) for end in (lower, upper))
    rescaled = sj.solve_qp(P, cost * q / lengths, A, *ends)
    assert rescaled.converged and max(problem.errors(rescaled.x / lengths)) <= 1e-6
    # An iteration is a factorisation in the one form, and a few products in the other.
    assert max(solution.iterations, rescaled.iterations) < (60 if by_newton else 200)


def random_qp(seed):
    """Six variables and nine rows: equal and one-sided bounds, and two on one variable."""
    rng = np.random.default_rng(seed)
    B, x = rng.normal(size=(6, seed % 7)), rng.normal(size=6)
    A = np.vstack([rng.normal(size=(4, 6)), np.eye(6)[[0, 0, 1, 2, 3]] * rng.normal(size=(5, 1))])
    lower, upper = A @ x - rng.uniform(0, 1, 9), A @ x + rng.uniform(0, 1, 9)
    lower[0] = upper[0] = A[0] @ x
    lower[4], upper[5] = -1e20, np.inf
    return B @ B.T, rng.normal(size=6), A, lower, upper


@pytest.mark.parametrize("seed", range(14))
def test_random_qps_meet_the_documented_conditions(seed):
    problem = random_qp(seed)
    solution = sj.solve_qp(*problem)
    assert_optimal(*problem, solution)
    assert sj.solve_qp(*problem, init=solution).iterations <= max(solution.iterations // 2, 2)


def test_dantzigs_transport_model():
    cost = 0.09 * np.array([2.5, 1.7, 1.8, 2.5, 1.8, 1.4])
    A = np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3)), np.eye(6)])
    lower = [-np.inf, -np.inf, 325, 300, 275, *[0] * 6]
    solution = sj.solve_qp(None, cost, A, lower, [350, 600, *[1e20] * 9])
    assert cost @ solution.x == pytest.approx(153.675, rel=1e-5)
    np.testing.assert_allclose(-solution.multiplier[2:5], [0.225, 0.153, 0.126], atol=1e-5)


@pytest.mark.slow
def test_no_constraints_and_plain_bounds():
    P, q = np.array([[2, 1], [1, 2]]), [-3, 3]
    free = sj.solve_qp(P, q)
    np.testing.assert_allclose(free.x, [3, -3], atol=1e-5)
    assert free.multiplier.shape == (0,)
    bounded = sj.solve_qp(scipy.sparse.csc_matrix(P), q, lower=0)
    np.testing.assert_allclose(bounded.x, [1.5, 0], atol=1e-5)
    np.testing.assert_allclose(bounded.multiplier, [0, -4.5], atol=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_verdicts_agree_with_highs(seed, form):
    """Random linear programmes, of which some are infeasible and some unbounded."""
    rng = np.random.default_rng(seed)
    _, q, A, _, _ = random_qp(seed)
    A[6:] = rng.normal(size=(3, 6)) if seed % 2 else A[6:]
    A[:4, 3:] *= seed % 3 > 0
    lower = rng.normal(size=9)
    upper = np.where(rng.random(9) < 0.5, np.inf, lower + 3 * rng.random(9))
    finite = np.isfinite(upper)
    rows = {
        "A_ub": np.vstack([-A, A[finite]]),
        "b_ub": np.append(-lower, upper[finite]),
        "bounds": (None, None),
    }
    feasible = scipy.optimize.linprog(0 * q, **rows).status == 0
    peer = scipy.optimize.linprog(q, **rows)
    solution = sj.solve_qp(np.zeros((6, 6)), q, A, lower, upper, method=form)
    if not feasible:
        assert solution.status == sj.Status.INFEASIBLE
        y = np.asarray(solution.certificate.multiplier)
        np.testing.assert_allclose(A.T @ y, 0, atol=1e-7)
        assert upper[y > 0] @ y[y > 0] + lower[y < 0] @ y[y < 0] < 0
    elif peer.status == 0:
        assert solution.converged
        assert q @ solution.x == pytest.approx(peer.fun, rel=1e-4)
    else:
        assert solution.status == sj.Status.UNBOUNDED
        d = np.asarray(solution.certificate.x)
        assert q @ d < 0 and (A @ d).min() > -1e-7 and (A @ d)[finite].max(initial=0) < 1e-7


@pytest.mark.slow
def test_many_right_hand_sides_each_get_their_own_status():
    A = scipy.sparse.csr_array([[1.0, 1], [1, 0], [0, 1]])

    def find(total):
        return sj.solve_qp(
            np.eye(2), np.zeros(2), A, jnp.array([total, 0, 0]), jnp.array([total, 1, 3])
        )

    solution = jax.jit(jax.vmap(find))(jnp.array([1.0, 3.0, 5.0, np.nan]))
    assert solution.status.tolist() == [0, 0, sj.Status.INFEASIBLE, sj.Status.INVALID_INPUT]
    np.testing.assert_allclose(solution.x[:2], [[0.5, 0.5], [1, 2]], atol=1e-5)


def test_an_indefinite_p_is_named_and_never_converges():
    """Every 2 x 2 minor of this P is positive, and the origin is a saddle point."""
    _, q, A, lower, upper = random_qp(0)
    solution = sj.solve_qp(1.3 * np.eye(6) - 0.3, 0 * q, A, lower, upper)
    assert solution.status == sj.Status.INVALID_INPUT
    assert "P is not positive semidefinite" in repr(solution)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(5))
def test_one_small_negative_eigenvalue_is_found_and_a_zero_one_passes(seed, dtype):
    n, rng = 200, np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(n, n)))[0]
    for lowest, convex in ((-1e-2 if dtype == np.float64 else -1e-1, False), (0, True)):
        values = np.concatenate([[lowest], np.zeros(40 * seed), np.geomspace(1e-3, 30, n)])
        values = np.concatenate([values[: n - 30], values[-30:]])
        P = (vectors * values @ vectors.T).astype(dtype)
        for stored in (P, scipy.sparse.csr_array(P)):
            flags = jax.jit(hessians._inspect_hessian)(as_matrix("P", stored))
            assert [bool(flag) for flag in flags] == [True, convex]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"P": np.diag([1, -1])}, r"semidefinite.*P\[1, 1\] = -1"),
        ({"P": scipy.sparse.csr_array([[1, 2], [2, 1]])}, r"semidefinite.*P\[0, 1\] = 2"),
        ({"P": scipy.sparse.csr_array([[2, 1], [0, 2]])}, r"both triangles: P\[0, 1\] = 1"),
        ({"P": np.eye(3)}, r"P must .* \(2, 2\)"),
        ({"q": [1, np.nan]}, r"q\[1\] = nan"),
        ({"A": np.ones((1, 3))}, "A must have 2 columns"),
        ({"A": np.ones((1, 2)), "lower": [1, 2]}, r"lower must .* \(1,\)"),
        ({"lower": [0, 2], "upper": 1}, r"lower\[1\] = 2"),
    ],
)
def test_bad_qps_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.solve_qp(**{"P": np.eye(2), "q": np.ones(2), **arguments})
