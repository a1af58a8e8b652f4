"""Huge terms, from penalties, distant bounds or runaway iterates, must not excuse the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from jax.tree_util import Partial

import sqp_jax as sj


def priced(centre, shift, limit, scale, method, upper, tied):
    """The conditions for the x >= 0 nearest to `centre` with |x - shift|^2 <= limit, and its price.

    If `tied`, the entries of x also sum to 3.
    """

    def operator(z):
        x, price = z[:-1], z[-1]
        force = x - centre + 2 * price * (x - shift)
        return scale * jnp.append(force, limit - jnp.sum((x - shift) ** 2))

    row = np.array([[1, 1, 1, 0]], centre.dtype) if tied else None
    domain = sj.Box(np.zeros(4, centre.dtype), np.array([upper] * 3 + [np.inf], centre.dtype))
    problem = sj.Problem(sj.Block(operator, row, domain), [3] if tied else None)
    return sj.solve(problem, method=method, max_iterations=3000)


@pytest.mark.parametrize(
    ("dtype", "method", "upper", "tied"),
    [
        (np.float64, sj.AdaptiveSQP(newton=False), np.inf, False),
        (np.float64, sj.AdaptiveSQP(), 1e15, False),
        pytest.param(np.float32, sj.AdaptiveSQP(), 1e12, True, marks=pytest.mark.slow),
        (np.float64, sj.AdaptiveSQP(mu=0.01), 1e12, True),
    ],
)
@pytest.mark.slow
@pytest.mark.sample("method0", "method2")
def test_a_limit_that_cannot_be_met_is_never_converged(dtype, method, upper, tied):
    rng, count = np.random.default_rng(0), 12
    centres, shifts = 5 * rng.normal(size=(count, 3)), rng.uniform(-3, 1, (count, 3))
    limits, scales = rng.choice([-1, -0.01], count), 10 ** rng.uniform(-4, 4, count)
    # This one's operator vanishes at 0. The last has a solution, with a price of 100.
    centres[0], shifts[0], limits[0] = 0, 0, 0 if tied else -1
    centres[-1], shifts[-1], limits[-1] = [101.5, -99.5, 1], 1, 0.5
    data = [jnp.asarray(a, dtype) for a in (centres, shifts, limits, scales)]
    solution = jax.jit(jax.vmap(lambda *a: priced(*a, method, upper, tied)))(*data)
    assert solution.converged.tolist() == [False] * (count - 1) + [True]
    np.testing.assert_allclose(solution.x[0][-1], [1.5, 0.5, 1, 100], rtol=1e-2)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 1e7), (np.float64, 1e18)])
@pytest.mark.slow
def test_a_distant_bound_does_not_make_a_violation_look_like_rounding(dtype, bound):
    cost, box = np.array([1, 2], dtype), sj.Box(np.zeros(2, dtype), np.full(2, bound, dtype))
    block = sj.Block(lambda x: cost + 0 * x, np.ones((1, 2), dtype), box)
    solution = sj.solve(sj.Problem(block, np.array([3], dtype)))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], [3, 0], atol=1e-2)


@pytest.mark.slow
def test_a_force_against_a_bound_does_not_hide_a_limit_that_cannot_be_met():
    def solve(shift, bound):
        def operator(z):
            x, price = z[:2], z[2]
            return jnp.array([*(2 * price * (x + shift)), -1 - jnp.sum((x + shift) ** 2), 0])

        domain = sj.Box(0, jnp.array([np.inf, np.inf, np.inf, bound]))
        return sj.solve(sj.Problem(sj.Block(operator, domain=domain)), max_iterations=5000)

    shifts, bounds = np.meshgrid(np.logspace(-9, 0, 10), [np.inf, 1e18])
    assert not jax.jit(jax.vmap(solve))(shifts.ravel(), bounds.ravel()).converged.any()


def small_qp(seed, n=7):
    """P, q, A and b of a QP on x >= 0 with A x = b, and its answer by SciPy."""
    rng = np.random.default_rng(seed)
    B, q, A = rng.normal(size=(n, n)), rng.normal(size=n), rng.uniform(0.1, 1, (3, n))
    P, b = B @ B.T / n + 0.1 * np.eye(n), A @ rng.uniform(0.1, 1, n)
    found = scipy.optimize.minimize(
        lambda x: (x @ P @ x / 2 + q @ x, P @ x + q),
        np.ones(n),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * n,
        constraints=scipy.optimize.LinearConstraint(A, b, b),
        tol=1e-14,
    )
    return P, q, A, b, found.x


def elastic(A, b):
    """A x + s - t = b with s, t >= 0: the penalised variables end on their bounds."""
    rows = np.block([[A, np.eye(3), -np.eye(3)], [np.eye(13)]])
    return rows, np.r_[b, np.zeros(13)], np.r_[b, np.full(13, np.inf)]


def absolute(A, b):
    """|A x - b| <= t: the penalised variables are free, and the multipliers are huge."""
    rows = np.block([[A, -np.eye(3)], [-A, -np.eye(3)], [-np.eye(7, 10)]])
    return rows, np.full(13, -np.inf), np.r_[b, -b, np.zeros(7)]


@pytest.mark.parametrize(
    ("pose", "dtype", "penalties", "error"),
    [
        (elastic, np.float64, [1e6, 1e9, 1e12, 1e18], 2e-5),
        (elastic, np.float32, [1e4, 1e6, 1e9], 2e-3),
        (absolute, np.float64, [1e5, 1e6, 1e7], 2e-5),
    ],
)
def test_a_large_penalty_does_not_excuse_the_other_variables(pose, dtype, penalties, error, form):
    for seed, penalty in enumerate(penalties):
        P, q, A, b, answer = small_qp(seed)
        rows, lower, upper = pose(A, b)
        extra = rows.shape[1] - len(q)
        P, q = scipy.linalg.block_diag(P, np.zeros((extra, extra))), np.r_[q, [penalty] * extra]
        solution = sj.solve_qp(*(v.astype(dtype) for v in (P, q, rows, lower, upper)), method=form)
        assert solution.converged
        np.testing.assert_allclose(solution.x[:7], answer, atol=error)


@pytest.mark.parametrize("domain", [sj.NonNegative(), sj.Simplex()])
@pytest.mark.slow
def test_forbidden_entries_may_be_the_most(domain):
    def solve(cost):
        slopes = jnp.linspace(0.1, 3, len(cost))
        return sj.solve(sj.Problem(sj.Block(lambda x: slopes * x + cost, None, domain, cost.shape)))

    # The first and last entries have slopes of 0.1 and 3.
    costs = np.repeat([[1e6], [1e9], [1e15]], 40, axis=1)
    costs[:, 0], costs[:, -1] = -0.1, -1.5
    x = jax.jit(jax.vmap(solve))(costs).x[0]
    expected = [16 / 31, 15 / 31] if isinstance(domain, sj.Simplex) else [1, 0.5]
    np.testing.assert_allclose(x[:, [0, -1]], [expected] * 3, atol=2e-5)


@pytest.mark.parametrize(("dtype", "forbidden"), [(np.float32, 1e6), (np.float64, 1e12)])
@pytest.mark.slow
@pytest.mark.sample("float32")
def test_an_assignment_with_forbidden_pairs(dtype, forbidden, form):
    n, rng = 10, np.random.default_rng(0)
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))].astype(dtype)
    for _ in range(3):
        allowed = (rng.random((n, n)) < 0.2) | np.eye(n, dtype=bool)
        costs = np.where(allowed, rng.random((n, n)), forbidden).astype(dtype)
        block = sj.Block(Partial(constant, costs.ravel()), sums)
        solution = sj.solve(
            sj.Problem(block, np.ones(2 * n, dtype)), method=form, max_iterations=3000
        )
        assert solution.converged
        best = scipy.optimize.linear_sum_assignment(np.where(allowed, costs, np.inf))[1]
        np.testing.assert_allclose(solution.x[0].reshape(n, n), np.eye(n)[best], atol=2e-3)


def constant(value, x):
    return value + 0 * x


def test_the_tails_of_smooth_data_are_not_solved_to_rounding():
    bump, differences = np.exp(-60 * np.linspace(-1, 1, 60) ** 2), np.diff(np.eye(60), axis=0)
    P = 50 * differences.T @ differences + np.eye(60)
    solution = sj.solve_qp(P.astype(np.float32), -bump.astype(np.float32), max_iterations=5000)
    assert solution.converged
    np.testing.assert_allclose(solution.x, np.linalg.solve(P, bump), atol=1e-4)


@pytest.mark.slow
def test_slopes_are_not_probed_on_a_bound_where_the_operator_is_undefined():
    answer = np.logspace(0, -6, 12)

    def operator(x):
        return jnp.eye(12) @ (1 / answer - 1 / x)  # one infinity makes every entry NaN

    block = sj.Block(operator, shape=(12,))
    solution = sj.solve(
        sj.Problem(block), init=sj.Point((1.1 * answer,), None), max_iterations=2000
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], answer, rtol=1e-4)


class LastTwoNonNegative:
    def project(self, x):
        return x.at[-2:].max(0)


@pytest.mark.parametrize("domain", [sj.Box([-np.inf] * 3 + [0, 0], None), LastTwoNonNegative()])
@pytest.mark.slow
def test_all_forces_may_vanish_but_those_against_bounds(domain):
    slopes, costs = np.array([1, 3, 0.2, 1, 1]), np.array([0, 0, 0, 1, 2.0])
    block = sj.Block(lambda x: slopes * x + costs + 0.1 * jnp.roll(x, 1), None, domain, (5,))
    solution = sj.solve(sj.Problem(block), init=sj.Point((np.ones(5),), None), max_iterations=500)
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], 0, atol=1e-9)
