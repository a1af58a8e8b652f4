"""`three_block_problem` under the default method, which solves for one matrix."""

import dataclasses

import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import RANGES, nearest, paper_instance, three_blocks
from benchmarks.reference import exact, relative_error

N = 12


def posed(instance):
    return three_blocks(instance)[0]


def lowest(matrix):
    return np.linalg.eigvalsh(matrix)[0]


def assert_optimal(i, solution):
    """The conditions of (6.2)-(6.5), in NumPy."""
    (U, V, W), (a, b, c) = map(np.asarray, solution.x), np.asarray(solution.multiplier)
    assert solution.converged and relative_error(W, exact(i)) < 5e-6
    assert min(lowest(U), lowest(V)) > -1e-12 and np.all((i.lower <= W) & (i.upper >= W))
    np.testing.assert_allclose([U + V, U, V + W], [i.ceiling, W, i.ceiling], atol=1e-5)
    for block, force in ((U, U - i.Q - a - b), (V, V - i.ceiling + i.Q - a - c)):
        assert lowest(force) > -1e-10 and abs(np.sum(block * force)) < 1e-4
    np.testing.assert_allclose(np.clip(i.Q - b + c, i.lower, i.upper), W, atol=3e-5)


@pytest.mark.parametrize("eigenvalues", [*RANGES, (1.1, 30.0)])
def test_it_takes_the_steps_of_nearest_matrix_and_returns_every_block(eigenvalues):
    instance = paper_instance(N, eigenvalues)
    solution = sj.solve(posed(instance))
    assert_optimal(instance, solution)
    assert abs(solution.iterations - nearest(instance).iterations) <= 2


@pytest.mark.slow
def test_a_start_may_come_from_any_method():
    instance = paper_instance(N)
    problem, papers_start = three_blocks(instance)
    for method in (sj.AdaptiveSQP(), sj.AdaptiveSQP(mu=0.01)):
        again = sj.solve(problem, init=sj.solve(problem, method=method, tol=1e-8))
        assert again.iterations == 1
        assert_optimal(instance, again)
    for start in (papers_start, sj.Point(papers_start.x)):
        assert_optimal(instance, sj.solve(problem, init=start))


def test_a_conflict_is_proved_in_terms_of_the_blocks():
    i = paper_instance(N, (0.8, 0.9))
    solution = sj.solve(posed(i))
    a, b, c = np.asarray(solution.certificate.multiplier)
    assert solution.status == sj.Status.INFEASIBLE
    assert min(lowest(-a - b), lowest(-a - c)) > -1e-12
    support = np.sum(np.maximum((c - b) * i.lower, (c - b) * i.upper))
    assert np.sum(i.ceiling * (a + c)) > support + 1e-6


def test_changed_leaves_are_followed_or_refused():
    instance = paper_instance(N)
    problem = posed(instance)

    def changed(leaf, new):
        return jax.tree.map(lambda old: new if old is leaf else old, problem)

    # The objective is a sum of three distances, so moving one target moves X a third as far.
    target = problem.blocks[1].operator.centre
    moved = sj.solve(changed(target, target + 3 * instance.Q))
    wanted = exact(dataclasses.replace(instance, Q=0 * instance.Q))
    assert moved.converged and relative_error(moved.x[2], wanted) < 5e-6
    for leaf in (problem.rhs, problem.blocks[0].coupling.scale):
        assert sj.solve(changed(leaf, leaf + 1)).status == sj.Status.INVALID_INPUT


@pytest.mark.slow
def test_a_batch_with_a_bad_member(branches):
    instances = [paper_instance(N, seed=seed) for seed in range(3)]
    Q, M = (np.stack([getattr(i, name) for i in instances]) for name in ("Q", "ceiling"))
    Q[1, 0, 1] += 1

    def solve(Q, M):
        bounds = {"lower": instances[0].lower, "upper": instances[0].upper}
        return sj.solve(sj.three_block_problem(Q, ceiling=M, **bounds))

    solution = jax.jit(jax.vmap(solve))(Q, M)
    assert solution.status[1] == sj.Status.INVALID_INPUT
    for k in (0, 2):
        assert_optimal(instances[k], jax.tree.map(lambda leaf, k=k: leaf[k], solution))
