"""A ceiling less floor that is singular, or nearly."""

import cvxpy
import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.families import nearness
from benchmarks.reference import relative_error

N, RANK = 8, 5


def problem(seed, thin=0.0, complex_too=False):
    """Q, a floor, and the L for which the ceiling is floor + L L'."""
    rng = np.random.default_rng(seed)
    Q, F, L = rng.normal(size=(3, N, N)) + (1j * rng.normal(size=(3, N, N)) if complex_too else 0)
    L[:, RANK:] *= thin
    return Q + Q.conj().T, 0.1 * (F + F.conj().T), L


def by_cvxpy(Q, floor, L, weights=1.0, lower=None):
    """The same problem for Z between 0 and I, which is well posed whatever the rank of L."""
    Z = cvxpy.Variable((N, N), **{"hermitian" if np.iscomplexobj(Q) else "symmetric": True})
    X = floor + L @ Z @ L.conj().T
    constraints = [Z >> 0, Z << np.eye(N)] + ([] if lower is None else [lower <= X])
    distance = cvxpy.sum_squares(cvxpy.multiply(weights, X - Q))
    options = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cvxpy.Problem(cvxpy.Minimize(distance), constraints).solve("CLARABEL", **options)
    return X.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("thin", [0, 1e-2, 1e-4])
def test_with_bounds_and_weights(thin, branches):
    for seed in range(2):
        Q, floor, L = problem(seed, thin)
        H, ceiling = 1 + np.abs(floor), floor + L @ L.T
        lower = (floor + ceiling) / 2 - 1
        found = sj.nearest_matrix(Q, floor=floor, ceiling=ceiling, lower=lower, weights=H)
        X, (below, above) = np.asarray(found.x), np.asarray(found.multiplier)
        assert found.converged and (lower == X).any()
        assert relative_error(X, by_cvxpy(Q, floor, L, H, lower)) < 2e-5
        np.testing.assert_allclose(np.maximum(Q + (below - above) / H**2, lower), X, atol=1e-4)
        assert min(np.linalg.eigvalsh(Y)[0] / np.abs(Y).max() for Y in (below, above)) > -1e-12


@pytest.mark.slow
def test_a_traced_batch_takes_the_form_that_suits_each_member():
    Q, _, L = problem(0)
    ceilings = np.stack([L @ L.T, L @ L.T + np.eye(N), 2 * np.eye(N), L @ L.T])
    lowers = np.array([-9, -9, -9, 99.0])

    def solve(ceiling, lower):
        return sj.nearest_matrix(Q, ceiling=ceiling, lower=lower, max_iterations=2000)

    batch = jax.jit(jax.vmap(solve))(ceilings, lowers)
    assert batch.status.tolist() == [0, 0, 0, sj.Status.INFEASIBLE]
    assert relative_error(batch.x[0], by_cvxpy(Q, 0, L)) < 2e-5
    assert batch.iterations[0] == solve(ceilings[0], -9.0).iterations


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_hermitian():
    Q, floor, L = problem(0, complex_too=True)
    found = sj.nearest_matrix(Q, floor=floor, ceiling=floor + L @ L.conj().T)
    wanted = by_cvxpy(Q, floor, L)
    assert found.converged and np.linalg.norm(found.x - wanted) < 2e-5 * np.linalg.norm(wanted)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        for seed in range(4):
            case = nearness.generate(seed, "singular ceiling", 8)
            found = nearness.solve(case)
            assert found.converged and nearness.error(case, found) < 1e-2


@pytest.mark.slow
def test_the_derivative_in_the_target():
    Q, _, L = problem(1)
    change = problem(2)[0]

    def nearest(Q):
        return sj.nearest_matrix(Q, ceiling=L @ L.T, tol=1e-10).x

    wanted = (nearest(Q + 1e-4 * change) - nearest(Q - 1e-4 * change)) / 2e-4
    np.testing.assert_allclose(jax.jvp(nearest, (Q,), (change,))[1], wanted, atol=1e-4)
