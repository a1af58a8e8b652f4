"""Convex quadratic programmes."""

import functools
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, working_dtype
from sqp_jax._core.couplings import SparseMatrix, as_matrix
from sqp_jax._core.driver import Options
from sqp_jax._core.operators import Affine
from sqp_jax._core.problem import Point
from sqp_jax._core.sets.box import interval
from sqp_jax._core.solution import Solution
from sqp_jax._jax.compiling import compiled
from sqp_jax._programmes.choice import is_brief_programme
from sqp_jax._programmes.constraints import LinearConstraint, Rows, constraint_rows, stacked
from sqp_jax._programmes.hessian import inspected, read_hessian
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.rows import read_bound, solve_rows
from sqp_jax._programmes.solve import cast


def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    constraints: Any = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Minimise `x @ P @ x / 2 + q @ x` subject to `lower <= A @ x <= upper`.

    Args:
        P: a symmetric positive semidefinite matrix, dense or sparse, with both triangles. It may
            be singular, and None or 0 gives a linear programme.
        q: a vector.
        A: a dense or sparse matrix. If it is None, any bounds apply to x itself.
        lower: a scalar or a vector. None, or a magnitude of 1e20 or more, is no bound.
        upper: the same. A row whose bounds are equal is an equation.
        constraints: a `LinearConstraint`, or a list of them. Their rows follow those of A.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is the minimiser. Its `multiplier` y has `P @ x + q + A.T @ y = 0`.
        It is positive where a row is at `upper`, and negative where it is at `lower`.
    """
    checks = Checks()
    settings, init = read_options(checks, **options)
    q = as_array("q", q)
    if np.ndim(q) != 1 or len(q) == 0:
        raise ValueError(f"q must be a vector, not empty, but has shape {np.shape(q)}")
    checks.finite("q", q)
    n = len(q)
    hessian = read_hessian(checks, P, n)
    if isinstance(A, LinearConstraint):
        raise ValueError("A must be a matrix; give a LinearConstraint as constraints=")
    bounded = lower is not None or upper is not None
    matrix = _identity(n if bounded else 0, n) if A is None else as_matrix("A", A)
    m = matrix.size[0]
    if matrix.size[1] != n:
        raise ValueError(
            f"A must have {n} columns, as q has {n} entries, but has shape {matrix.size}"
        )
    matrix._check(checks, "A")
    ends = read_bound("lower", lower, m, -np.inf), read_bound("upper", upper, m, np.inf)
    checks.bounds(*ends)
    # A side that is absent stays None, which tells the method that no row is an equality.
    lower, upper = (None if lower is None else ends[0]), (None if upper is None else ends[1])
    further = [
        _with_infinities(rows) for rows in constraint_rows(checks, constraints, n, "in a QP")
    ]
    m += sum(rows.matrix.size[0] for rows in further)
    start = read_start(checks, init, (n,), (m,))
    data = (hessian, q, matrix, lower, upper, further)
    solution: Solution = _solve(
        data,
        start,
        settings,
        checks.passed,
        dtype=working_dtype(data),
        brief=is_brief_programme(settings.method, n, m),
        order=n + min(m, n),
    )
    return solution


def _with_infinities(rows: Rows) -> Rows:
    lower, upper = (
        read_bound("a bound", v, rows.matrix.size[0], np.nan) for v in (rows.lower, rows.upper)
    )
    return Rows(rows.matrix, lower, upper)


def _identity(m: int, n: int) -> SparseMatrix:
    index = np.arange(m, dtype=np.int32)
    return SparseMatrix(np.ones(m, np.int8), index, index, (m, n), short_rows=m)


@functools.partial(compiled, plain_sums=True)
def _solve(data: Any, start: Point | None, options: Options, valid: Array, dtype: Any) -> Solution:
    hessian, q, matrix, lower, upper, further = data
    if further:
        own = [Rows(matrix, *interval(lower, upper)._ends())] * bool(matrix.size[0])
        rows = stacked(own + further, len(q), dtype)
        matrix, lower, upper = rows.matrix, rows.lower, rows.upper
    matrix = matrix.astype(dtype)
    q, lower, upper, start = cast((q, lower, upper, start), dtype, jnp.generic)
    hessian, symmetric, convex = inspected(hessian.astype(dtype), valid)
    free = interval(jnp.full_like(q, -jnp.inf), jnp.full_like(q, jnp.inf))
    limits, valid = interval(lower, upper), valid & symmetric & convex
    solution = solve_rows(Affine(hessian, q), free, matrix, limits, start, options, valid)
    return solution._with(_not_monotone=solution._not_monotone | (symmetric & ~convex))
