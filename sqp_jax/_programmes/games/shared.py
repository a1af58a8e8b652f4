"""The constraints that players share: rows of matrices, and a convex function."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array
from sqp_jax._core.couplings import Matrix, SparseMatrix, as_matrix
from sqp_jax._core.operators import Operator
from sqp_jax._jax.control import varying_like
from sqp_jax._jax.functions import Staged, as_pytree, stage
from sqp_jax._jax.trees import Node
from sqp_jax._programmes.constraints import named_constraints, read_limits
from sqp_jax._programmes.rows import read_bound


class Rows(Node):
    """lower <= matrix @ x <= upper."""

    matrix: Matrix
    lower: Any
    upper: Any


class Priced(Operator):
    """The operator of a game with a convex shared constraint g(x) <= limit, whose prices are p.

    It maps (x, p) to (f(x) + g'(x)^T p, limit - g(x)), and is monotone if g is convex and p >= 0.
    """

    inner: Operator
    function: Staged
    limit: Array

    def excess(self, x: Array) -> Array:
        """g(x) - limit, and 0 where there is no limit."""
        bounded = jnp.isfinite(self.limit)
        return jnp.where(bounded, self.function(x).ravel() - jnp.where(bounded, self.limit, 0), 0)

    def __call__(self, x: Array) -> Array:
        strategies, prices = jnp.split(varying_like(x, self), [len(x) - len(self.limit)])
        excess, pull_back = jax.vjp(self.excess, strategies)
        reaction = pull_back(prices)[0]
        return jnp.concatenate([self.inner(strategies) + reaction, -excess])


def read_rows(checks: Checks, shared: Any, limit: Any, constraints: Any, n: int) -> list[Rows]:
    """The rows of `shared`, unless it is a function, and then those of each constraint."""
    if (shared is None) != (limit is None):
        raise ValueError("shared and limit must be given together")
    found = []
    if shared is not None and not callable(shared):
        matrix = _read_matrix(checks, "shared", shared, n)
        found.append(Rows(matrix, -np.inf, read_limit(checks, limit, matrix.size[0])))
    for name, constraint in named_constraints(constraints):
        if callable(constraint.A):
            raise ValueError(f"{name}.A must be a matrix in a game; give a function as shared")
        matrix = _read_matrix(checks, f"{name}.A", constraint.A, n)
        found.append(Rows(matrix, *read_limits(checks, name, constraint, matrix.size[:1])))
    return found


def read_limit(checks: Checks, limit: Any, count: int) -> Any:
    limit = read_bound("limit", limit, count, np.inf)
    checks.refuse("limit must be a number or +inf", lambda _, a: ~(a > -np.inf), limit=limit)
    return limit


def _read_matrix(checks: Checks, name: str, value: Any, n: int) -> Matrix:
    if not hasattr(value, "todense") and np.ndim(value := as_array(name, value)) == 1:
        value = value[None, :]
    matrix = as_matrix(name, value)
    if matrix.size[1] != n:
        raise ValueError(f"{name} must have sum(sizes) = {n} columns, but has shape {matrix.size}")
    matrix._check(checks, name)
    return matrix


def stage_shared(shared: Any, n: int, dtype: Any, context: Any) -> Staged | None:
    if not callable(shared):
        return None
    staged = stage("shared", as_pytree(shared), (n,), dtype, context)
    if len(staged.shape) > 1:
        raise ValueError(f"shared must return a scalar or a vector, but returns {staged.shape}")
    return staged


def stacked(groups: list[Rows], columns: int, dtype: Any) -> Rows:
    """All the rows in one matrix, with zeros up to `columns`. It is sparse if any group is."""
    matrices, empty = [group.matrix.astype(dtype) for group in groups], jnp.zeros(0, dtype)

    def joined(side: str) -> Array:
        ends = (jnp.asarray(getattr(group, side), dtype) for group in groups)
        full = (jnp.broadcast_to(e, a.size[:1]) for e, a in zip(ends, matrices, strict=True))
        return jnp.concatenate([empty, *full])

    if any(isinstance(matrix, SparseMatrix) for matrix in matrices):
        return Rows(_sparse_stack(matrices, columns), joined("lower"), joined("upper"))
    padded = (jnp.pad(a.values, ((0, 0), (0, columns - a.size[1]))) for a in matrices)
    dense = Matrix(jnp.concatenate([empty.reshape(0, columns), *padded]))
    return Rows(dense, joined("lower"), joined("upper"))


def _sparse_stack(matrices: list[Matrix], columns: int) -> SparseMatrix:
    *firsts, total = itertools.accumulate((a.size[0] for a in matrices), initial=0)
    parts = []
    for first, matrix in zip(firsts, matrices, strict=True):
        i, j = (jnp.asarray(index, jnp.int32) for index in matrix.coordinates())
        parts.append([part.ravel() for part in jnp.broadcast_arrays(matrix.values, i + first, j)])
    values, i, j = (jnp.concatenate(part) for part in zip(*parts, strict=True))
    return SparseMatrix(values, i, j, (total, columns))
