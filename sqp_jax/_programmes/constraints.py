"""Linear constraints, as a user states them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sqp_jax._core.checks import Checks, as_array
from sqp_jax._jax.functions import as_pytree
from sqp_jax._jax.trees import Node


class LinearConstraint(Node):
    """The constraint `lower <= A(x) <= upper`.

    Args:
        A: for a matrix X, a stack (m, n, n) whose inner products with X are bounded, or a linear
            JAX function of X. For a game, a dense or sparse matrix.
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
