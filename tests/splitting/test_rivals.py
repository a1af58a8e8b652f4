"""The other methods that the paper states, and a user's own."""

import functools

import jax
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import paper_instance, three_blocks
from benchmarks.reference import exact, relative_error

RNG = np.random.default_rng(0)
COUPLINGS = RNG.normal(size=(2, 2, 3))
TWIST = RNG.normal(size=(3, 3))
M = 0.5 * np.eye(3) + TWIST - TWIST.T


def planted(x, pressure, multiplier):
    """Two blocks on the orthant with operators that are not gradients, solved by `x`."""
    blocks = [
        sj.Block(
            lambda u, i=i: (
                M @ (u - x[i]) + u**3 - x[i] ** 3 + pressure[i] + multiplier @ COUPLINGS[i]
            ),
            COUPLINGS[i],
        )
        for i in range(2)
    ]
    return sj.Problem(blocks, COUPLINGS[0] @ x[0] + COUPLINGS[1] @ x[1])


@pytest.mark.parametrize(
    "method",
    [
        sj.ProximalADM(),
        sj.LogQuadraticADM(mu=0.3),
        sj.ExactSQP(r=2),
        sj.PartialSplitting(),
        sj.ParallelSplitting(),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_planted_answers_under_jit_and_vmap(method):
    rng = np.random.default_rng(1)
    signed, multiplier = rng.uniform(-0.5, 1.5, (4, 2, 3)), rng.normal(size=(4, 2))
    solve = jax.jit(jax.vmap(lambda *data: sj.solve(planted(*data), method=method)))
    solution = solve(signed.clip(0), (-signed).clip(0), multiplier)
    assert solution.converged.all()
    np.testing.assert_allclose(np.stack(solution.x, axis=1), signed.clip(0), atol=1e-4)
    np.testing.assert_allclose(solution.multiplier, multiplier, atol=1e-3)


@pytest.mark.parametrize("method", [sj.ExactSQP(), sj.PartialSplitting()], ids=["exact", "partial"])
def test_the_papers_three_blocks(method):
    instance = paper_instance(8)
    problem, start = three_blocks(instance)
    solution = sj.solve(problem, method=method, init=start)
    assert solution.converged
    assert relative_error(solution.x[0], exact(instance)) < 1e-5


def road(a):
    return sj.solve_traffic, (sj.Network([0, 0], [1, 1], a[0], a[1], a),), {"limits": a[0]}


def market(a):
    return sj.solve_game, ([lambda x: x @ a @ x], [2]), {"shared": a, "limit": a[0]}


# From a 2 x 2 array: a front end, its arguments, and its keywords.
CALLS = {
    "solve": lambda a: (sj.solve, (sj.Problem([sj.Block(lambda x: a @ x, a)] * 2, a[0]),), {}),
    "matrix": lambda a: (sj.nearest_matrix, (a,), {"ceiling": a, "weights": a[0]}),
    "correlation": lambda a: (sj.nearest_correlation, (a,), {}),
    "completion": lambda a: (sj.complete_matrix, (a, a > 0), {}),
    "qp": lambda a: (sj.solve_qp, (a, a[0], a, a[1]), {}),
    "game": market,
    "traffic": road,
}
METHODS = (
    sj.AdaptiveSQP,
    functools.partial(sj.AdaptiveSQP, mu=0.01),
    sj.InexactSQP,
    sj.ExactSQP,
    sj.ProximalADM,
    sj.PartialSplitting,
    sj.ParallelSplitting,
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_every_method_keeps_float32_in_every_front_end(name, method):
    """Tracing alone shows this, so the whole grid is cheap."""

    def find(a):
        function, arguments, keywords = CALLS[name](a)
        return function(*arguments, **keywords, method=method())

    solution = jax.eval_shape(find, np.ones((2, 2), np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32", "bool"}


@pytest.mark.parametrize("r, beta", [(1.01, 1.0), (0.1, 1.0), (3.0, 0.5), (1.0, 10.0)])
def test_the_multiplier_update_that_1_6c_prints_oscillates_for_ever(r, beta):
    """Take f_i = 0 and u + v = b, away from the bounds, so that a step is a matrix."""

    def rates(printed):
        def step(u, v, lam):
            new_u = (r * u + lam - beta * v) / (r + beta)
            new_v = (r * v + lam - beta * new_u) / (r + beta)
            return new_u, new_v, lam - beta * (u + v if printed else new_u + new_v)

        # The eigenvalue 1 belongs to the line of solutions. The other pair turns about that line.
        values = np.linalg.eigvals(np.array([step(*row) for row in np.eye(3)]))
        return np.abs(values[np.abs(values.imag) > 1e-3])

    assert rates(printed=True) == pytest.approx([1, 1], abs=1e-12)
    assert rates(printed=False) == pytest.approx([r / (r + beta)] * 2, abs=1e-12)


def test_a_method_says_when_it_does_not_apply():
    three, _ = three_blocks(paper_instance(3))
    with pytest.raises(
        ValueError, match="ProximalADM needs exactly two blocks, but the problem has 3"
    ):
        sj.solve(three, method=sj.ProximalADM())
    with pytest.raises(ValueError, match="NonNegative"):
        sj.nearest_matrix(np.eye(2), method=sj.LogQuadraticADM())
    with pytest.raises(ValueError, match="ParallelSplitting needs 2 to 3 blocks"):
        sj.solve(sj.Problem(three.blocks * 2, three.rhs), method=sj.ParallelSplitting())
    with pytest.raises(ValueError, match=r"gamma = 2\.5"):
        sj.PartialSplitting(gamma=2.5)
