"""The P of a quadratic objective, and whether it is symmetric and semidefinite.

On an indefinite P a method could stop at a saddle point, and call it a minimum.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, symmetry_tolerance
from sqp_jax._core.couplings import Matrix, SparseMatrix, as_matrix, no_entries
from sqp_jax._jax.batching import over_members
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.trees import largest, norm, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._linalg.dense import factorised_at_once
from sqp_jax._linalg.krylov import conjugate_gradients, pseudorandom
from sqp_jax._linalg.spectral import symmetrise

# With its diagonal scaled to 1, P is refused if an eigenvalue is below minus this. Published QPs
# have slightly negative eigenvalues from rounded data, and must pass.
_INDEFINITE = 1e-4
# The search by conjugate gradients misses such an eigenvalue with about this probability, if it
# ends within this many steps.
_CHANCE, _MAX_STEPS = 1e-4, 1000
# Up to this order, a Cholesky factorisation of a dense P is quicker than that search.
_MAX_FACTORISED = 1000


def read_hessian(checks: Checks, P: Any, n: int, upper_too: bool = False) -> Matrix:
    """P with both triangles. With `upper_too`, one that has only zeros below is mirrored."""
    if P is None or (isinstance(P, int | float) and P == 0):
        return no_entries(n, n, np.int8)
    hessian = as_matrix("P", P)
    if hessian.size != (n, n):
        raise ValueError(f"P must have shape {(n, n)}, but has shape {hessian.size}")
    hessian._check(checks, "P")
    hessian = _mirrored_if_upper(hessian) if upper_too else hessian
    if not is_traced(hessian):
        _check_hessian(hessian)
    return hessian


def _mirrored_if_upper(P: Matrix) -> Matrix:
    xp: Any = jnp if is_traced(P) else np
    values = xp.asarray(P.values)
    if not isinstance(P, SparseMatrix):
        return Matrix(xp.where(xp.tril(values, -1).any(), values, values + xp.triu(values, 1).T))
    rows, columns = xp.asarray(P.rows), xp.asarray(P.columns)
    is_upper = ~xp.any((rows > columns) & (values != 0))
    mirrored = xp.where(is_upper & (rows < columns), values, xp.zeros_like(values))
    parts = (values, mirrored), (rows, columns), (columns, rows)
    values, rows, columns = map(xp.concatenate, parts)
    return SparseMatrix(values, rows, columns, P.size)


def inspected(hessian: Matrix, wanted: Array) -> tuple[Matrix, Array, Array]:
    """P, without any asymmetry from rounding, and the two results of `_inspect_hessian`."""
    if not hessian.values.size:
        return hessian, jnp.ones((), bool), jnp.ones((), bool)
    symmetric, convex = _inspect_hessian(jax.lax.stop_gradient(hessian), wanted)
    is_sparse = isinstance(hessian, SparseMatrix)
    return hessian if is_sparse else Matrix(symmetrise(hessian.values)), symmetric, convex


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
