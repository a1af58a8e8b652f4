"""The interior Newton form: what it solves, when it runs, and what happens if it cannot."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.tree_util import Partial

import sqp_jax as sj
from benchmarks import sweep
from benchmarks.families import operators, programmes
from benchmarks.problems import cart_pole, grid_network

NEWTON, FIRST_ORDER = sj.AdaptiveSQP(newton=True), sj.AdaptiveSQP(newton=False)
PRECISIONS = [64, pytest.param(32, marks=pytest.mark.slow)]
TOL = {64: 1e-6, 32: 1e-4}


@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("kind", programmes.KINDS)
def test_generated_qps(kind, bits):
    for seed in range(8):
        with jax.enable_x64(bits == 64):
            case = programmes.generate(seed, kind, 12)
            solution = jax.device_get(programmes.solve(case))
        assert solution.status == case.status and solution.iterations < 60, seed
        assert not solution.converged or programmes.error(case, solution) < 30 * TOL[bits], seed


@pytest.mark.slow
def test_the_rounding_of_a_distant_point_does_not_hide_infeasibility():
    """Many of these have a ray of descent too, and are solved again from far inside the bounds."""
    with jax.enable_x64(False):
        cases = (programmes.generate(seed, "infeasible", 40) for seed in range(60))
        found = [int(programmes.solve(case).status) for case in cases]
    assert set(found) <= {sj.Status.INFEASIBLE, sj.Status.MAX_ITERATIONS}
    assert found.count(sj.Status.INFEASIBLE) >= 50


@pytest.mark.parametrize("bits", PRECISIONS)
@pytest.mark.slow
@pytest.mark.sample("32")
def test_the_first_order_form_solves_parts_in_mixed_units(bits):
    """In float32, a part's lengths are only ten times the rounding of the other's."""
    kinds = "mixed lengths", "mixed costs", "mixed variables"
    options = {"method": FIRST_ORDER, "max_iterations": 3000}
    with jax.enable_x64(bits == 64):
        cases = [programmes.generate(seed, kind, 12) for kind in kinds for seed in range(12)]
        solutions = [jax.device_get(programmes.solve(case, **options)) for case in cases]
    errors = [programmes.error(c, s) for c, s in zip(cases, solutions, strict=True) if s.converged]
    assert len(errors) >= {64: 36, 32: 35}[bits] and max(errors) < 30 * TOL[bits]


@pytest.mark.parametrize(
    ("kind", "bits"),
    [
        ("mixed units", 64),
        pytest.param("mixed units", 32, marks=pytest.mark.slow),
        *(pytest.param(k, 64, marks=pytest.mark.slow) for k in ("logarithm", "root", "kinked")),
    ],
)
@pytest.mark.sample("logarithm")
def test_nonlinear_operators_on_a_box_and_simplices(kind, bits):
    for seed in range(10):
        with jax.enable_x64(bits == 64):
            case = operators.generate(seed, kind, 12)
            solution = jax.device_get(operators.solve(case))
        assert solution.converged and solution.iterations < 60, seed
        assert operators.error(case, solution) < 30 * TOL[bits], seed


@pytest.mark.parametrize("bits", PRECISIONS)
@pytest.mark.slow
@pytest.mark.sample("32")
def test_a_cart_pole_controller(bits):
    problem = cart_pole()
    solution = sj.solve_qp(*(part.astype(f"float{bits}") for part in problem[:5]))
    assert solution.converged and solution.iterations < 30
    assert max(problem.errors(solution.x)) < TOL[bits]
    assert np.max(np.abs(solution.x[404:])) == 4


def test_entries_end_exactly_on_their_bounds_and_a_warm_start_is_kept():
    for seed in range(8):
        P, q, A, lower, upper = arguments = programmes.generate(seed, "strict", 12).tame
        solution = sj.solve_qp(*arguments)
        x, y = np.asarray(solution.x), np.asarray(solution.multiplier)
        pressed = np.abs(y[12:]) > 1e-3
        assert np.array_equal(x[pressed], np.where(y > 0, upper, lower)[12:][pressed])
        assert not y[(lower + 1e-3 < A @ x) & (A @ x < upper - 1e-3)].any()
        again = sj.solve_qp(*arguments, init=solution)
        assert again.iterations == 1 and np.array_equal(again.x, x)
        nearby = sj.solve_qp(P, q + 0.01, A, lower, upper, init=solution)
        np.testing.assert_allclose(nearby.x, sj.solve_qp(P, q + 0.01, A, lower, upper).x, atol=1e-4)


@pytest.mark.slow
def test_a_history_records_each_step_and_changes_none():
    arguments = programmes.generate(0, "strict", 12).arguments
    plain, watched = sj.solve_qp(*arguments), sj.solve_qp(*arguments, history=True)
    history = np.asarray(watched.history)[: watched.iterations]
    assert plain.iterations == watched.iterations == len(np.unique(history))
    assert history[-1] == watched.residual and np.isnan(watched.history[len(history)])


@pytest.mark.slow
def test_a_batch_takes_about_as_many_steps_for_every_member(branches):
    """Mehrotra's corrector, if it is taken in full, cycles on one of these."""
    rng, n, count = np.random.default_rng(0), 10, 6144
    B, G = rng.normal(size=(count, n, n)), rng.normal(size=(count, 2 * n, n))
    P, q = B @ B.mT / n + 0.1 * np.eye(n), rng.normal(size=(count, n))
    data = P, q, G, rng.uniform(0.1, 1, (count, 2 * n))
    solution = jax.jit(jax.vmap(lambda P, q, G, h: sj.solve_qp(P, q, G, None, h)))(*data)
    assert solution.converged.all() and solution.iterations.max() < 20
    x, y = np.asarray(solution.x), np.asarray(solution.multiplier)
    np.testing.assert_allclose(np.matvec(P, x) + q + np.vecmat(y, G), 0, atol=1e-4)
    np.testing.assert_allclose(np.minimum(y, data[3] - np.matvec(G, x)), 0, atol=1e-4)


