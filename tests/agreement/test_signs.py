"""The table of the multipliers' signs in docs/statuses.md, on problems solved by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj

pytestmark = pytest.mark.slow


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_solve_and_solve_qp_have_opposite_signs():
    """Minimise (x - 3)^2 / 2 with x = 1."""
    close(sj.solve(sj.Problem(sj.Block(lambda x: x - 3, np.ones((1, 1))), [1.0])).multiplier, [-2])
    close(sj.solve_qp(np.eye(1), [-3.0], np.eye(1), 1, 1).multiplier, [2])


def test_the_floor_the_ceiling_and_a_linear_constraint():
    rows = sj.LinearConstraint(lambda X: X[2, 2], upper=0.5)
    found = sj.nearest_matrix(np.diag([-2.0, 4, 0.75]), ceiling=1, constraints=rows)
    (floor, ceiling), y = found.multiplier
    close(jnp.stack([floor, ceiling]), [np.diag([2, 0, 0]), np.diag([0, 3, 0])])
    close(y, 0.25)


def test_a_completion_gives_its_inverse():
    found = sj.complete_matrix(
        np.eye(3) + 0.5 * (np.eye(3) == 0), np.fliplr(np.diag([1, 0, 1])) == 0
    )
    close(found.multiplier @ found.x, np.eye(3))


def test_a_row_of_loadings_that_would_be_longer_has_a_positive_multiplier():
    C = np.array([[1, 0.9, 0.9], [0.9, 1, 0.5], [0.9, 0.5, 1]])
    found = sj.factor_correlation(C, 1)
    assert isinstance(found, sj.Fit) and found.multiplier[0] > 0
    close(found.multiplier[1:], 0)
