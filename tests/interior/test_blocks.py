"""Newton's method on the cones of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import sqp_jax as sj
from benchmarks.families import control, semidefinite
from sqp_jax._core.checks import Checks
from sqp_jax._core.prepare import prepare
from sqp_jax._interior.conic.form import Conic
from sqp_jax._programmes.choice import choose_form


def test_a_lightly_damped_lyapunov_inequality():
    for seed in range(4):
        case = control.generate(seed, "Lyapunov, blocks", 8)
        solution, d = control.solve(case), case.units
        assert solution.converged and solution.iterations <= 20
        tame = case.A * d[:, None] / d
        expected = scipy.linalg.solve_continuous_lyapunov(tame.T, -np.eye(8))
        np.testing.assert_allclose(
            np.asarray(solution.x[0]) / np.outer(d, d), expected, atol=1e-5 * case.value
        )


def mixed(seed, shift=0.0):
    """Every kind of set, with operators that are not gradients, and the planted blocks."""
    rng = np.random.default_rng(seed)
    V = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    box = sj.Box([0, -np.inf, 2, -1.0], [1, 3, 2, np.inf])
    # Each set, its answer, and the force with which it holds that.
    planted = [
        (sj.PSDCone(), V * [1, 2, 0] @ V.T, V * [0, 0, 1] @ V.T),
        (
            sj.SecondOrderCone(),
            np.array([[5, 3, 4], [2, 1, 0.0]]),
            np.outer([1, 0], [1, -0.6, -0.8]),
        ),
        (box, np.array([1, 0.5, 2, -1]), np.array([-1, 0, 3, 2.0])),
        (sj.Simplex(), np.array([0.25, 0.75, 0]), np.array([1, 1, 2.0])),
        (sj.Free(), np.array([-2.0]), np.zeros(1)),
        (sj.NonNegative(), np.array([0, 1.5]), np.array([1, 0.0])),
        (sj.PSDCone(), np.diag([1, 0.0]), np.diag([0, 2.0])),
    ]
    y, blocks, rhs = rng.normal(size=5), [], 0
    for k, (domain, x, pressure) in enumerate(planted):
        A, S = rng.normal(size=(5, x.size)), rng.normal(size=(x.size, x.size))
        M = np.eye(x.size) + S - S.T
        q = (pressure.ravel() + A.T @ y + shift).reshape(x.shape)

        def sloped(v, M=M, q=q, x=x):
            return (M @ (v - x).ravel()).reshape(x.shape) + q

        # The last two operators are constant, so their blocks are eliminated.
        blocks.append(sj.Block(sloped if k < 5 else lambda v, q=q: q, A, domain, x.shape))
        rhs += A @ x.ravel()
    return sj.Problem(blocks, rhs), [x for _, x, _ in planted], y


@pytest.mark.slow
def test_every_kind_of_set_with_operators_that_are_not_gradients(branches):
    for seed in range(4):
        problem, expected, y = mixed(seed)
        solution = sj.solve(problem)
        assert solution.converged and solution.iterations <= 20
        for found, x in zip((*solution.x, solution.multiplier), (*expected, y), strict=True):
            np.testing.assert_allclose(found, x, atol=1e-4)
        assert solution.x[2][np.array([0, 2, 3])].tolist() == [1, 2, -1]
        assert solution.x[3][2] == 0 == solution.x[5][0]
        assert np.linalg.matrix_rank(solution.x[0]) == 2


@pytest.mark.slow
def test_the_derivative_through_every_kind_of_set():
    def answer(shift):
        solution = sj.solve(mixed(0, shift)[0], tol=1e-10)
        return jnp.concatenate([part.ravel() for part in (*solution.x, solution.multiplier)])

    both = jax.jit(lambda shift: jax.jvp(answer, (shift,), (1.0,)))
    expected = (both(1e-3)[0] - both(-1e-3)[0]) / 2e-3
    np.testing.assert_allclose(both(0.0)[1], expected, atol=1e-4)


@pytest.mark.slow
def test_a_barrier_is_called_only_inside_its_cone():
    """The largest log det X below A is at X = A, which the first-order form does not reach."""
    blocks = [
        sj.Block(lambda X: -jnp.linalg.inv(X), lambda X: X, sj.PSDCone(), (4, 4)),
        sj.Block(None, lambda S: S, sj.PSDCone(), (4, 4)),
    ]
    for seed in range(3):
        U = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
        A = U * [0.9, 0.7, 0.4, 1e-5] @ U.T
        solution = sj.solve(sj.Problem(blocks, A))
        assert solution.converged and solution.iterations <= 50
        assert np.linalg.slogdet(solution.x[0])[1] == pytest.approx(
            np.linalg.slogdet(A)[1], abs=1e-5
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_where_newton_gets_stuck_the_first_order_form_goes_on():
    """The operator is a sign, which has no slope that Newton's method could follow."""
    operator = lambda x: jnp.clip(1e9 * (x - jnp.array([2, 1, 0.5])), -1, 1)  # noqa: E731
    solution = sj.solve(sj.Problem(sj.Block(operator, None, sj.SecondOrderCone(), 3)))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], [2, 1, 0.5], atol=1e-5)


@pytest.mark.slow
def test_verdicts_through_solve():
    for kind in semidefinite.KINDS:
        for seed in range(3 * (kind != "stack")):
            case = semidefinite.generate(seed, kind, (8, 8))
            solution = semidefinite.solve(case)
            assert solution.status == case.status and solution.iterations <= 40
            assert not solution.converged or semidefinite.error(case, solution) < 1e-5


@pytest.mark.parametrize(
    ("order", "operator", "domain", "takes_newton", "tries_first"),
    [
        (20, jnp.ones_like, sj.PSDCone(), True, False),
        (150, jnp.ones_like, sj.PSDCone(), True, True),
        (500, jnp.ones_like, sj.PSDCone(), False, False),
        (20, lambda X: X, sj.PSDCone(), True, False),
        (150, lambda X: X, sj.PSDCone(), False, False),
        (3, jnp.ones_like, sj.ExponentialCone(), False, False),
    ],
)
def test_the_choice_goes_by_the_cost_of_a_step(order, operator, domain, takes_newton, tries_first):
    problem = sj.Problem(sj.Block(operator, jnp.diagonal, domain, (order, order)), 1.0)
    form = choose_form(sj.AdaptiveSQP(), prepare(problem, None, Checks()).problem)
    assert isinstance(getattr(form, "newton", None), Conic) == takes_newton
    assert bool(getattr(form, "budget", 0)) == tries_first
