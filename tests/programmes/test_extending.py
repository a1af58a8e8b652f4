"""A user's own methods and sets, and `LinearConstraint` in a QP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj


class Impatient(sj.Method):
    """A method that stays where it is, and gives up after `patience` steps."""

    patience: int

    def init(self, problem, start):
        return start, jnp.zeros((), jnp.int32)

    def step(self, problem, state, tol, remaining):
        point, count = state[0], state[1] + 1
        return (point, count), self.report(point, jnp.ones_like(tol), count >= self.patience)

    def report(self, point, movement, failed):
        return sj.Step(point, movement, failed=failed)


class Accusing(Impatient):
    def report(self, point, movement, failed):
        return sj.Step(point, movement, failed=failed, status=sj.Status.INVALID_INPUT)


def test_a_method_reports_its_own_failure_for_each_member():
    problem = sj.Problem(sj.Block(lambda x: x - 1, np.ones((1, 2))), rhs=[1.0])
    found = jax.vmap(lambda k: sj.solve(problem, method=Impatient(k), max_iterations=5))(
        jnp.array([2, 9], jnp.int32)
    )
    assert found.status.tolist() == [sj.Status.NUMERICAL_FAILURE, sj.Status.MAX_ITERATIONS]
    assert found.iterations.tolist() == [2, 5]
    assert sj.solve(problem, method=Accusing(np.int32(1))).status == sj.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="other than CONVERGED"):
        sj.Step(None, 0.0, failed=True, status=sj.Status.CONVERGED)


class Ball(sj.ConvexSet):
    radius: float

    def project(self, x):
        return x / jnp.maximum(1, jnp.linalg.norm(x) / self.radius)


@pytest.mark.slow
def test_the_fields_of_a_set_are_data():
    def first(radius):
        block = sj.Block(lambda x: x - jnp.array([3.0, 4.0]), domain=Ball(radius), shape=2)
        return sj.solve(sj.Problem(block), tol=1e-9).x[0][0]

    np.testing.assert_allclose(jax.value_and_grad(first)(2.0), (1.2, 0.6), atol=1e-6)


def test_a_qp_takes_linear_constraints_after_its_own_rows():
    """The point nearest to (4, 1, -2) with x >= 0 and a sum of at most 2."""
    rows = sj.LinearConstraint(np.ones(3), upper=2)
    found = sj.solve_qp(np.eye(3), [-4.0, -1, 2], lower=0, constraints=rows)
    np.testing.assert_allclose(found.x, [2, 0, 0], atol=1e-5)
    np.testing.assert_allclose(found.multiplier, [0, -1, -4, 2], atol=1e-5)
    with pytest.raises(ValueError, match="constraints="):
        sj.solve_qp(np.eye(3), np.ones(3), rows)
    with pytest.raises(ValueError, match="must be a matrix in a QP"):
        sj.solve_qp(np.eye(3), np.ones(3), constraints=sj.LinearConstraint(jnp.sum, upper=2))
