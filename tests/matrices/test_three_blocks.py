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
@pytest.mark.exhaustive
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


def changed(problem, leaf, new):
    return jax.tree.map(lambda old: new if old is leaf else old, problem)


def test_a_changed_target_is_followed():
    instance = paper_instance(N)
    problem = posed(instance)
    # The objective is a sum of three distances, so moving one target moves X a third as far.
    target = problem.blocks[1].operator.centre
    moved = sj.solve(changed(problem, target, target + 3 * instance.Q))
    wanted = exact(dataclasses.replace(instance, Q=0 * instance.Q))
    assert moved.converged and relative_error(moved.x[2], wanted) < 5e-6


def shifted(instance, floor):
    """U - W = -floor I and V + W = M, so that floor I <= W <= M."""
    problem, shift = posed(instance), floor * np.eye(N)
    return changed(problem, problem.rhs, problem.rhs - np.stack([shift, shift, 0 * shift]))


def shifted_answer(instance, floor):
    Q = instance.Q + floor / 3 * np.eye(N)
    return exact(dataclasses.replace(instance, Q=Q, floor=floor))


@pytest.mark.slow
def test_changed_equations_are_solved_as_they_stand():
    instance = paper_instance(N)
    solution = sj.solve(shifted(instance, 0.8))
    assert solution.converged
    assert relative_error(solution.x[2], shifted_answer(instance, 0.8)) < 5e-6
    assert relative_error(solution.x[2], exact(instance)) > 1e-3


@pytest.mark.slow
def test_a_traced_problem_may_or_may_not_have_been_changed():
    instance, floors = paper_instance(N), (0.0, 0.8)
    problems = jax.tree.map(lambda *a: np.stack(a), *(shifted(instance, f) for f in floors))
    solutions = jax.jit(jax.vmap(lambda problem: sj.solve(problem, history=True)))(problems)
    assert solutions.converged.all()
    for k, floor in enumerate(floors):
        assert relative_error(solutions.x[2][k], shifted_answer(instance, floor)) < 5e-6
    assert solutions.iterations[0] == sj.solve(posed(instance), history=True).iterations


@pytest.mark.slow
@pytest.mark.parametrize("part", ["weight", "coupling"])
def test_other_changes_give_the_answer_of_the_same_blocks(part):
    problem = posed(paper_instance(N))
    leaf = {
        "weight": problem.blocks[0].operator.weight,
        "coupling": problem.blocks[1].coupling.scale,
    }
    edited = changed(problem, leaf[part], 2 * leaf[part])
    solution, wanted = sj.solve(edited), sj.solve(sj.Problem(edited.blocks, edited.rhs))
    assert solution.converged
    np.testing.assert_allclose(solution.x, wanted.x, atol=1e-9)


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
