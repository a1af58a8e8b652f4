"""Many linear constraints that say that entries are equal."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import noisy_toeplitz
from benchmarks.reference import relative_error
from tests.helpers import symmetric
from tests.matrices.test_linear_constraints import by_cvxpy, hermitian

N = 10


def shifts(X):
    return X[1:, 1:] - X[:-1, :-1]


TOEPLITZ = sj.LinearConstraint(shifts, 0, 0)


def force_of(function, multiplier, n):
    """A' multiplier for a real function, found in NumPy."""
    units = np.eye(n * n).reshape(-1, n, n)
    return np.array([np.sum(multiplier * function((E + E.T) / 2)) for E in units]).reshape(n, n)


@pytest.mark.parametrize(
    "n", [40, pytest.param(200, marks=[pytest.mark.slow, pytest.mark.optimised])]
)
def test_a_toeplitz_matrix_takes_few_iterations_and_is_optimal(n):
    C = noisy_toeplitz(n)
    found = sj.nearest_correlation(C, constraints=TOEPLITZ)
    X, Z, y = map(np.asarray, (found.x, found.multiplier[0][0], found.multiplier[1]))
    assert found.converged and found.iterations < 500 and not shifts(X).any()
    force = np.pad(y, (1, 0)) - np.pad(y, (0, 1))
    assert np.abs(np.triu(X - C - Z + (force + force.T) / 2, 1)).max() < 1e-5
    assert (
        np.linalg.eigvalsh(X)[0] > -1e-6 * np.linalg.norm(X) and np.linalg.eigvalsh(Z)[0] > -1e-10
    )
    assert abs(np.sum(X * Z)) < 1e-5 * np.sum((X - C) ** 2)


