"""Derivatives of solutions, against central differences of independent solvers."""

import itertools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import osqp
import pytest
import scipy.optimize
import scipy.sparse

import sqp_jax as sj
from benchmarks.problems import paper_instance, three_blocks
from benchmarks.reference import Instance, correlation_instance, exact, relative_error

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def compare(ours, theirs, arguments, direction, step=1e-6):
    """For each argument in turn, the derivative along a random direction, seen through a probe."""
    rng = np.random.default_rng(0)
    pull_back = jax.jit(jax.grad(lambda arguments, probe: jnp.sum(probe * ours(**arguments))))
    for name, value in arguments.items():
        D = direction(name, rng.normal(size=np.shape(value)))
        ends = [theirs(**{**arguments, name: value + s * D}) for s in (step, -step)]
        wanted = (ends[0] - ends[1]) / (2 * step)
        assert np.linalg.norm(wanted) > 1e-4, f"{name} has no effect, so this checks nothing"
        # A wholly random probe could see next to nothing, and then no error would be relative.
        noise = rng.normal(size=wanted.shape)
        probe = wanted / np.linalg.norm(wanted) + 0.9 * noise / np.linalg.norm(noise)
        gradients = pull_back(arguments, probe)
        assert np.sum(gradients[name] * D) == pytest.approx(np.sum(probe * wanted), rel=1e-4), name
    return probe, gradients


def symmetric(name, D):
    D = (D + D.T) / 2
    # Where the bounds are equal, only moving them apart or together is possible.
    return D - np.diag(np.diag(D)) if name in ("lower", "upper") and np.ndim(D) else D


@pytest.mark.slow
def test_nearest_matrix_in_every_argument_and_in_float32():
    instance = paper_instance(40)
    H = 1 + 0.3 * symmetric("", np.random.default_rng(1).random((40, 40)))
    arguments = {**vars(instance), "floor": 0.05 * np.eye(40), "H": H}

    def ours(Q, H, **bounds):
        return sj.nearest_matrix(Q, weights=H, **bounds).x

    probe, wide = compare(ours, lambda **a: exact(Instance(**a), 1e-13), arguments, symmetric)
    single = jax.tree.map(np.float32, arguments)
    narrow = jax.jit(jax.grad(lambda a: jnp.sum(np.float32(probe) * ours(**a))))(single)
    for name in ("Q", "floor", "ceiling", "H"):
        assert narrow[name].dtype == np.float32
        assert relative_error(narrow[name], np.asarray(wide[name])) < 1e-2


def test_correlation_with_three_equal_invalid_blocks():
    block = np.array([[1, 0.9, 0.2], [0.9, 1, -0.8], [0.2, -0.8, 1]])
    fixed = np.kron(np.eye(3), [[0, 0, 1], [0, 0, 0], [1, 0, 0]]) > 0

    def ours(C, least, w):
        return sj.nearest_correlation(C, fixed=fixed, min_eigenvalue=least, weights=w).x

    def theirs(C, least, w):
        return exact(correlation_instance(C, fixed, floor=least, H=np.sqrt(np.outer(w, w))), 1e-14)

    compare(
        ours, theirs, {"C": np.kron(np.eye(3), block), "least": 0.01, "w": np.ones(9)}, symmetric
    )


@pytest.mark.slow
def test_all_modes_agree_and_a_failed_member_gets_nan():
    C = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)

    def entry(t):
        fixed = np.eye(4, k=1) + np.eye(4, k=-1) + np.eye(4, k=2) + np.eye(4, k=-2)
        return sj.nearest_correlation(t * C, fixed=jnp.where(t > 0.95, fixed, 0)).x[0, 1]

    def theirs(t):
        return exact(correlation_instance(t * C), 1e-14)[0, 1]

    points = jnp.array([0.8, 1.0, np.nan])  # solvable, infeasible and invalid
    wanted = [(theirs(0.8 + 1e-5) - theirs(0.8 - 1e-5)) / 2e-5, np.nan, np.nan]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(entry)))(points), wanted, rtol=1e-4)
    np.testing.assert_allclose(
        jax.grad(lambda t: jnp.sum(jax.vmap(jax.jit(entry))(t)))(points), wanted, rtol=1e-4
    )


def test_an_unfinished_solve_has_no_gradient():
    Q = paper_instance(4).Q
    assert np.isnan(
        jax.grad(lambda Q: sj.nearest_correlation(3 * Q, max_iterations=2).x[0, 1])(Q)[0, 1]
    )


def test_an_answer_that_is_not_unique_has_no_gradient():
    """Every point of x + y = c is a solution, so the linear system has none."""

    def first(c):
        block = sj.Block(lambda x: (jnp.sum(x) - c) * jnp.ones(2), domain=sj.Free(), shape=2)
        return sj.solve(sj.Problem(block), method=sj.InexactSQP()).x[0][0]

    value, slope = jax.jit(jax.value_and_grad(first))(1.0)
    assert np.isfinite(value) and np.isnan(slope)


@pytest.mark.slow
def test_three_blocks_with_redundant_constraints_and_the_papers_method():
    instance = paper_instance(5)

    def ours(Q, ceiling):
        problem, start = three_blocks(Instance(Q, instance.lower, instance.upper, ceiling=ceiling))
        return sj.solve(problem, method=sj.InexactSQP(), init=start).x[0]

    def theirs(Q, ceiling):
        return exact(Instance(Q, instance.lower, instance.upper, ceiling=ceiling), 1e-14)

    compare(
        ours, theirs, {"Q": instance.Q, "ceiling": instance.ceiling - 0.2 * np.eye(5)}, symmetric
    )


