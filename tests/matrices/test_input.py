"""Bad input to `nearest_matrix` and `nearest_correlation`."""

import numpy as np
import pytest

import sqp_jax as sj

TRIDIAGONAL = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)


def changed(matrix, value, mirror=True):
    matrix = np.array(matrix, float)
    matrix[1, 2] = value
    matrix[2, 1] = value if mirror else matrix[2, 1]
    return matrix


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": np.ones((2, 3))}, r"Q must be a square.*\(2, 3\)"),
        ({"Q": np.ones((0, 0))}, "Q must be a square"),
        ({"Q": [[1, 2], [3]]}, "Q must be a rectangular"),
        ({"Q": [["a"]]}, "Q must hold real"),
        ({"Q": 1j * np.eye(2)}, "Q must be Hermitian"),
        ({"Q": changed(TRIDIAGONAL, 0.5, mirror=False)}, r"symmetric.*Q\[1, 2\] = 0.5"),
        ({"Q": changed(1e-9 * TRIDIAGONAL, 0, mirror=False)}, "symmetric"),
        ({"Q": changed(TRIDIAGONAL, np.nan)}, r"finite: Q\[1, 2\] = nan"),
        ({"lower": np.zeros((3, 3))}, r"lower must .* \(4, 4\)"),
        (
            {"lower": changed(np.zeros((4, 4)), 2), "upper": 1},
            r"lower\[1, 2\] = 2.0 and upper = 1.0",
        ),
        ({"upper": changed(np.ones((4, 4)), np.inf, mirror=False)}, "upper must be symmetric"),
        ({"upper": np.nan}, "upper = nan"),
        ({"ceiling": changed(np.eye(4), np.inf)}, r"ceiling\[1, 2\] = inf"),
        ({"floor": 2, "ceiling": 1}, "floor must not exceed ceiling"),
        ({"weights": [1, 1, -1, 1]}, r"weights\[2\] = -1"),
        ({"weights": np.ones(3)}, "weights must have shape"),
        ({"tol": 0}, "tol = 0.0"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"criterion": "gap"}, "criterion"),
        ({"method": sj.InexactSQP}, "method must be an instance"),
        ({"init": sj.Point(np.eye(3))}, "init.x must have shape"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.nearest_matrix(**{"Q": TRIDIAGONAL, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"min_eigenvalue": 1.5}, "min_eigenvalue = 1.5"),
        ({"fixed": changed(np.eye(4), 0.5)}, r"boolean mask: fixed\[1, 2\]"),
        ({"fixed": changed(np.eye(4), 1, mirror=False)}, "fixed must be symmetric"),
        ({"fixed": changed(np.eye(4), 1), "lower": -0.5}, r"within its bounds: C\[1, 2\] = -1.0"),
    ],
)
def test_bad_correlation_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.nearest_correlation(TRIDIAGONAL, **arguments)


def test_rounding_in_symmetry_is_accepted():
    assert sj.nearest_correlation(changed(TRIDIAGONAL, -1 + 1e-15, mirror=False)).converged
