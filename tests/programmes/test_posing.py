"""Named constraints, complex blocks, and the gradient at a point that has not converged."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.families import graphical
from sqp_jax._jax.jaxprs import primitive_names
from tests.helpers import symmetric

slow = pytest.mark.slow


def test_named_constraints_of_different_shapes():
    Q, Z = symmetric(0, 4), symmetric(1, 4)
    coupling = {"trace": jnp.trace, "link": lambda X: X, "corner": np.eye(1, 16, 3)}
    blocks = [
        sj.Block(lambda X: X - Q, coupling, sj.PSDCone(), (4, 4)),
        sj.Block(None, {"link": lambda Y: Y}, term=sj.L1Norm(np.full((4, 4), 0.1))),
    ]
    problem = sj.Problem(blocks, {"trace": 1.0, "link": Z, "corner": [0.1]})
    solution, X = sj.solve(problem), cp.Variable((4, 4), PSD=True)
    rows = [cp.trace(X) == 1, X[0, 3] == 0.1]
    cost = cp.sum_squares(X - Q) / 2 + 0.1 * cp.sum(cp.abs(Z - X))
    cp.Problem(cp.Minimize(cost), rows).solve(cp.SCS, eps=1e-10)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [X.value, Z - X.value], atol=1e-5)
    for multiplier in (solution.multiplier, solution.certificate.multiplier):
        shapes = {name: part.shape for name, part in multiplier.items()}
        assert shapes == {"trace": (), "link": (4, 4), "corner": (1,)}
    np.testing.assert_allclose(solution.multiplier["trace"], -rows[0].dual_value, atol=1e-4)


def consensus(targets):
    """Each agent has its own named constraint, which ties it to one hub."""
    names = [f"agent {k}" for k in range(len(targets))]
    blocks = [
        sj.Block(lambda x, q=q: x - q, {name: lambda x: x}, sj.Free(), 3)
        for name, q in zip(names, targets, strict=True)
    ]
    hub = sj.Block(
        None, dict.fromkeys(names, lambda z: -z), shape=3, term=sj.L1Norm(len(names) / 2)
    )
    return sj.Problem([*blocks, hub], dict.fromkeys(names, 0.0))


@slow
@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.InexactSQP()], ids=["default", "paper"])
@pytest.mark.sample("default")
def test_agents_with_their_own_names_and_a_warm_start(method):
    targets = np.random.default_rng(0).normal(size=(12, 3)) + np.array([[2, 0, -1]])
    solution, mean = sj.solve(consensus(targets), method=method), targets.mean(0)
    answer = np.sign(mean) * (abs(mean) - 0.5).clip(0)
    np.testing.assert_allclose(solution.x, [answer] * 13, atol=1e-4)
    np.testing.assert_allclose(solution.multiplier["agent 10"], answer - targets[10], atol=1e-4)
    assert (
        sj.solve(consensus(targets), method=method, init=solution).iterations
        < solution.iterations // 10
    )


@slow
def test_more_names_make_no_longer_programme():
    def operations(count):
        problem = consensus(np.ones((count, 3)))
        return len(primitive_names(lambda: sj.solve(problem, method=sj.InexactSQP()).status))

    # Only the reshaping of each multiplier is its own.
    assert operations(40) <= operations(10) + 4 * 30


def block(coupling, **parts):
    return sj.Block(lambda x: x, coupling, **{"shape": 2} | parts)


def started(multiplier):
    problem = sj.Problem(block({"sum": jnp.sum}), {"sum": 1.0})
    return sj.solve(problem, init=sj.Point([np.ones(2)], multiplier))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.Problem(block({"sun": jnp.sum}), {"sum": 1}), "'sun', which is not in rhs"),
        (lambda: sj.Problem(block({"sum": jnp.sum}), 1), "must be a dict if rhs is one"),
        (lambda: sj.Problem(block(jnp.sum), {"sum": 1}), "must be a dict if rhs is one"),
        (lambda: sj.Problem(block(None), {}), "at least one name"),
        (
            lambda: sj.solve(sj.Problem(block({"a": jnp.sum}), {"a": 1, "b": 2})),
            r"rhs\['b'\] is given",
        ),
        (
            lambda: sj.solve(sj.Problem(block({"a": jnp.sum}), {"a": [1, 2]})),
            r"\['a'\] gives shape \(\)",
        ),
        (
            lambda: sj.solve(sj.Problem(block({"a": jnp.sum}), {"a": np.nan})),
            r"\['a'\] must be finite",
        ),
        (lambda: sj.solve(sj.Problem(block({"a": jnp.max}), {"a": 1})), r"\['a'\] must be linear"),
        (lambda: started(np.ones(1)), "must be a dict"),
        (lambda: started({"other": 1.0}), "'other', which is not in rhs"),
        (lambda: block(None, dtype=complex), "cannot have NonNegative"),
        (lambda: block(None, dtype=int), "dtype must be float, complex or None"),
        (lambda: sj.solve(sj.Problem(sj.Block(jnp.fft.fft, shape=2))), "must return real numbers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def measurements(n, count):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(count + 1, n)) + 1j * rng.normal(size=(count + 1, n))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    state, *E = np.einsum("ki,kj->kij", vectors, vectors.conj())
    return state, np.array(E), np.einsum("kij,ji->k", E, state).real


def test_state_tomography():
    _, E, p = measurements(3, 12)
    p = p + np.random.default_rng(1).normal(0, 0.05, 12)

    def misfit(rho):
        return jnp.einsum("k,kij->ij", jnp.einsum("kij,ji->k", E, rho).real - p, E)

    with jax.numpy_dtype_promotion("standard"):
        solution = sj.solve(sj.Problem(sj.Block(misfit, jnp.trace, sj.PSDCone(), (3, 3)), 1.0))
    rho = cp.Variable((3, 3), hermitian=True)
    fitted = cp.hstack([cp.real(cp.trace(effect @ rho)) for effect in E])
    rows = [rho >> 0, cp.real(cp.trace(rho)) == 1]
    cp.Problem(cp.Minimize(cp.sum_squares(fitted - p)), rows).solve(cp.SCS, eps=1e-10)
    assert solution.converged and np.array_equal(solution.x[0], solution.x[0].conj().T)
    np.testing.assert_allclose(solution.x[0], rho.value, atol=1e-4)


@slow
@pytest.mark.parametrize("n", [4, 32])
@pytest.mark.sample("32")
def test_a_block_may_be_declared_complex(n):
    state, E, p = measurements(n, 8 * n)
    coupling = {"seen": lambda rho: jnp.einsum("kij,ji->k", E, rho).real}
    block = sj.Block(None, coupling, sj.PSDCone(), (n, n), sj.NuclearNorm(), dtype=complex)
    solution = sj.solve(sj.Problem(block, {"seen": p}))
    assert solution.converged and solution.multiplier["seen"].dtype == float
    np.testing.assert_allclose(solution.x[0], state, atol=1e-4)


@slow
@pytest.mark.parametrize("dtype", [None, float])
@pytest.mark.sample("float")
def test_a_sparse_signal_from_part_of_its_spectrum(dtype):
    rng = np.random.default_rng(0)
    F, x = np.fft.fft(np.eye(32))[rng.permutation(32)[:14]], np.zeros(32, dtype or complex)
    x[[3, 20]] = [2, -1] if dtype else [2j, 1 - 1j]
    solution = sj.solve(sj.Problem(sj.Block(None, F, term=sj.L1Norm(), dtype=dtype), F @ x))
    assert solution.converged and solution.x[0].dtype == x.dtype
    np.testing.assert_allclose(solution.x[0], x, atol=1e-4)
    # The reaction is the conjugate transpose times the multiplier, and here is the sign of x.
    reaction = (F.conj().T @ np.asarray(solution.multiplier))[[3, 20]]
    np.testing.assert_allclose(
        reaction.real if dtype else reaction, x[[3, 20]] / abs(x[[3, 20]]), atol=1e-4
    )


@slow
@pytest.mark.exhaustive
def test_a_complex_graphical_lasso():
    """Its diagonal has imaginary parts of the size of rounding, which must set no units."""
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(40, 6)) + 1j * rng.normal(size=(40, 6))
    S, alpha = Y.T @ Y.conj() / 40 + 1e-17j * np.eye(6), 0.2 * (1 - np.eye(6))
    solution = sj.solve(graphical.problem(S, alpha), max_iterations=200)
    Z = np.asarray(solution.x[1])
    force = np.linalg.inv(Z) - S
    assert solution.converged and 6 < np.count_nonzero(Z) < 36 and np.all(abs(force) < alpha + 1e-4)
    np.testing.assert_allclose(force * abs(Z), alpha * Z, atol=1e-5)


@slow
def test_a_gradient_before_convergence():
    rng = np.random.default_rng(0)
    B, A, q = rng.normal(size=(8, 6)), rng.normal(size=(2, 6)), rng.normal(size=6)
    method = sj.AdaptiveSQP(newton=False)

    def loss(q, **options):
        solution = sj.solve_qp(B.T @ B, q, A, 0.5, 0.5, method=method, max_iterations=9, **options)
        return solution.x[0], solution

    system = np.block([[B.T @ B, A.T], [A, np.zeros((2, 2))]])
    gradient = jax.jit(jax.grad(lambda q: loss(q, differentiate_unconverged=True), has_aux=True))
    slope, solution = gradient(q)
    assert solution.status == sj.Status.MAX_ITERATIONS
    np.testing.assert_allclose(slope, -np.linalg.inv(system)[0, :6], atol=solution.residual / 10)
    assert np.isnan(gradient(q * np.nan)[0]).all()
    assert np.isnan(jax.grad(loss, has_aux=True)(q)[0]).all()
