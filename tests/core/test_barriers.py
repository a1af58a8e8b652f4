"""Operators that are infinite on the boundary of their sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import sqp_jax as sj
from benchmarks.families import barriers
from tests.core.test_invariance import at

FIRST_ORDER, ROOTED = sj.AdaptiveSQP(newton=False), sj.AdaptiveSQP(mu=0.01)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("entropy", FIRST_ORDER),
        pytest.param("entropy", sj.AdaptiveSQP(), marks=pytest.mark.slow),
        pytest.param("pole", ROOTED, marks=pytest.mark.slow),
        pytest.param("two sides", FIRST_ORDER, marks=pytest.mark.slow),
    ],
)
def test_linked_entries_of_very_different_sizes(kind, method):
    for seed in range(6):
        case = barriers.generate(seed, kind, 16)
        solution = barriers.solve(case, method=method)
        assert solution.converged and barriers.error(case, solution) < 1e-5, seed


@pytest.mark.slow
def test_2500_entries_over_six_decades(branches):
    case = barriers.generate(0, "entropy", 2500)
    solution = barriers.solve(case)
    assert solution.converged and barriers.error(case, solution) < 1e-5


def entropy(costs, epsilon, x):
    return costs + epsilon * jnp.log(x)


def sums(plan):
    return jnp.concatenate([plan.sum(1), plan.sum(0)])


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), ROOTED], ids=["default", "root"])
@pytest.mark.slow
def test_entropic_transport_agrees_with_sinkhorn_in_every_entry(method):
    rng = np.random.default_rng(1)
    points, masses = rng.random((2, 50, 2)), rng.dirichlet(np.full(50, 5), 2)
    costs = np.sum((points[0, :, None] - points[1]) ** 2, -1)
    for epsilon in 0.1, 0.01:
        block = sj.Block(Partial(entropy, costs, epsilon), sums, shape=costs.shape)
        solution, plan = (
            sj.solve(sj.Problem(block, masses.ravel()), method=method),
            np.exp(-costs / epsilon),
        )
        for _ in range(3000):
            plan *= (masses[0] / plan.sum(1))[:, None]
            plan *= masses[1] / plan.sum(0)
        assert solution.converged and solution.iterations < 2000
        np.testing.assert_allclose(solution.x[0], plan, rtol=1e-3)


@pytest.mark.parametrize(
    "method", [sj.InexactSQP(), pytest.param(sj.ExactSQP(), marks=pytest.mark.slow)]
)
def test_the_papers_method_finds_the_greatest_entropy(method):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A = np.vstack([rng.normal(size=(20, 100)), np.ones(100)])
        b = A @ rng.dirichlet(np.full(100, 0.3))
        problem = sj.Problem(sj.Block(Partial(entropy, 1.0, 1.0), A), b)
        solution = sj.solve(problem, method=method, init=sj.Point((np.full(100, 0.01),)))
        assert solution.converged and solution.iterations < 200, seed
        x = np.exp(np.asarray(solution.multiplier) @ A - 1)
        np.testing.assert_allclose(A @ x, b, atol=1e-4)


@pytest.mark.parametrize(
    "method", [FIRST_ORDER, ROOTED, sj.InexactSQP()], ids=["first", "root", "paper"]
)
@pytest.mark.slow
def test_a_softmax_on_simplices(method):
    costs = np.random.default_rng(0).uniform(0, 60, (3, 40))
    block = sj.Block(Partial(entropy, costs, 1.0), None, sj.Simplex(), costs.shape)
    solution = sj.solve(sj.Problem(block), method=method)
    assert solution.converged
    # A logarithm is right to `tol` times its equation's terms, which come to twice the cost.
    np.testing.assert_allclose(
        np.log(solution.x[0]), jax.nn.log_softmax(-costs), atol=1e-6 * 2 * 60
    )


@pytest.mark.parametrize("method", [sj.ProximalADM(), sj.LogQuadraticADM(), sj.PartialSplitting()])
@pytest.mark.slow
def test_the_papers_rivals_do_not_give_up(method):
    costs = np.array([0.0, 1, 3])
    blocks = [sj.Block(Partial(entropy, costs, 1.0), np.ones((1, 3)))] * 2
    solution = sj.solve(sj.Problem(blocks, [2.0]), method=method)
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], jax.nn.softmax(-costs), rtol=1e-4)


def test_a_tiny_entry_must_be_right_too():
    A, p = np.array([[1.0, 1, 0, 0], [0, 1, 1, 1]]), np.array([1e3, 1e3, 1e-5, 2e-5])
    problem = sj.Problem(sj.Block(lambda x: jnp.log(x / p), A), A @ p)
    factors = 1, 1.001, 1e-3, 3
    found = [sj.solve(problem, **at((p * [1, 1, k, 1],), np.zeros(2))).converged for k in factors]
    assert found == [True, False, False, False]


@pytest.mark.slow
def test_an_entry_whose_answer_underflows():
    costs = np.array([0.0, 1, 1000])
    problem = sj.Problem(sj.Block(Partial(entropy, costs, 1.0), np.ones((1, 3))), [1.0])
    solution = sj.solve(problem, method=FIRST_ORDER)
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], jax.nn.softmax(-costs), rtol=1e-5, atol=1e-280)


def test_a_pole_on_a_cone_does_not_excuse_a_wrong_answer():
    """A rounding error at a pole gives the force the wrong sign, and a size that hides errors."""
    noise = 1e-13 * np.eye(2)
    inverse = sj.Block(lambda X: -jnp.linalg.inv(X - noise), lambda X: X, sj.PSDCone(), (2, 2))
    slack = sj.Block(jnp.zeros_like, lambda S: S, sj.PSDCone(), (2, 2))
    problem = sj.Problem([inverse, slack], np.eye(2))
    X = np.full((2, 2), 0.25)
    start = sj.Point((X, np.eye(2) - X), -np.eye(2))
    method = sj.AdaptiveSQP(newton=False)
    assert not sj.solve(problem, method=method, init=start, max_iterations=1).converged


@pytest.mark.slow
def test_a_log_determinant_is_right_or_not_converged():
    """The largest log det X below A and below I is at X = A."""
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    blocks = [
        sj.Block(lambda X: -jnp.linalg.inv(X), lambda X: jnp.stack([X, X]), sj.PSDCone(), (4, 4)),
        sj.Block(jnp.zeros_like, lambda S: S, sj.PSDCone(), (2, 4, 4)),
    ]
    for least in 0.1, 1e-8:
        A = (U * [0.9, 0.7, 0.4, least]) @ U.T
        solution = sj.solve(sj.Problem(blocks, np.stack([A, np.eye(4)])), max_iterations=5000)
        error = abs(np.linalg.slogdet(solution.x[0])[1] - np.linalg.slogdet(A)[1])
        assert bool(solution.converged) == (error < 1e-4) and (solution.converged or least < 0.1)