def mixed(data, X):
    """Rows c X_p - d X_q, and some with a third term. Those with c = d and none are ties."""
    (i, j, k, m), c, d, extra = data
    return c * X[i, j] - d * X[k, m] + extra * X[0, N - 1]


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_ties_among_other_rows_with_bounds_and_weights(traced, branches):
    def solve(Q, H, lower, data, limits):
        rows = sj.LinearConstraint(lambda X: mixed(data, X), -limits, limits)
        return sj.nearest_matrix(Q, weights=H, lower=lower, upper=2.0, constraints=rows)

    solve = jax.jit(solve) if traced else solve
    for seed in range(6):
        rng, m = np.random.default_rng(seed), 70
        pairs = np.array(np.triu_indices(N, 1))[:, rng.integers(N * (N - 1) // 2, size=(2, 30))]
        places = pairs.swapaxes(0, 1).reshape(4, 30)[:, rng.integers(30, size=m)]
        c, kind = 10 ** rng.uniform(-2, 2, m), rng.permutation(m)
        data = places, c, c * np.where(kind == 0, 1.5, 1), c * (kind == 1)
        limits = np.where(kind == 2, 0.01 * c, 0)
        Q, H = symmetric(seed, N) + np.eye(N), symmetric(seed + 1, N, 0.5, 2)
        lower = symmetric(seed + 2, N, -0.5, 0)
        found = solve(Q, H, lower, data, limits)

        def rules(X, data=data, limits=limits, lower=lower):
            (i, j, k, m), c, d, extra = data
            rows = X[i, j] - cvxpy.multiply(d / c, X[k, m]) + extra / c * X[0, N - 1]
            return [X >> 0, lower <= X, X <= 2, cvxpy.abs(rows) <= limits / c]

        X, (Z, y) = np.asarray(found.x), map(np.asarray, found.multiplier)
        assert found.converged and relative_error(X, by_cvxpy(Q, rules, H)) < 3e-5, seed
        left = H**2 * (X - Q) - Z[0] + force_of(lambda X, data=data: mixed(data, X), y, N)
        np.testing.assert_allclose(np.clip(X - left, lower, 2), X, atol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_other_rows_cost_little_whether_they_bind_or_cancel():
    n = 40
    C, w = noisy_toeplitz(n), np.ones(n) / n
    plain = sj.nearest_correlation(C, constraints=TOEPLITZ)
    implied = sj.LinearConstraint(lambda X: 0.3 * jnp.diff(shifts(X), axis=0), 0, 0)
    same = sj.nearest_correlation(C, constraints=[TOEPLITZ, implied])
    assert same.iterations < 500 and relative_error(same.x, plain.x) < 1e-5
    least = float(2 * w @ plain.x @ w)
    variance = sj.LinearConstraint(np.outer(w, w)[None], lower=least)
    held = sj.nearest_correlation(C, constraints=[variance, TOEPLITZ])
    assert held.iterations < 500 and w @ held.x @ w == pytest.approx(least, rel=1e-4)


@pytest.mark.slow
def test_a_hermitian_toeplitz_matrix():
    Q = hermitian(0, N) + np.eye(N)
    found = sj.nearest_matrix(Q, constraints=TOEPLITZ)
    X, Z, y = map(np.asarray, (found.x, found.multiplier[0][0], found.multiplier[1]))
    assert found.converged and not shifts(X).any()
    assert relative_error(X, by_cvxpy(Q, lambda X: [X >> 0, shifts(X) == 0])) < 3e-5
    force = np.pad(y, (1, 0)) - np.pad(y, (0, 1))
    np.testing.assert_allclose(X - Q - Z + (force + force.conj().T) / 2, 0, atol=1e-5)


@pytest.mark.slow
def test_conflicts_are_proved_and_starts_are_used():
    """Fixed entries may conflict through a tie alone, or through the cone as well."""
    fixed = np.zeros((N, N), bool)
    fixed[0, 1] = fixed[4, 5] = fixed[6, 8] = True
    fixed |= fixed.T
    for values, feasible in (((0.5, 0.6, 0), False), ((0.9, 0.9, 0), False), ((0.5, 0.5, 0), True)):
        C = np.triu(symmetric(0, N), 1)
        C[[0, 4, 6], [1, 5, 8]] = values
        C += C.T + np.eye(N)
        found = sj.nearest_correlation(C, fixed=fixed, constraints=TOEPLITZ)
        if feasible:
            assert found.converged and (np.diag(found.x, 1) == 0.5).all()
            again = sj.nearest_correlation(C, fixed=fixed, constraints=TOEPLITZ, init=found)
            assert 4 * again.iterations <= found.iterations
            continue
        Z, y = map(np.asarray, found.certificate.multiplier)
        pressure, held = Z[0] - force_of(shifts, y, N), fixed | np.eye(N, dtype=bool)
        assert found.status == sj.Status.INFEASIBLE and np.linalg.eigvalsh(Z[0])[0] > -1e-12
        assert np.sum((pressure * C)[held]) < -1e4 * np.abs(pressure[~held]).sum()


@pytest.mark.slow
def test_derivatives_see_a_tie_come_apart():
    """X has one zero eigenvalue. With more, the multipliers are not unique and there is a kink."""
    C = np.eye(N) + 0.54 * (np.eye(N, k=1) + np.eye(N, k=-1)) + 0.01 * symmetric(0, N)
    off = 1 - np.eye(N - 1)

    @jax.jit
    def entry(t):
        rows = sj.LinearConstraint(
            lambda X: shifts(X) + t[0] * off * X[1:, 1:], t[1] * off, t[1] * off
        )
        return sj.nearest_correlation(C * (1 + t[2]), constraints=rows, tol=1e-10).x[0, 2]

    def by_peer(t):
        def rules(X):
            rows = shifts(X) + t[0] * cvxpy.multiply(off, X[1:, 1:])
            return [X >> 0, cvxpy.diag(X) == 1, rows == t[1] * off]

        return by_cvxpy(C * (1 + t[2]), rules)[0, 2]

    differences = [(by_peer(h) - by_peer(-h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(jax.grad(entry)(jnp.zeros(3)), differences, rtol=1e-4, atol=2e-5)


@pytest.mark.slow
def test_many_rows_without_ties_take_the_same_steps_when_traced():
    """A call that is not traced knows that there is no tie, and leaves out the search for them."""
    weights = np.random.default_rng(0).standard_normal((80, 20, 20)) * (1 - np.eye(20))

    def find(C):
        rows = sj.LinearConstraint(lambda X: jnp.tensordot(weights, X), 0, 0)
        return sj.nearest_correlation(C, constraints=rows, history=True)

    eager, traced = find(symmetric(0, 20)), jax.jit(find)(symmetric(0, 20))
    assert eager.converged and eager.iterations == traced.iterations
    np.testing.assert_allclose(eager.history, traced.history, rtol=1e-2)
