"""`LinearConstraint` on matrices, and Hermitian matrices."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import paper_instance
from benchmarks.reference import relative_error
from tests.helpers import symmetric

N = 6


def by_cvxpy(Q, rules, H=1):
    X = cvxpy.Variable(Q.shape, **{"hermitian" if np.iscomplexobj(Q) else "symmetric": True})
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(cvxpy.multiply(H, X - Q))), rules(X))
    problem.solve("SCS", eps_abs=1e-10, eps_rel=1e-10)
    assert problem.status == "optimal"
    return X.value


def hermitian(seed, n=N):
    skew = np.triu(symmetric(seed + 100, n), 1)
    return symmetric(seed, n) + 1j * (skew - skew.T)


def portfolios(seed):
    rng = np.random.default_rng(seed)
    w, scale = rng.dirichlet(np.ones(N), 3), 10 ** rng.uniform(-4, 4, 3)
    return (
        scale[:, None, None] * w[:, :, None] * w[:, None, :],
        scale * [0.5, 0.1, -np.inf],
        scale * [0.5, np.inf, 0.4],
    )


@pytest.mark.parametrize("seed", range(4))
def test_portfolios_and_an_average_correlation(seed):
    C, H, (A, lower, upper) = symmetric(seed, N), symmetric(seed + 9, N, 0.5, 2), portfolios(seed)
    constraints = [sj.LinearConstraint(A, lower, upper), sj.LinearConstraint(jnp.mean, 0.35)]
    solution = sj.nearest_correlation(C, weights=H, constraints=constraints)

    def rules(X):
        risks = [cvxpy.trace(a @ X) / a.sum() for a in A]
        return [
            X >> 0,
            cvxpy.diag(X) == 1,
            cvxpy.sum(X) >= 0.35 * N * N,
            risks[0] == 0.5,
            risks[1] >= 0.1,
            risks[2] <= 0.4,
        ]

    assert solution.converged and relative_error(solution.x, by_cvxpy(C, rules, H)) < 1e-5
    (cone,), y, mean = map(np.asarray, solution.multiplier)
    gradient = H**2 * (solution.x - C) - cone + np.einsum("k,kij", y, A) + mean / N**2
    np.testing.assert_allclose(gradient - np.diag(np.diag(gradient)), 0, atol=2e-5)
    assert y[1] <= 0 <= y[2] and mean <= 0
    assert (
        sj.nearest_correlation(C, weights=H, constraints=constraints, init=solution).iterations < 8
    )


@pytest.mark.parametrize(
    "method", [sj.AdaptiveSQP(), sj.AdaptiveSQP(mu=0.01)], ids=["default", "root"]
)
@pytest.mark.slow
def test_toeplitz_under_a_ceiling(method):
    i = paper_instance(10)
    shifts = sj.LinearConstraint(lambda X: X[1:, 1:] - X[:-1, :-1], 0, 0)
    solution = sj.nearest_matrix(4 * i.Q, ceiling=i.ceiling, constraints=shifts, method=method)
    wanted = by_cvxpy(4 * i.Q, lambda X: [X >> 0, X << i.ceiling, X[1:, 1:] == X[:-1, :-1]])
    assert solution.converged and relative_error(solution.x, wanted) < 1e-5
    assert solution.multiplier[1].shape == (9, 9)


def on_simplex(values):
    ordered = np.sort(values)[::-1]
    return np.maximum(values - np.max((ordered.cumsum() - 1) / np.arange(1, len(values) + 1)), 0)


def nearest_state(rho):
    values, vectors = np.linalg.eigh(rho)
    return vectors * on_simplex(values) @ vectors.conj().T


@pytest.mark.slow
def test_density_matrices_and_their_gradients(branches):
    def loss(t, rho, trace):
        X = sj.nearest_matrix(
            rho + t.astype(complex) * D, constraints=sj.LinearConstraint(jnp.trace, trace, trace)
        )
        return (probe * X.x).sum().real, X

    states, D, probe = (
        np.stack([0.3 * hermitian(seed) for seed in range(3)]),
        hermitian(7),
        hermitian(8),
    )
    traces = np.array([1, 1, -1.0])
    slopes, solution = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(np.zeros(3), states, traces)
    assert solution.status.tolist() == [0, 0, sj.Status.INFEASIBLE]
    for k in (0, 1):
        assert relative_error(solution.x[k], nearest_state(states[k])) < 1e-5
        change = (nearest_state(states[k] + 1e-6 * D) - nearest_state(states[k] - 1e-6 * D)) / 2e-6
        assert float(slopes[k]) == pytest.approx((probe * change).sum().real, rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_hermitian_correlations_and_ceilings(seed):
    C, fixed = 0.7 * hermitian(seed), np.abs(np.subtract.outer(range(N), range(N))) == N - 1
    plain = sj.nearest_correlation(C)
    assert relative_error(plain.x, by_cvxpy(C, lambda X: [X >> 0, cvxpy.diag(X) == 1])) < 1e-5
    held = np.asarray(sj.nearest_correlation(C, fixed=fixed).x)
    wanted = by_cvxpy(C, lambda X: [X >> 0, cvxpy.diag(X) == 1, X[0, -1] == C[0, -1]])
    assert relative_error(held, wanted) < 1e-5
    assert held[0, -1] == C[0, -1] and (held == held.conj().T).all() and (np.diag(held) == 1).all()
    M, eye = np.eye(N) + 0.1 * hermitian(seed + 5), np.eye(N, dtype=bool)
    entry = sj.LinearConstraint(lambda X: X[0, 1], 0.1j, 0.1j)
    found = sj.nearest_matrix(C, ceiling=M, lower=np.where(eye, 0.4, -np.inf), constraints=entry)
    wanted = by_cvxpy(
        C, lambda X: [X >> 0, X << M, cvxpy.real(cvxpy.diag(X)) >= 0.4, X[0, 1] == 0.1j]
    )
    assert found.converged and relative_error(found.x, wanted) < 1e-5


@pytest.mark.slow
def test_complex64_stays_complex64():
    rho = (0.3 * hermitian(0)).astype(np.complex64)
    solution = sj.nearest_matrix(rho, constraints=sj.LinearConstraint(np.eye(N), 1, 1))
    assert (
        solution.x.dtype == np.complex64 and relative_error(solution.x, nearest_state(rho)) < 1e-3
    )


def test_conflicts_come_with_a_certificate():
    # No correlation matrix has an average below 0, and no state has a variance above its trace.
    w = np.ones(N) / N**0.5
    cases = [
        (sj.nearest_correlation, np.ones((1, N, N)), [-np.inf], [-0.5]),
        (sj.nearest_matrix, np.stack([np.eye(N), np.outer(w, w)]), [1, 1.2], [1, np.inf]),
    ]
    for solve, A, lower, upper in cases:
        solution = solve(symmetric(0, N), constraints=sj.LinearConstraint(A, lower, upper))
        assert solution.status == sj.Status.INFEASIBLE
        (Y,), y = map(np.asarray, solution.certificate.multiplier)
        pressure = Y - np.einsum("k,kij", y, A)
        diagonal = np.diag(pressure) * (solve is sj.nearest_correlation)
        assert (
            np.linalg.eigvalsh(Y)[0] > -1e-12 and np.abs(pressure - np.diag(diagonal)).max() < 1e-7
        )
        assert diagonal.sum() + y[y != 0] @ np.where(y > 0, upper, lower)[y != 0] < -1e-3


@pytest.mark.slow
def test_gradients_reach_the_constraints():
    C, (A, _, _) = symmetric(1, N), portfolios(0)
    A /= A.sum(axis=(1, 2), keepdims=True)

    def entry(t):
        rows = sj.LinearConstraint(A[:2] + t[0] * A[1:], 0.5 + t[1], 0.5 + t[1])
        return sj.nearest_correlation(C, constraints=rows, tol=1e-11).x[0, 1]

    value = jax.jit(jax.value_and_grad(entry))
    wanted = [(value(step)[0] - value(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(value(np.zeros(2))[1], wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"constraints": sj.LinearConstraint(np.ones((2, 3, 3)))},
            r"constraints.A must .* \(2, 3, 3\)",
        ),
        ({"constraints": [sj.LinearConstraint(jnp.diag, [1, 2])]}, r"constraints\[0\].lower must"),
        ({"constraints": sj.LinearConstraint(jnp.linalg.det, 1)}, "constraints.A must be linear"),
        ({"constraints": sj.LinearConstraint(jnp.abs, 1)}, "must be linear"),
        ({"constraints": sj.LinearConstraint(lambda X: X[0] + 1, 1)}, "constant term"),
        ({"constraints": sj.LinearConstraint(jnp.trace, 2, 1)}, "constraints.lower = 2"),
        ({"constraints": (jnp.trace, 1, 1)}, "must be a LinearConstraint"),
        ({"Q": hermitian(0), "upper": 1}, "has no order"),
        (
            {"Q": hermitian(0), "constraints": sj.LinearConstraint(lambda X: X[0, 1], 0)},
            "complex value",
        ),
    ],
)
def test_bad_constraints_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.nearest_matrix(**{"Q": symmetric(0, N), **arguments})