def test_qp_solution_and_multipliers_against_osqp():
    rng = np.random.default_rng(3)
    B = rng.normal(size=(6, 6))
    A = np.vstack([rng.normal(size=(4, 6)), np.eye(6)[:3]])
    arguments = {
        "P": B @ B.T + np.eye(6),
        "q": 3 * rng.normal(size=6),
        "A": A,
        "lower": -0.1 - 0.3 * rng.random(7),
        "upper": 0.1 + 0.3 * rng.random(7),
    }

    def ours(**arguments):
        solution = sj.solve_qp(**arguments)
        return jnp.concatenate([solution.x, solution.multiplier])

    def theirs(P, q, A, lower, upper):
        solver, sparse = osqp.OSQP(), scipy.sparse.csc_matrix
        solver.setup(
            sparse(P),
            q,
            sparse(A),
            lower,
            upper,
            eps_abs=1e-13,
            eps_rel=0,
            verbose=False,
            max_iter=10**6,
        )
        result = solver.solve(raise_error=True)
        return np.concatenate([result.x, result.y])

    compare(ours, theirs, arguments, lambda name, D: symmetric(name, D) if name == "P" else D)


@pytest.mark.slow
def test_game_in_what_its_costs_close_over():
    def ours(price, costs, limit):
        players = [
            lambda x, i=i: costs[i] * x[i] ** 3 / 3 - x[i] * (price - x.sum()) for i in range(2)
        ]
        solution = sj.solve_game(players, [1, 1], shared=np.ones((1, 2)), limit=limit)
        return jnp.concatenate([solution.x, solution.multiplier])

    def theirs(price, costs, limit):
        def conditions(z):
            x = z[:2]
            return [*(costs * x**2 - price + x.sum() + x + z[2]), x.sum() - limit]

        return scipy.optimize.root(conditions, np.ones(3), tol=1e-13).x

    compare(
        ours, theirs, {"price": 10.0, "costs": np.array([1.0, 2.0]), "limit": 2.0}, lambda _, D: D
    )


@pytest.mark.slow
def test_traffic_in_demand_costs_and_limits():
    """Three routes, of which the first is at its limit. The unknowns are route flows and costs."""

    def ours(trips, times, capacity, limit):
        demand = jnp.array([[0, trips], [0, 0]])
        network = sj.Network([0, 0, 0, 2], [1, 1, 2, 1], times, capacity, demand)
        solution = sj.solve_traffic(network, limits=jnp.array([limit, np.inf, np.inf, np.inf]))
        return jnp.concatenate([solution.x[:3], solution.multiplier[:1]])

    def theirs(trips, times, capacity, limit):
        def conditions(z):
            c = times * (1 + 0.15 * (z[[0, 1, 2, 2]] / capacity) ** 4)
            return [z[:3].sum() - trips, z[0] - limit, c[0] + z[3] - c[1], c[1] - c[2] - c[3]]

        return scipy.optimize.root(conditions, np.full(4, 4.0), tol=1e-13).x

    arguments = {
        "trips": 10.0,
        "times": np.array([1.0, 2, 1, 1.5]),
        "capacity": np.array([3.0, 2, 2, 3]),
        "limit": 3.0,
    }
    compare(ours, theirs, arguments, lambda _, D: D)


def test_second_derivatives_and_zero_for_the_start_and_the_method():
    def root(a, start, r):
        block = sj.Block(lambda x: x**3 - a, shape=1)
        return sj.solve(sj.Problem(block), method=sj.InexactSQP(r=r), init=sj.Point(start[None])).x[
            0
        ][0]

    arguments = jnp.array([8.0, 1.0, 40.0])
    slopes, curvatures = jax.jit(
        lambda v: jax.jvp(jax.grad(lambda v: root(*v)), (v,), (jnp.array([1.0, 0, 0]),))
    )(arguments)
    np.testing.assert_allclose(slopes, [1 / 12, 0, 0], rtol=1e-4)
    np.testing.assert_allclose(curvatures, [-1 / 144, 0, 0], rtol=1e-4)


@pytest.mark.parametrize("fixed", [None, np.eye(6, dtype=bool)], ids=["plain", "general"])
@pytest.mark.slow
def test_the_hessian_of_a_correlation_matrix_with_repeated_eigenvalues(fixed):
    C = np.kron(np.eye(2), [[1, 0.9, 0.2], [0.9, 1, -0.8], [0.2, -0.8, 1]])
    D, E, probe = (symmetric("", M) for M in np.random.default_rng(0).normal(size=(3, 6, 6)))

    def ours(t):
        return jnp.sum(
            probe * sj.nearest_correlation(C + t[0] * D + t[1] * E, fixed=fixed, tol=1e-10).x
        )

    def theirs(t):
        return np.sum(probe * exact(correlation_instance(C + t[0] * D + t[1] * E), 1e-15))

    step, signs = 2e-4 * np.eye(2), list(itertools.product((1, -1), repeat=2))
    wanted = [
        [sum(a * b * theirs(a * u + b * v) for a, b in signs) / 16e-8 for u in step] for v in step
    ]
    second = jax.hessian(ours) if fixed is None else jax.jacrev(jax.grad(ours))
    np.testing.assert_allclose(jax.jit(second)(np.zeros(2)), wanted, rtol=1e-3)


@pytest.mark.slow
def test_example_fits_a_model():
    example = runpy.run_path(str(EXAMPLES / "fit_through_correlation.py"))
    np.testing.assert_allclose(example["main"](), example["TRUTH"], atol=1e-3)


@pytest.mark.slow
def test_example_removes_the_braess_paradox():
    toll, time = runpy.run_path(str(EXAMPLES / "braess_toll.py"))["main"]()
    assert toll >= 13 - 1e-3 and time == pytest.approx(83, abs=1e-3)
