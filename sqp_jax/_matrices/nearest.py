"""The matrix nearest to a given one, between semidefinite and entrywise bounds: problem (6.1)."""

import itertools
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from sqp_jax._core.checks import Checks, working_dtype
from sqp_jax._core.frames import in_order_of
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution
from sqp_jax._jax.sharding import sharded_by_compiler
from sqp_jax._matrices import arguments, linear
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.fixed_blocks import may_be_singular
from sqp_jax._matrices.posing import variable_scales
from sqp_jax._matrices.solving import solve_nearness
from sqp_jax._matrices.ties import may_tie
from sqp_jax._programmes.choice import is_fastest
from sqp_jax._programmes.constraints import named_constraints
from sqp_jax._programmes.options import SolveOptions, read_options

# The fewest matrices that a solve holds, in general and for a plain correlation matrix.
_COPIES, _PLAIN_COPIES = 20, 11


@sharded_by_compiler
def nearest_matrix(
    Q: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    floor: Any = 0.0,
    ceiling: Any = None,
    weights: Any = None,
    constraints: Any = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Find the symmetric matrix X nearest to Q, within semidefinite and entrywise bounds.

    It minimises the Frobenius norm of `H * (X - Q)`, where H holds the weights, such that
    `X - floor` and `ceiling - X` are positive semidefinite, and `lower <= X <= upper` by entry.

    The returned X is exactly symmetric, and meets `lower` and `upper` exactly. It meets `floor`
    and `ceiling` to within `tol`: no eigenvalue strays by more than `tol` times the norm of X.

    Args:
        Q: a symmetric or Hermitian matrix, dense or sparse.
        lower: a lower bound on the entries: a scalar or a symmetric matrix. It may be infinite.
        upper: the same from above. An entry whose bounds are equal is fixed. Off the diagonal, an
            entry of a complex matrix may be fixed, but not otherwise bounded.
        floor: a lower bound in the semidefinite order: a symmetric matrix, a scalar for that
            multiple of the identity, or None for no bound.
        ceiling: the same from above.
        weights: a symmetric matrix H, or a vector w for `H = sqrt(outer(w, w))`. Zeros are allowed,
            and then X need not be unique.
        constraints: a `LinearConstraint`, or a list of them. They hold to within `tol`.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is X. Its `multiplier` stacks the semidefinite multipliers of the
        floor and of the ceiling, if those are not None. The objective is half the squared norm.
        With `constraints` it is a tuple: that stack, then an array for each constraint.
    """
    checks = Checks()
    lower, upper, floor, ceiling, weights = in_order_of(
        Q, lower=lower, upper=upper, floor=floor, ceiling=ceiling, weights=weights
    )
    Q = arguments.read_target(checks, "Q", Q, _COPIES)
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
    data = data._with(scales=variable_scales(upper, Q))
    return _dispatch(checks, data, constraints, options)


@sharded_by_compiler
def nearest_correlation(
    C: Any,
    *,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eigenvalue: Any = 0.0,
    weights: Any = None,
    constraints: Any = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Find the correlation matrix X that minimises the Frobenius norm of `H * (X - C)`.

    The returned X is exactly symmetric, with an exact unit diagonal, and meets `fixed`, `lower`
    and `upper` exactly. Its smallest eigenvalue may be below `min_eigenvalue` by `tol` times the
    norm of X. For a matrix that Cholesky's method must accept, use `repair_correlation`.

    The diagonal of X is 1, whatever the diagonals of `C`, `fixed`, `lower` and `upper` say.

    Args:
        C: a symmetric or Hermitian matrix, dense or sparse.
        fixed: a symmetric boolean mask of the entries that keep their value.
        lower: a lower bound on the entries off the diagonal: a scalar or a symmetric matrix.
        upper: the same from above.
        min_eigenvalue: a floor for the eigenvalues, from 0 to 1.
        weights: a symmetric matrix H, or a vector w for `H = sqrt(outer(w, w))`. Zeros are allowed.
        constraints: a `LinearConstraint`, or a list of them. They hold to within `tol`.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is X, and whose `multiplier` is as for `nearest_matrix`.
    """
    checks = Checks()
    fixed, lower, upper, weights = in_order_of(
        C, fixed=fixed, lower=lower, upper=upper, weights=weights
    )
    plain = all(argument is None for argument in (fixed, lower, upper, weights))
    plain = plain and not list(named_constraints(constraints))
    C = arguments.read_target(checks, "C", C, _PLAIN_COPIES if plain else _COPIES)
    lower, upper = arguments.read_bounds(checks, C.shape, lower, upper)
    least = arguments.read_min_eigenvalue(checks, min_eigenvalue)
    mask = False if fixed is None else arguments.read_fixed(checks, C, fixed, lower, upper)
    weights = arguments.read_weights(checks, C.shape, weights)
    return _dispatch(
        checks, Data(C, lower, upper, least, None, weights, mask, plain), constraints, options
    )


def _dispatch(
    checks: Checks, data: Data, constraints: Any, keywords: Mapping[str, Any]
) -> Solution:
    options, init = read_options(checks, **keywords)
    n, hermitian = len(data.target), any(map(jnp.iscomplexobj, jax.tree.leaves(data)))
    if hermitian := hermitian or linear.holds_complex(constraints):
        arguments.refuse_complex_inequalities(checks, n, data.lower, data.upper)
    # Q sets the precision if it can: float64 bounds from NumPy should not override a float32 Q.
    typed = jnp.issubdtype(data.target.dtype, jnp.inexact)
    dtype = working_dtype(np.zeros(0, data.target.dtype) if typed else data)
    read = linear.read_constraints(checks, constraints, n, hermitian, dtype, (data, checks.passed))
    data = data._with(constraints=read, hermitian=hermitian)
    tied = is_fastest(options.method) and may_tie(read, n, hermitian, dtype)
    data = data._with(may_be_singular=may_be_singular(data), may_tie=tied)
    return solve_nearness(data, _read_start(checks, init, data), options, checks.passed, dtype)


def _read_start(checks: Checks, init: Point | Solution | None, data: Data) -> Point | None:
    """The start, with a multiplier for the cones and one for each constraint: zero if not given."""
    if init is None:
        return None
    shapes = [(len(data.cones), *data.target.shape), *(c.shape for c in data.constraints)]
    given = init.multiplier if isinstance(init.multiplier, tuple) else (init.multiplier,)
    if len(given) > len(shapes):
        raise ValueError(f"init.multiplier has {len(given)} parts, but should have {len(shapes)}")
    parts = (
        checks.array(
            "init.multiplier",
            np.zeros(shape, np.float32) if part is None else part,
            shape,
            data.hermitian,
        )
        for part, shape in itertools.zip_longest(given, shapes)
    )
    return Point(checks.array("init.x", init.x, data.target.shape, data.hermitian), tuple(parts))
