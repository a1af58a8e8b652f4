"""A solve that is cut into short ones takes about the iterations of one call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks import sweep
from benchmarks.families import programmes
from benchmarks.problems import factor_correlations, grid_network

C, FIRST_ORDER = factor_correlations(20, days=12), sj.AdaptiveSQP(newton=False)
KNOWN = np.corrcoef(C) * 0.99 + 0.01 * np.eye(20)
PLANTED, QP = sweep.plant(0, "rotation", 8, 20), programmes.generate(1, "strict", 12).arguments
# For each form: a solve, and the length of the short ones.
FORMS = {
    "first-order": (functools.partial(sweep.solve, PLANTED, FIRST_ORDER), 30),
    "root": (functools.partial(sj.solve_qp, *QP, method=sj.AdaptiveSQP(mu=0.01)), 7),
    "interior-point": (functools.partial(sweep.solve, PLANTED, sj.AdaptiveSQP()), 2),
    "qp": (functools.partial(sj.solve_qp, *QP), 2),
    "admm": (functools.partial(sj.nearest_correlation, C, lower=-0.2, weights=1 + 5 * abs(C)), 5),
    "diagonal": (functools.partial(sj.nearest_correlation, 100 * C), 2),
    "completion": (functools.partial(sj.complete_matrix, KNOWN, abs(KNOWN) > 0.2), 2),
    "traffic": (functools.partial(sj.solve_traffic, grid_network(1, 4, 5)), 30),
}


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[pytest.mark.slow] * (f != "first-order")) for f in FORMS]
)
@pytest.mark.sample("qp", "traffic", "admm", "diagonal", "completion")
def test_short_solves_in_a_scan(form):
    solve, length = FORMS[form]
    whole = int(solve().iterations)
    assert whole > 2 * length

    def go_on(solution, _):
        more = solve(init=solution, max_iterations=length)
        return more, jnp.where(solution.converged, 0, more.iterations)

    rounds = functools.partial(jax.lax.scan, go_on, length=2 * whole // length)
    last, counts = jax.jit(rounds)(solve(max_iterations=length))
    assert last.converged and length + int(counts.sum()) <= 1.5 * whole


@pytest.mark.slow
def test_each_member_of_a_batch_goes_on_from_its_own_state(branches):
    def solve(q, init=None, limit=25):
        return sj.solve_qp(QP[0], q, *QP[2:], method=FIRST_ORDER, init=init, max_iterations=limit)

    costs = np.outer([1, -3, 10], QP[1])
    first = jax.vmap(solve)(costs)
    rest = jax.vmap(functools.partial(solve, limit=5000))(costs, first)
    whole = jax.vmap(functools.partial(solve, limit=5000))(costs)
    assert rest.converged.all() and not first.converged.any()
    np.testing.assert_array_equal(first.iterations + rest.iterations, whole.iterations)


@pytest.mark.slow
def test_a_state_is_not_used_for_another_problem():
    """Some of these states hold a ray of the first problem, which the second does not have."""
    rows = np.array([[1.0, -1]]), 1, 2

    def solve(P, **options):
        return sj.solve_qp(P * np.eye(2), [-1.0, -1], *rows, **options)

    early = solve(0, max_iterations=1)
    while early.status == sj.Status.MAX_ITERATIONS:
        other = solve(1, init=early, max_iterations=100)
        assert other.converged
        np.testing.assert_allclose(other.x, [1.5, 0.5], atol=1e-5)
        early = solve(0, init=early, max_iterations=1)
    assert early.status == sj.Status.UNBOUNDED


@pytest.mark.slow
def test_a_loop_may_carry_a_solution_from_other_options():
    solve = FORMS["qp"][0]

    def go_on(solution, _):
        return solve(init=solution, method=FIRST_ORDER, max_iterations=5), None

    assert jax.lax.scan(go_on, solve(), length=2)[0].converged
