"""`AdaptiveSQP` with the root kept, `three_block_problem`, and other problems on cones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks import cones, sweep
from benchmarks.problems import RANGES, paper_instance, three_blocks
from benchmarks.reference import exact, positive_part, relative_error
from benchmarks.tables import counting
from tests.helpers import answer, instances
from tests.programmes.test_games import cournot_costs
from tests.traffic.test_traffic import braess

ROOTED, N = sj.AdaptiveSQP(mu=0.01), 20


def solve(Q, M, lower, upper, method=ROOTED, **options):
    problem = sj.three_block_problem(Q, ceiling=M, lower=lower, upper=upper)
    return sj.solve(problem, method=method, **options)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 5e-6), (np.float32, 1e-3)])
@pytest.mark.slow
def test_the_papers_problem_at_any_scale(dtype, error):
    for eigenvalues in RANGES:
        i = paper_instance(N, eigenvalues)
        wanted = exact(i)
        for factor in (1, 1e-6, 1e6):
            data = [(factor * a).astype(dtype) for a in (i.Q, i.ceiling, i.lower, i.upper)]
            solution = solve(*data)
            U, V, W = solution.x
            assert solution.converged and solution.iterations < 200 and U.dtype == dtype
            for X in (U, data[1] - V, W):
                assert relative_error(np.asarray(X, float) / factor, wanted) < error


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("eigenvalues", [(1.001, 1.002), (300.0, 600.0)], ids=["tight", "distant"])
def test_a_ceiling_that_slows_plain_steps(eigenvalues, dtype):
    i = paper_instance(N, eigenvalues)
    solution = solve(*(a.astype(dtype) for a in (i.Q, i.ceiling, i.lower, i.upper)))
    assert solution.converged and solution.iterations < 5000
    assert relative_error(solution.x[2], exact(i, beta=100 / eigenvalues[0] + 2)) < 2e-3


@pytest.mark.slow
def test_a_batch_with_invalid_and_infeasible_members(branches):
    Q, M, lower, upper = data = instances(5, 8)
    Q[1, 0, 1], lower[2, 0, 0], M[3] = 7, 2, 0.9 * np.eye(8)
    solution = jax.jit(jax.vmap(solve))(*data)
    assert solution.status.tolist() == [0, *[sj.Status.INVALID_INPUT] * 2, sj.Status.INFEASIBLE, 0]
    for k in (0, 4):
        assert relative_error(solution.x[2][k], answer(Q[k], M[k], lower[k], upper[k])) < 5e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [[1, 2], [3, 1]]}, r"symmetric.*Q\[0, 1\]"),
        ({"ceiling": np.eye(3)}, "ceiling must"),
        ({"ceiling": np.inf}, "ceiling must be finite"),
        ({"lower": 2, "upper": 1}, "lower must not exceed upper"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sj.three_block_problem(**{"Q": np.eye(2), "ceiling": 2, **changes})


def test_the_iterates_depend_on_mu_and_the_answer_does_not():
    i = paper_instance(N)
    run = functools.partial(solve, i.Q, i.ceiling, i.lower, i.upper)
    early = [run(sj.AdaptiveSQP(mu), max_iterations=1).x[2] for mu in (0.01, 0.4)]
    assert relative_error(*early) > 1e-2
    # The root stops short of a bound, where a projection would reach it.
    assert np.abs(early[1] - np.eye(N)).max() < 0.1
    assert relative_error(run(sj.AdaptiveSQP(0.4)).x[2], exact(i)) < 5e-6
    with pytest.raises(ValueError, match=r"mu = 1\.0"):
        sj.AdaptiveSQP(mu=1)


@pytest.mark.parametrize(
    ("method", "most"), [(ROOTED, 2.3), (sj.InexactSQP(), 4.5)], ids=["adaptive", "inexact"]
)
@pytest.mark.slow
@pytest.mark.sample("adaptive")
def test_the_kkt_check_adds_few_decompositions(method, most):
    problem, start = three_blocks(paper_instance(N))
    with counting() as tally:
        solution = jax.block_until_ready(sj.solve(problem, method=method, init=start))
        jax.effects_barrier()
    assert solution.converged and tally[0] < most * int(solution.iterations)
    # With a history, every iteration is measured.
    assert (
        solution.iterations == sj.solve(problem, method=method, init=start, history=True).iterations
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_published_games_and_braess_with_the_root():
    market = sj.solve_game(cournot_costs(), [1] * 5, method=ROOTED)
    np.testing.assert_allclose(
        market.x, [36.932511, 41.818141, 43.706578, 42.659240, 39.178952], rtol=1e-5
    )
    costs = [
        lambda x: x[0] ** 2 + 8 / 3 * x[0] * x[1] - 34 * x[0],
        lambda x: x[1] ** 2 + 5 / 4 * x[0] * x[1] - 24.25 * x[1],
    ]
    harker = sj.solve_game(costs, [1, 1], shared=[[1, 1]], limit=[15], method=ROOTED)
    np.testing.assert_allclose(harker.x, [5, 9], atol=2e-4)
    roads = sj.solve_traffic(braess(), method=ROOTED)
    np.testing.assert_allclose(roads.x, [4, 2, 2, 2, 4], atol=1e-4)
    assert market.converged and harker.converged and roads.converged


def test_the_root_gives_no_false_verdict_on_the_sweep():
    tally = sweep.sweep(range(6), [(8, 20)], ROOTED)
    assert sum(counts["false"] + counts["NaN"] for counts in tally.values()) == 0
    assert sum(counts["solved"] for counts in tally.values()) >= 26


@pytest.mark.slow
def test_the_root_certifies_through_a_front_end():
    A, inf = np.array([[1.0, 1], [1, -1]]), np.inf
    solve = functools.partial(sj.solve_qp, np.zeros((2, 2)), method=ROOTED)
    assert solve([1.0, 0], A, [-inf, -inf], [1.0, 1]).status == sj.Status.UNBOUNDED
    assert solve([1.0, 0], A[[0, 0]], [2, -inf], [inf, 1]).status == sj.Status.INFEASIBLE
    i = paper_instance(8)
    found = sj.nearest_matrix(i.Q, lower=i.lower, upper=i.upper, ceiling=i.ceiling, method=ROOTED)
    assert found.converged and relative_error(found.x, exact(i)) < 5e-6


@pytest.mark.slow
def test_the_theta_number_of_a_pentagon():
    """Lovasz (1979) found it to be the square root of 5."""
    pentagon = cones.theta(np.array([(i, (i + 1) % 5) for i in range(5)]), 5).problem
    solution = sj.solve(pentagon, method=sj.AdaptiveSQP(newton=False))
    assert solution.converged and float(solution.x[0].sum()) == pytest.approx(5**0.5, rel=1e-5)


@pytest.mark.parametrize("build", [cones.toeplitz, cones.complementarity])
@pytest.mark.slow
def test_other_cone_problems_against_cvxpy(build):
    import cvxpy

    conic = build(8)
    peer, X = conic.model(cvxpy)
    peer.solve("SCS", eps_abs=1e-10, eps_rel=1e-10)
    solution = sj.solve(conic.problem, method=ROOTED)
    assert solution.converged and relative_error(solution.x[0], X.value) < 1e-5


def test_an_operator_that_is_not_affine_is_called_only_inside_its_cone():
    Q, lowest = paper_instance(4).Q, []

    def watched(X):
        jax.debug.callback(lambda v: lowest.append(float(v)), jnp.linalg.eigvalsh(X)[0])
        return X + X @ X @ X - Q

    solution = sj.solve(
        sj.Problem(sj.Block(watched, None, sj.PSDCone(), (4, 4))),
        method=sj.AdaptiveSQP(newton=False),
    )
    jax.effects_barrier()
    X = np.asarray(solution.x[0])
    np.testing.assert_allclose(X + X @ X @ X, positive_part(Q), atol=1e-5)
    assert len(lowest) > 10 and min(lowest) > -1e-12