@jax.custom_jvp
def misleading(x):
    return x


misleading.defjvp(lambda x, change: (x[0], -5 * change[0]))


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def opaque(x):
    return jax.pure_callback(lambda v: v, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize(
    ("identity", "by_newton"),
    [
        (misleading, False),
        (opaque, False),
        pytest.param(reverse_only, True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
@pytest.mark.sample("misleading", "opaque")
def test_an_operator_with_a_false_derivative_or_none(identity, by_newton):
    p = sweep.plant(0, "skew", 4, 10, decades=0)
    solution = sj.solve(sj.Problem(sj.Block(lambda x: p.M @ identity(x) + p.q, p.A), p.b))
    assert solution.converged and (solution.iterations < 25) == by_newton
    np.testing.assert_allclose(solution.x[0], p.x, atol=1e-4)


@pytest.mark.slow
def test_an_easy_problem_ends_in_the_first_order_trial(branches):
    n = 400
    P, A = (
        scipy.sparse.diags([-1.0, 4, -1], [-1, 0, 1], (n, n)),
        scipy.sparse.diags([1.0, 1], [0, 1], (n, n)),
    )
    easy = functools.partial(sj.solve_qp, P, np.sin(np.arange(n)), A, -0.2, 0.2)
    tried, factorised = easy(), easy(method=NEWTON)
    assert tried.converged and tried.iterations == 1 < factorised.iterations
    np.testing.assert_allclose(tried.x, factorised.x, atol=1e-5)


def factorises(solve, *arguments):
    return "getrf" in jax.jit(solve).lower(*arguments).as_text()


def test_the_form_follows_from_sizes_and_sets():
    def qp(method, q):
        eye = scipy.sparse.eye_array(len(q))
        return sj.solve_qp(eye, q, np.ones((1, len(q))), 1, 1, method=method)

    cases = [(sj.AdaptiveSQP(), 5), (sj.AdaptiveSQP(), 2500), (NEWTON, 2500), (FIRST_ORDER, 5)]
    found = [factorises(functools.partial(qp, method), np.ones(n)) for method, n in cases]
    assert found == [True, False, True, False]


class Ball:
    def project(self, x):
        return x / jnp.maximum(1, jnp.linalg.norm(x))


def on(domain, shape, operator=jnp.tanh):
    return functools.partial(sj.solve, sj.Problem(sj.Block(operator, None, domain, shape)))


@pytest.mark.parametrize(
    ("solve", "reason"),
    [
        (on(sj.ExponentialCone(), 3), r"blocks\[0\] is on an exponential cone"),
        (on(Ball(), 2), "a set of your own"),
        (on(sj.Free(), 10**6), "1000000 variables .* GB"),
        (on(sj.Free(), 2, opaque), "cannot differentiate"),
        (functools.partial(sj.solve_qp, None, np.ones(10**6)), "GB"),
        (functools.partial(sj.nearest_matrix, np.eye(2)), "semidefinite cone"),
        (functools.partial(sj.complete_matrix, np.eye(2), np.eye(2) > 0), "semidefinite cone"),
        (functools.partial(sj.solve_traffic, grid_network(0, 3, 3)), "road network"),
    ],
)
def test_newton_is_refused_with_the_reason(solve, reason):
    with pytest.raises(ValueError, match=f"newton=True is not possible.*{reason}"):
        solve(method=NEWTON)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="paper's iteration"):
        sj.AdaptiveSQP(mu=0.01, newton=True)
    with pytest.raises(ValueError, match="newton must be True, False or None"):
        sj.AdaptiveSQP(newton="yes")


@pytest.mark.parametrize("bits", PRECISIONS)
@pytest.mark.slow
@pytest.mark.sample("32")
def test_the_derivative_in_mixed_units_and_with_repeated_rows(bits):
    """On the active set, the optimality conditions are a linear system, which NumPy solves."""

    def loss(q, P, A, lower, upper, probe):
        return sj.solve_qp(P, q, A, lower, upper).x @ probe

    gradient = jax.jit(jax.grad(loss))
    for seed in range(6):
        with jax.enable_x64(bits == 64):
            case = programmes.generate(seed, "mixed lengths", 12)
            P, q, *rows = case.arguments
            probe, twice = np.cos(np.arange(12)), (np.concatenate([r, r[:6]]) for r in rows)
            found = np.asarray(gradient(q, P, *twice, probe / case.lengths)) * case.lengths
        P, _, A, lower, upper = case.tame
        values = A @ np.asarray(sj.solve_qp(*case.tame, tol=1e-10).x)
        free = scipy.linalg.null_space(A[np.minimum(values - lower, upper - values) < 1e-7])
        wanted = -free @ np.linalg.solve(free.T @ P @ free, free.T @ probe)
        np.testing.assert_allclose(found, wanted, atol=100 * TOL[bits], err_msg=str(seed))


def entropy(costs, x):
    return jnp.log(x) + costs


@pytest.mark.slow
def test_the_derivatives_of_a_softmax_on_simplices():
    def shares(costs, total):
        block = sj.Block(Partial(entropy, costs), None, sj.Simplex(total), costs.shape)
        return sj.solve(sj.Problem(block)).x[0]

    def exact(costs, total):
        return total[:, None] * jax.nn.softmax(-costs)

    arguments = np.random.default_rng(0).normal(size=(2, 3)), np.array([1.0, 3])
    found, wanted = (jax.jit(jax.jacrev(f, (0, 1)))(*arguments) for f in (shares, exact))
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
