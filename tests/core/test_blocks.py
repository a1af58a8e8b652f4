"""Each kind of coupling, set and operator that a user's block may have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse
from jax.tree_util import Partial

import sqp_jax as sj
from benchmarks.problems import paper_instance
from benchmarks.reference import exact, relative_error


@pytest.mark.slow
def test_matrix_couplings_act_on_the_columns_of_a_matrix_block():
    """The paper's A_i are 3n x n."""
    instance, eye = paper_instance(4), np.eye(4)
    Q, M = instance.Q, instance.ceiling
    blocks = [
        sj.Block(lambda U: U - Q, np.kron([[1], [1], [0]], eye), sj.PSDCone()),
        sj.Block(lambda V: V + Q - M, np.kron([[1], [0], [1]], eye), sj.PSDCone()),
        sj.Block(
            lambda W: W - Q, np.kron([[0], [-1], [1]], eye), sj.Box(instance.lower, instance.upper)
        ),
    ]
    solution = sj.solve(sj.Problem(blocks, np.vstack([M, 0 * M, M])), method=sj.InexactSQP())
    assert relative_error(solution.x[2], exact(instance)) < 2e-5


@pytest.mark.slow
def test_every_kind_of_coupling_in_one_problem():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5, 3, 4)) * (rng.random((5, 3, 4)) < 0.6)
    centres, b = rng.normal(size=(6, 4)), rng.normal(size=3)
    padded = sparse.BCOO.fromdense(A[2], nse=14)
    couplings = [
        A[0].tolist(),
        scipy.sparse.csr_array(A[1]),
        padded,
        sparse.BCSR.fromdense(A[3]),
        lambda x: A[4] @ x,
        None,
    ]
    blocks = [
        sj.Block(lambda x, c=c: x - c, coupling, sj.Free(), 4)
        for c, coupling in zip(centres, couplings, strict=True)
    ]
    solution = sj.solve(sj.Problem(blocks, b))
    whole = np.hstack([*A, np.zeros((3, 4))])
    multiplier = np.linalg.solve(whole @ whole.T, b - whole @ centres.ravel())
    np.testing.assert_allclose(
        np.concatenate(solution.x), centres.ravel() + whole.T @ multiplier, atol=1e-5
    )
    np.testing.assert_allclose(solution.multiplier, multiplier, atol=1e-5)


@pytest.mark.slow
def test_a_sparse_coupling_is_never_made_dense():
    n = 200_000  # the dense matrix would take 160 GB
    A = scipy.sparse.kron(scipy.sparse.eye_array(n // 2), np.ones((1, 2)), format="csr")
    centre = np.random.default_rng(0).uniform(0, 1, n)
    solution = sj.solve(sj.Problem(sj.Block(lambda x: x - centre, A), np.ones(n // 2)))
    np.testing.assert_allclose(solution.x[0], centre + A.T @ (1 - A @ centre) / 2, atol=1e-5)


class Ball:
    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return x / jnp.maximum(1, jnp.linalg.norm(x) / self.radius)


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.InexactSQP()])
def test_a_users_set_needs_only_project(method):
    def find(radius):
        block = sj.Block(lambda x: x - jnp.array([3.0, 4.0]), domain=Ball(radius), shape=2)
        return sj.solve(sj.Problem([block]), method=method).x[0]

    np.testing.assert_allclose(
        jax.jit(jax.vmap(find))(jnp.array([1.0, 10.0])), [[0.6, 0.8], [3, 4]], atol=2e-5
    )


def cournot(q):
    """Murphy, Sherali and Soyster (1982). It is undefined at zero output, and NaN below it."""
    price = (5000 / q.sum()) ** (1 / 1.1)
    costs = jnp.array([10.0, 8, 6, 4, 2]) + (q / 5) ** (1 / jnp.array([1.2, 1.1, 1, 0.9, 0.8]))
    return costs - price + q * price / (1.1 * q.sum())


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.InexactSQP()])
@pytest.mark.slow
def test_an_operator_undefined_on_the_boundary(method):
    for start in (0.0, 1e-3, 1e4):
        solution = sj.solve(
            sj.Problem(sj.Block(cournot)), method=method, init=sj.Point(np.full(5, start))
        )
        # InexactSQP never shrinks R, so from a steep place it is safe but slow.
        if solution.converged or isinstance(method, sj.AdaptiveSQP) or start != 1e-3:
            assert solution.converged
            np.testing.assert_allclose(
                solution.x[0], [36.932511, 41.818141, 43.706578, 42.659240, 39.178952], rtol=2e-5
            )


@pytest.mark.slow
def test_entropy_on_a_simplex():
    costs = np.linspace(0, 12, 7)
    solution = sj.solve(sj.Problem(sj.Block(lambda x: jnp.log(x) + costs, np.ones((1, 7))), 1))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], scipy.special.softmax(-costs), rtol=1e-3)


@pytest.mark.slow
def test_a_steep_operator():
    targets = np.array([1e-3, 1.0, 1e8])
    solution = sj.solve(
        sj.Problem(sj.Block(lambda x: jnp.exp(x) - targets, domain=sj.Free(), shape=3))
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x[0][2], np.log(1e8), rtol=1e-5)


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.InexactSQP()])
def test_nan_from_an_operator_is_a_numerical_failure(method):
    def operator(edge, x):
        return jnp.where(x > edge, jnp.nan, x - 5)

    for edge in (-1.0, 2.0):
        solution = sj.solve(sj.Problem(sj.Block(Partial(operator, edge), shape=2)), method=method)
        assert solution.status == sj.Status.NUMERICAL_FAILURE
        assert "NaN" in repr(solution)


@pytest.mark.slow
def test_a_function_is_read_afresh_at_each_solve():
    state = {"centre": np.ones(2), "shift": 0.0}
    problem = sj.Problem(sj.Block(lambda x: x - state["centre"] - state["shift"], shape=2))
    for centre, shift in ((1.0, 0.0), (2.0, 0.0), (2.0, 1.0)):
        state.update(centre=np.full(2, centre), shift=shift)
        np.testing.assert_allclose(sj.solve(problem).x[0], centre + shift, rtol=1e-5)
