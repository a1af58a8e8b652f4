"""The matrix nearest to a given one, between semidefinite and entrywise bounds: problem (6.1)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sqp_jax._base.checks import Checks, as_array, require_shape, working_dtype
from sqp_jax._core.solution import Solution
from sqp_jax._engine.options import read_options, read_start
from sqp_jax._models.matrices import arguments
from sqp_jax._models.matrices.arguments import Data
from sqp_jax._models.matrices.nearness import solve_nearness


def nearest_matrix(
    Q: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    floor: Any = 0.0,
    ceiling: Any = None,
    weights: Any = None,
    **options: Any,
) -> Solution:
    """Minimise |H o (X - Q)|_F subject to floor <= X <= ceiling and lower <= X_ij <= upper.

    The returned X is exactly symmetric, and meets `lower` and `upper` exactly. It meets `floor`
    and `ceiling` to within `tol`: no eigenvalue strays by more than tol |X|_F.

    Args:
        Q: a symmetric matrix.
        lower, upper: entrywise bounds, scalars or symmetric matrices, perhaps infinite or equal.
        floor, ceiling: bounds in the semidefinite order: a symmetric matrix, a scalar s for s I,
            or None for no bound.
        weights: a symmetric matrix H, or a vector w for H = sqrt(w w'). Zeros are allowed, and
            then X need not be unique.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is X. Its `multiplier` stacks the semidefinite multipliers of the
        floor and of the ceiling, of those that are not None, for the objective |H o (X - Q)|^2 / 2.
    """
    checks = Checks()
    Q = arguments.read_target(checks, "Q", Q)
    lower, upper = arguments.read_bounds(checks, Q.shape, lower, upper)
    floor = arguments.read_order_bound(checks, "floor", Q.shape, floor, -np.inf)
    ceiling = arguments.read_order_bound(checks, "ceiling", Q.shape, ceiling, np.inf)
    if floor is None and ceiling is None:
        floor = -np.inf
    if floor is not None and ceiling is not None and np.ndim(floor) == np.ndim(ceiling) == 0:
        checks.refuse(
            "floor must not exceed ceiling", lambda _, a, b: a > b, floor=floor, ceiling=ceiling
        )
    data = Data(Q, lower, upper, floor, ceiling, arguments.read_weights(checks, Q.shape, weights))
    return _dispatch(checks, data, options)


def nearest_correlation(
    C: Any,
    *,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eigenvalue: Any = 0.0,
    weights: Any = None,
    **options: Any,
) -> Solution:
    """Find the correlation matrix X that minimises |H o (X - C)|_F.

    The returned X is exactly symmetric, with an exact unit diagonal, and meets `fixed`, `lower`
    and `upper` exactly. Its smallest eigenvalue is at least min_eigenvalue - tol |X|_F. For a
    matrix that Cholesky's method must accept, use `repair_correlation`.

    Args:
        C: a symmetric matrix.
        fixed: a symmetric boolean mask of the entries that keep their value.
        lower, upper: bounds on the entries off the diagonal, scalars or symmetric matrices.
        min_eigenvalue: a floor for the eigenvalues, from 0 to 1.
        weights: a symmetric matrix H, or a vector w for H = sqrt(w w'). Zeros are allowed.
        **options: as for `solve`.

    The diagonal of X is 1 whatever the diagonals of `C`, `fixed`, `lower` and `upper` say.
    """
    checks = Checks()
    C = arguments.read_target(checks, "C", C)
    plain = all(argument is None for argument in (fixed, lower, upper, weights))
    lower, upper = arguments.read_bounds(checks, C.shape, lower, upper)
    least = as_array("min_eigenvalue", min_eigenvalue)
    require_shape("min_eigenvalue", least, ())
    reason = "min_eigenvalue must lie between 0 and 1"
    checks.refuse(reason, lambda _, a: ~((a >= 0) & (a <= 1)), min_eigenvalue=least)
    mask = False if fixed is None else arguments.read_fixed(checks, C, fixed, lower, upper)
    weights = arguments.read_weights(checks, C.shape, weights)
    return _dispatch(checks, Data(C, lower, upper, least, None, weights, mask, plain), options)


def _dispatch(checks: Checks, data: Data, keywords: dict[str, Any]) -> Solution:
    options, init = read_options(checks, **keywords)
    cones = len(data.cones)
    start = read_start(checks, init, data.target.shape, (cones, *data.target.shape))
    # Q sets the precision if it can: float64 bounds from NumPy should not override a float32 Q.
    typed = jnp.issubdtype(data.target.dtype, jnp.floating)
    dtype = working_dtype(np.zeros(0, data.target.dtype) if typed else data)
    return solve_nearness(data, start, options, checks.passed, dtype)
