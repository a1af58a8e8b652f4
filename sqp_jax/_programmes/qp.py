"""Convex quadratic programmes."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, symmetry_tolerance, working_dtype
from sqp_jax._core.couplings import Matrix, SparseMatrix, as_matrix
from sqp_jax._core.driver import Options
from sqp_jax._core.operators import Affine
from sqp_jax._core.problem import Point
from sqp_jax._core.sets.box import interval
from sqp_jax._core.solution import Solution
from sqp_jax._jax.batching import over_members
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.trees import largest, norm, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._linalg.dense import factorised_at_once
from sqp_jax._linalg.krylov import conjugate_gradients, pseudorandom
from sqp_jax._linalg.spectral import symmetrise
from sqp_jax._programmes.choice import allows_newton
from sqp_jax._programmes.constraints import LinearConstraint, Rows, constraint_rows, stacked
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.rows import read_bound, solve_rows
from sqp_jax._programmes.solve import cast

# A QP with at most this many entries in P and A is solved in a few milliseconds, so it is compiled
# without optimisation.
_MAX_BRIEF_ENTRIES = 5000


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
    hessian = _read_hessian(checks, P, n)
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
    brief = n * (n + m) <= _MAX_BRIEF_ENTRIES and allows_newton(settings.method)
    solution: Solution = _solve(
        data,
        start,
        settings,
        checks.passed,
        dtype=working_dtype(data),
        brief=brief,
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


def _read_hessian(checks: Checks, P: Any, n: int) -> Matrix:
    if P is None or (isinstance(P, int | float) and P == 0):
        return _identity(0, n)._with(dimensions=(n, n))
    hessian = as_matrix("P", P)
    if hessian.size != (n, n):
        raise ValueError(f"P must have shape {(n, n)}, but has shape {hessian.size}")
    hessian._check(checks, "P")
    if not is_traced(hessian):
        _check_hessian(hessian)
    return hessian


@functools.partial(compiled, plain_sums=True)
def _solve(data: Any, start: Point | None, options: Options, valid: Array, dtype: Any) -> Solution:
    hessian, q, matrix, lower, upper, further = data
    if further:
        own = [Rows(matrix, *interval(lower, upper)._ends())] * bool(matrix.size[0])
        rows = stacked(own + further, len(q), dtype)
        matrix, lower, upper = rows.matrix, rows.lower, rows.upper
    hessian, matrix = hessian.astype(dtype), matrix.astype(dtype)
    q, lower, upper, start = cast((q, lower, upper, start), dtype, jnp.generic)
    symmetric, convex = _inspect_hessian(jax.lax.stop_gradient(hessian), valid)
    if not isinstance(hessian, SparseMatrix):
        hessian = Matrix(symmetrise(hessian.values))
    free = interval(jnp.full_like(q, -jnp.inf), jnp.full_like(q, jnp.inf))
    limits, valid = interval(lower, upper), valid & symmetric & convex
    solution = solve_rows(Affine(hessian, q), free, matrix, limits, start, options, valid)
    return solution._with(_not_monotone=solution._not_monotone | (symmetric & ~convex))


# Whether the P of a QP is symmetric and semidefinite.
#
# On an indefinite P the method could stop at a saddle point, and call it a minimum.

# With its diagonal scaled to 1, P is refused if an eigenvalue is below minus this. Published QPs
# have slightly negative eigenvalues from rounded data, and must pass.
_INDEFINITE = 1e-4
# The search by conjugate gradients misses such an eigenvalue with about this probability, if it
# ends within this many steps.
_CHANCE, _MAX_STEPS = 1e-4, 1000
# Up to this order, a Cholesky factorisation of a dense P is quicker than that search.
_MAX_FACTORISED = 1000


def _check_hessian(hessian: Matrix) -> None:
    """Raise an error that names an asymmetric entry of a concrete P, or a negative 2 x 2 minor."""
    from scipy.sparse import coo_array

    values = np.asarray(hessian.values)
    if isinstance(hessian, SparseMatrix):
        where = np.minimum(np.stack([hessian.rows, hessian.columns]), hessian.size[0] - 1)
        table = coo_array((values.astype(float), tuple(where)), hessian.size).tocsr()
    else:
        table = coo_array(values.astype(float)).tocsr()
    if not table.nnz:
        return
    noise = symmetry_tolerance(values.dtype) * abs(table).max()

    def show(*places: tuple[int, int]) -> str:
        return ", ".join(f"P[{i}, {j}] = {table[i, j]}" for i, j in dict.fromkeys(places))

    skew, entries = (table - table.T).tocoo(), table.tocoo()
    for k in np.flatnonzero(abs(skew.data) > noise)[:1]:
        i, j = skew.row[k], skew.col[k]
        raise ValueError(f"P must be symmetric, with both triangles: {show((i, j), (j, i))}")
    roots = np.sqrt(np.maximum(table.diagonal(), 0) + noise)
    most = (1 + _INDEFINITE) * roots[entries.row] * roots[entries.col]
    for k in np.flatnonzero(abs(entries.data) > most)[:1]:
        i, j = entries.row[k], entries.col[k]
        minor = show((i, i), (i, j), (j, j))
        raise ValueError(f"P must be positive semidefinite, and these entries rule it out: {minor}")


def _is_definite(matrix: Array) -> Array:
    return jnp.isfinite(jax.lax.linalg.cholesky(matrix)[-1, -1])


def _inspect_hessian(hessian: Matrix, wanted: Array | bool = True) -> tuple[Array, Array]:
    """Whether P appears to be symmetric, and whether it appears to be semidefinite.

    A large or sparse P is searched by products alone. That may take long, so it is skipped unless
    it is `wanted`.
    """
    n, dtype = hessian.size[0], hessian.values.dtype
    probe, ones = pseudorandom((n,), dtype), jnp.ones(n, dtype)
    noise = symmetry_tolerance(dtype) * largest(hessian.values)
    symmetric = largest(hessian.apply(probe) - hessian.adjoint(probe)) <= n * noise

    on_diagonal = jnp.equal(*hessian.coordinates())
    diagonal = hessian.diagonal()
    scale = jax.lax.rsqrt(positive_or(jnp.maximum(jnp.abs(diagonal), noise / _INDEFINITE), 1))
    slack = _INDEFINITE + rounding.of_algorithm(dtype) * n
    if not isinstance(hessian, SparseMatrix) and n <= _MAX_FACTORISED:
        scaled = scale[:, None] * hessian.values * scale[None, :]
        return symmetric, over_members(_is_definite, factorised_at_once(n))(
            scaled + slack * jnp.eye(n, dtype=dtype)
        )

    # Gershgorin's discs settle at once many of the sparse matrices on which the search is slow.
    radii = hessian.entries(lambda a: jnp.where(on_diagonal, 0, jnp.abs(a))).apply(ones)
    dominant = jnp.all(scale**2 * (diagonal - radii) >= -slack)

    # Run conjugate gradients on the scaled P + slack I. As long as they meet only positive
    # curvature, the residual keeps all that the probe had along any eigenvector with a negative
    # eigenvalue. So a small residual means that there is almost surely no such eigenvector.
    def shifted(v: Array) -> Array:
        return scale * hessian.apply(scale * v) + slack * v

    most = jnp.where(wanted & symmetric & ~dominant, _MAX_STEPS, 0)
    search = conjugate_gradients(shifted, probe, lambda v: v, _CHANCE / norm(probe), most)
    return symmetric, search.is_definite
