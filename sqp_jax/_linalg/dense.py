"""Dense factorisations. Each returns a pytree function that solves for any right-hand side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax.linalg import triangular_solve
from jax.tree_util import Partial

from sqp_jax._jax.batching import over_members
from sqp_jax._jax.control import varying_like
from sqp_jax._jax.devices import by_platform
from sqp_jax._jax.trees import positive_or, with_transpose
from sqp_jax._linalg.krylov import Linear

# A CPU factorises a batch in groups, limited to this many operations and this many members. A group
# then stays in cache. jaxlib would also hand a larger one to its thread pool, where two such calls
# can deadlock.
_OPERATIONS_AT_ONCE, _MAX_AT_ONCE = 100_000, 64


def factorised_at_once(order: int) -> int:
    """How many members of a batch a CPU should vectorise over, if each factorises a matrix."""
    return min(max(_OPERATIONS_AT_ONCE // max(order, 1) ** 3, 1), _MAX_AT_ONCE)


def by_cholesky(matrix: Array) -> Linear:
    """Factorise a symmetric matrix. Every solution is NaN unless it is positive definite."""
    # LAPACK reads by columns. Given the transpose, XLA need not copy the matrix into that order.
    return Partial(_with_cholesky, jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False))


def _with_cholesky(factor: Array, rhs: Array) -> Array:
    half = triangular_solve(factor, rhs[:, None], left_side=True, lower=True)
    return triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)[:, 0]


def _order_of_rows(pivots: Array) -> Array:
    """LAPACK's swaps as a permutation. On a CPU, JAX's own loop takes seven kernels for each."""

    def unswap(rows: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        a, b = swap
        return jnp.where(rows == a, b, jnp.where(rows == b, a, rows)), None

    rows = varying_like(jnp.arange(len(pivots), dtype=pivots.dtype), pivots)
    return jax.lax.scan(unswap, rows, (rows, pivots), reverse=True)[0]


def by_lu(matrix: Array, sizes: Array) -> Linear:
    """Factorise any square matrix, given the expected magnitudes (`sizes`) of the unknowns.

    Each row is first divided by the sum of its terms at those magnitudes. Partial pivoting then
    leaves a small relative error in every equation, whatever its units (Skeel, 1979).
    """
    matrix = matrix * sizes[None, :]
    scales = 1 / positive_or(jnp.abs(matrix) @ jnp.ones_like(sizes), 1)
    factors, pivots, usual = jax.lax.linalg.lu(scales[:, None] * matrix)
    order = by_platform(cpu=lambda: _order_of_rows(pivots), accelerator=lambda: usual)
    return Partial(_with_lu, factors, order, scales, sizes)


def _with_lu(factors: Array, order: Array, scales: Array, sizes: Array, rhs: Array) -> Array:
    half = (scales * rhs).at[order].get(mode="promise_in_bounds")[:, None]
    half = triangular_solve(factors, half, left_side=True, lower=True, unit_diagonal=True)
    return sizes * triangular_solve(factors, half, left_side=True)[:, 0]


def in_groups(factorise: Callable[..., Linear], order: int, *arguments: Any) -> Linear:
    """`factorise(*arguments)`, for use outside a solve's loop, where `vmap` takes a whole batch.

    A CPU then factorises and solves in groups. The result can be transposed.
    """
    width = factorised_at_once(order)
    solver = over_members(factorise, width)(*arguments)
    forward = over_members(lambda own, v: own(v), width)
    backward = over_members(lambda own, v: jax.linear_transpose(own, v)(v)[0], width)
    return lambda rhs: with_transpose(
        lambda v: forward(solver, v), lambda v: backward(solver, v), varying_like(rhs, solver)
    )
