"""Linear constraints, as a user states them."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array
from sqp_jax._core.couplings import Matrix, SparseMatrix, as_matrix
from sqp_jax._jax.functions import as_pytree
from sqp_jax._jax.trees import Node


class LinearConstraint(Node):
    """The constraint `lower <= A(x) <= upper`.

    Args:
        A: for a matrix X, a stack (m, n, n) whose inner products with X are bounded, or a linear
            JAX function of X. For a QP or a game, a dense or sparse matrix.
        lower: a scalar, or an array shaped like `A(x)`. None is no bound.
        upper: the same. If the two are equal, the constraint is an equation.
    """

    A: Any
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if callable(self.A):
            vars(self).update(A=as_pytree(self.A))


def named_constraints(constraints: Any) -> Iterator[tuple[str, LinearConstraint]]:
    """Each constraint, from None, one or a list, with its name in messages."""
    several = isinstance(constraints, list | tuple)
    for i, constraint in enumerate(
        constraints if several else [constraints] * (constraints is not None)
    ):
        name = f"constraints[{i}]" if several else "constraints"
        if not isinstance(constraint, LinearConstraint):
            raise ValueError(
                f"{name} must be a LinearConstraint, but is {type(constraint).__name__}"
            )
        yield name, constraint


def read_limits(
    checks: Checks,
    name: str,
    constraint: LinearConstraint,
    shape: tuple[int, ...],
    complex_too: bool = False,
) -> tuple[Any, Any]:
    """The bounds of a constraint whose values have this shape."""
    ends = []
    for side, absent in (("lower", -np.inf), ("upper", np.inf)):
        given = getattr(constraint, side)
        end = as_array(f"{name}.{side}", absent if given is None else given, complex_too)
        if np.shape(end) not in ((), shape) and not (np.shape(end) == (1,) and shape == ()):
            raise ValueError(
                f"{name}.{side} must be a scalar or have shape {shape}, "
                f"but has shape {np.shape(end)}"
            )
        ends.append(end.reshape(()) if np.ndim(end) > len(shape) else end)
    checks.bounds(ends[0], ends[1], prefix=f"{name}.")
    return ends[0], ends[1]


class Rows(Node):
    """lower <= matrix @ x <= upper."""

    matrix: Matrix
    lower: Any
    upper: Any


def constraint_rows(checks: Checks, constraints: Any, n: int, where: str) -> list[Rows]:
    """The rows of each constraint on a vector of n variables. A function is refused `where`."""
    found = []
    for name, constraint in named_constraints(constraints):
        if callable(constraint.A):
            raise ValueError(f"{name}.A must be a matrix {where}")
        matrix = read_matrix(checks, f"{name}.A", constraint.A, n)
        found.append(Rows(matrix, *read_limits(checks, name, constraint, matrix.size[:1])))
    return found


def read_matrix(checks: Checks, name: str, value: Any, n: int) -> Matrix:
    if not hasattr(value, "todense") and np.ndim(value := as_array(name, value)) == 1:
        value = value[None, :]
    matrix = as_matrix(name, value)
    if matrix.size[1] != n:
        raise ValueError(f"{name} must have {n} columns, but has shape {matrix.size}")
    matrix._check(checks, name)
    return matrix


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
