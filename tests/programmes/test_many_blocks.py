"""Blocks that differ only in their data are compiled once, and keep their order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sqp_jax as sj
from sqp_jax._jax.jaxprs import primitive_names
from tests.helpers import symmetric

slow = pytest.mark.slow


class Unstacked(sj.InexactSQP):
    """A user's subclass sees the blocks as they were given."""


def agents(count, scale=1.0):
    """Each has a quadratic cost, and they share a total. Also the answer, by linear algebra."""
    rng = np.random.default_rng(0)
    B, q = rng.normal(size=(count, 5, 3)), rng.normal(size=(count, 3))
    blocks = [
        sj.Block(lambda x, B=B, q=q: (B @ x) @ B - scale * q, lambda x: x, sj.Free(), 3)
        for B, q in zip(B, q, strict=True)
    ]
    P, A = scipy.linalg.block_diag(*(B.mT @ B)), np.tile(np.eye(3), count)
    system = np.block([[P, -A.T], [A, np.zeros((3, 3))]])

    def answer(scale):
        return np.linalg.solve(system, np.append(scale * q, np.ones(3)))[:-3].reshape(count, 3)

    return sj.Problem(blocks, np.ones(3)), answer


def test_many_agents(form):
    problem, answer = agents(40)
    solution = sj.solve(problem, method=form)
    assert solution.converged and len(solution.certificate.x) == 40
    np.testing.assert_allclose(solution.x, answer(1), atol=1e-4)
    assert "(40 blocks)" in repr(solution)


@pytest.mark.parametrize(
    "method", [sj.InexactSQP(), pytest.param(sj.AdaptiveSQP(newton=False), marks=slow)]
)
def test_the_programme_does_not_grow_with_the_blocks(method):
    def operations(count):
        problem = agents(count)[0]
        return len(primitive_names(lambda: sj.solve(problem, method=method).status))

    assert operations(60) <= operations(6) + 10


@slow
def test_a_gradient_reaches_every_member(branches):
    def first(scale):
        return sj.solve(agents(6, scale)[0], method=sj.AdaptiveSQP(newton=False)).x[4][0]

    answer = agents(6)[1]
    slopes = jax.jit(jax.vmap(jax.grad(first)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, (answer(1) - answer(0))[4, 0], rtol=1e-4)


def mixed(pattern, order=3):
    """Blocks of the kinds that the letters name, each with its own data."""
    rng, blocks = np.random.default_rng(0), []
    for k, letter in enumerate(pattern):
        shape = (order, order) if letter == "c" else (4,)
        q, A = (
            symmetric(k, order) if letter == "c" else rng.normal(size=4),
            rng.normal(size=(2, np.prod(shape))),
        )
        parts = {
            "b": {"domain": sj.Box(-rng.random(4), rng.random())},
            "s": {"domain": sj.Simplex(1 + rng.random())},
            "t": {"term": sj.L1Norm(rng.random())},
            "c": {"domain": sj.PSDCone()},
        }[letter]
        A = scipy.sparse.csr_array(A * (rng.random(A.shape) < 0.7)) if letter == "t" else A / order
        blocks.append(sj.Block(lambda x, q=q: x - q, A, shape=shape, **parts))
    return sj.Problem(blocks, np.ones(2))


@pytest.mark.parametrize(
    ("pattern", "order"),
    [
        pytest.param("btbtbts", 3, marks=slow),
        pytest.param("sssccc", 3, marks=[slow, pytest.mark.exhaustive]),
        pytest.param("ccc", 32, marks=[slow, pytest.mark.exhaustive]),
    ],
)
def test_the_papers_method_takes_the_same_steps_on_stacks(pattern, order):
    problem, r = mixed(pattern, order), tuple(10.0 + k for k in range(len(pattern)))
    ours, plain = (
        sj.solve(problem, method=m(r=r), max_iterations=5) for m in (sj.InexactSQP, Unstacked)
    )
    # With kept eigenbases, each may err by a hundredth of a step, and not alike.
    for a, b in zip(
        *(jax.tree.leaves((s.x, s.multiplier, s.average)) for s in (ours, plain)), strict=True
    ):
        np.testing.assert_allclose(a, b, atol=1e-12 if order < 32 else 1e-2)


@slow
@pytest.mark.parametrize("pattern", ["bsbsbsb", "tctcbtc"])
@pytest.mark.sample("tctc")
def test_the_default_stacks_like_blocks_in_any_order(pattern):
    problem = mixed(pattern)
    solution = sj.solve(problem)
    assert solution.converged
    y, total = np.asarray(solution.multiplier), 0
    for block, x in zip(problem.blocks, solution.x, strict=True):
        A = np.asarray(block.coupling._table())
        moved = x - block.operator(x) + (y @ A).reshape(x.shape)
        wanted = block.term.prox(moved, 1.0) if block.term else block.domain.project(moved)
        np.testing.assert_allclose(x, wanted, atol=1e-4)
        total += A @ np.ravel(x)
    np.testing.assert_allclose(total, 1, atol=1e-4)


@slow
@pytest.mark.exhaustive
def test_like_blocks_may_call_the_host():
    def on_host(x):
        return jax.pure_callback(np.arcsinh, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    problem = sj.Problem([sj.Block(on_host, lambda x: x, shape=2)] * 4, jnp.full(2, 4.0))
    np.testing.assert_allclose(sj.solve(problem, method=sj.InexactSQP()).x, 1, atol=1e-4)


def test_an_error_names_the_users_own_block():
    blocks = list(agents(5)[0].blocks)
    blocks[3] = sj.Block(abs, lambda x: x + 1, shape=3)
    with pytest.raises(ValueError, match=r"blocks\[3\].coupling must be linear"):
        sj.solve(sj.Problem(blocks, np.ones(3)))


def test_direct_admm_diverges_where_the_papers_method_converges():
    """The example of Chen, He, Ye and Yuan (2016). Its only solution is 0."""
    A, x, y = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]]), np.ones(3), np.ones(3)
    blocks = [sj.Block(None, A[:, [i]], sj.Free()) for i in range(3)]
    start = sj.Point(tuple(x[:, None].copy()), y.copy())
    for _ in range(500):
        for i in range(3):
            x[i] += A[:, i] @ (y - A @ x) / (A[:, i] @ A[:, i])
        y -= A @ x
    assert abs(x).max() > 1e4
    solution = sj.solve(
        sj.Problem(blocks), method=sj.InexactSQP(), init=start, max_iterations=50_000
    )
    assert solution.converged and np.abs(solution.x).max() < 1e-6
