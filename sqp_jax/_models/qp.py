"""Convex quadratic programmes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import (
    Checks,
    as_array,
    is_traced,
    require_shape,
    symmetry_tolerance,
    working_dtype,
)
from sqp_jax._base.patterns import pattern
from sqp_jax._base.spectral import symmetrise
from sqp_jax._base.trees import largest, norm, positive_or
from sqp_jax._core.couplings import Matrix, SparseMatrix, as_matrix
from sqp_jax._core.operators import Affine
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution
from sqp_jax._engine.options import Options, read_options, read_start
from sqp_jax._engine.solve import cast
from sqp_jax._models.rows import read_bound, solve_rows
from sqp_jax._sets.box import interval

# With its diagonal scaled to 1, P is plainly indefinite if an eigenvalue is below -_INDEFINITE.
_INDEFINITE = 1e-4
_LANCZOS_STEPS = 40


def solve_qp(
    P: Any, q: Any, A: Any = None, lower: Any = None, upper: Any = None, **options: Any
) -> Solution:
    """Minimise x'Px / 2 + q'x subject to lower <= A x <= upper.

    Args:
        P: a symmetric positive semidefinite matrix, dense or sparse, with both triangles. It may
            be singular, and None or 0 gives a linear programme.
        q: a vector.
        A: a dense or sparse matrix. If it is None, any bounds apply to x itself.
        lower, upper: scalars or vectors. They may be equal; None, and 1e20 or more, is infinite.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is the minimiser. Its `multiplier` y has P x + q + A'y = 0, with
        y_i > 0 where row i is at `upper`, and y_i < 0 where it is at `lower`.
    """
    checks = Checks()
    settings, init = read_options(checks, **options)
    q = as_array("q", q)
    if np.ndim(q) != 1 or len(q) == 0:
        raise ValueError(f"q must be a vector, not empty, but has shape {np.shape(q)}")
    checks.finite("q", q)
    n = len(q)
    hessian = _read_hessian(checks, P, n)
    bounded = lower is not None or upper is not None
    matrix = _identity(n if bounded else 0, n) if A is None else as_matrix("A", A)
    m = matrix.size[0]
    if matrix.size[1] != n:
        raise ValueError(
            f"A must have {n} columns, as q has {n} entries, but has shape {matrix.size}"
        )
    matrix._check(checks, "A")
    lower, upper = read_bound("lower", lower, m, -np.inf), read_bound("upper", upper, m, np.inf)
    checks.bounds(lower, upper)
    start = read_start(checks, init, (n,), (m,))
    data = (hessian, q, matrix, lower, upper)
    solution: Solution = _solve(data, start, settings, checks.passed, working_dtype(data))
    return solution


def _identity(m: int, n: int) -> SparseMatrix:
    index = np.arange(m, dtype=np.int32)
    return SparseMatrix(np.ones(m, np.int8), index, index, (m, n))


def _read_hessian(checks: Checks, P: Any, n: int) -> Matrix:
    if P is None or (isinstance(P, int | float) and P == 0):
        return _identity(0, n)._with(dimensions=(n, n))
    hessian = as_matrix("P", P)
    require_shape("P", np.broadcast_to(0, hessian.size), (n, n))
    hessian._check(checks, "P")
    if not is_traced(hessian):
        _check_entries(hessian)
    return hessian


def _check_entries(hessian: Matrix) -> None:
    """Name an entry of a concrete P that is asymmetric, or that makes a minor negative."""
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

    def refuse(reason: str, entries: Any, broken: np.ndarray, others: Any) -> None:
        for k in np.flatnonzero(broken)[:1]:
            i, j = entries.row[k], entries.col[k]
            shown = ", ".join(
                f"P[{a}, {b}] = {table[a, b]}" for a, b in dict.fromkeys(others(i, j))
            )
            raise ValueError(f"P must be {reason}: {shown}")

    skew, entries = (table - table.T).tocoo(), table.tocoo()
    refuse(
        "symmetric, with both triangles",
        skew,
        abs(skew.data) > noise,
        lambda i, j: [(i, j), (j, i)],
    )
    roots = np.sqrt(np.maximum(table.diagonal(), 0) + noise)
    broken = abs(entries.data) > (1 + _INDEFINITE) * roots[entries.row] * roots[entries.col]
    reason = "positive semidefinite, and these entries rule that out"
    refuse(reason, entries, broken, lambda i, j: [(i, i), (i, j), (j, j)])


@functools.partial(jax.jit, static_argnames="dtype")
def _solve(data: Any, start: Point | None, options: Options, valid: Array, dtype: Any) -> Solution:
    hessian, q, matrix, lower, upper = data
    hessian, matrix = (m._with(values=jnp.asarray(m.values, dtype)) for m in (hessian, matrix))
    q, lower, upper, start = cast((q, lower, upper, start), dtype, jnp.generic)
    symmetric, convex = _inspect(jax.lax.stop_gradient(hessian))
    if not isinstance(hessian, SparseMatrix):
        hessian = Matrix(symmetrise(hessian.values))
    free = interval(jnp.full_like(q, -jnp.inf), jnp.full_like(q, jnp.inf))
    solution = solve_rows(
        Affine(hessian, q),
        free,
        matrix,
        interval(lower, upper),
        start,
        options,
        valid & symmetric & convex,
    )
    return solution._with(_not_monotone=solution._not_monotone | ~convex)


def _inspect(hessian: Matrix) -> tuple[Array, Array]:
    """Whether P looks symmetric, and semidefinite, to a few products.

    On an indefinite P the method could stop at a saddle point, and call it a minimum.
    """
    n, dtype = hessian.size[0], hessian.values.dtype
    rows, columns = hessian.coordinates()
    diagonal = hessian._with(values=jnp.where(rows == columns, hessian.values, 0)).apply(
        jnp.ones(n, dtype)
    )
    noise = symmetry_tolerance(dtype) * largest(hessian.values)
    scale = jax.lax.rsqrt(positive_or(jnp.maximum(jnp.abs(diagonal), noise / _INDEFINITE), 1))
    v = pattern((n,), dtype)
    symmetric = largest(hessian.apply(v) - hessian.adjoint(v)) <= n * noise * largest(v)

    # The pivots of Lanczos's tridiagonal matrix stay positive if P + _INDEFINITE I is definite.
    def lanczos(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, v, link, pivot, convex = carry
        w = scale * hessian.apply(scale * v) - link * before
        alpha = jnp.sum(w * v)
        pivot = alpha + _INDEFINITE + 100 * jnp.finfo(dtype).eps * n - link**2 / pivot
        w = w - alpha * v
        return v, w / positive_or(norm(w), 1), norm(w), pivot, convex & ~(pivot < 0)

    first = (v, v / norm(v), jnp.zeros((), dtype), jnp.ones((), dtype), jnp.ones((), bool))
    return symmetric, jax.lax.fori_loop(0, min(n, _LANCZOS_STEPS), lanczos, first)[-1]
