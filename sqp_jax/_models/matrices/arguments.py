"""The arguments of a nearness problem, read and checked."""

from typing import Any

import numpy as np

from sqp_jax._base.checks import Checks, as_array, require_shape
from sqp_jax._base.trees import Node, static


class Data(Node):
    """Checked arguments. A semidefinite bound of None is absent."""

    target: Any
    lower: Any
    upper: Any
    floor: Any
    ceiling: Any
    weights: Any
    # For a correlation matrix, the mask of entries to keep.
    fixed: Any = None
    # Whether it is a correlation matrix with no weights, and no bounds but its floor.
    plain: bool = static(default=False)

    @property
    def cones(self) -> list[tuple[int, Any]]:
        """Each semidefinite bound B, with the sign s for which s (X - B) is semidefinite."""
        return [(sign, b) for sign, b in ((1, self.floor), (-1, self.ceiling)) if b is not None]


def read_target(checks: Checks, name: str, value: Any) -> Any:
    matrix = as_array(name, value)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = "; for a batch, use jax.vmap or solve_batch" if len(shape) > 2 else ""
        raise ValueError(f"{name} must be a square matrix, not empty, but has shape {shape}{hint}")
    checks.finite(name, matrix)
    checks.symmetric(name, matrix)
    return matrix


def read_symmetric(checks: Checks, name: str, shape: tuple[int, ...], value: Any) -> Any:
    array = as_array(name, value)
    require_shape(name, array, shape)
    checks.symmetric(name, array)
    return array


def read_bounds(checks: Checks, shape: tuple[int, ...], lower: Any, upper: Any) -> tuple[Any, Any]:
    lower = -np.inf if lower is None else read_symmetric(checks, "lower", shape, lower)
    upper = np.inf if upper is None else read_symmetric(checks, "upper", shape, upper)
    checks.bounds(lower, upper)
    return lower, upper


def read_order_bound(
    checks: Checks, name: str, shape: tuple[int, ...], value: Any, absent: float
) -> Any:
    if value is None:
        return None
    bound = read_symmetric(checks, name, shape, value)
    scalar = np.ndim(bound) == 0
    checks.refuse(
        f"{name} must be finite",
        lambda xp, a: ~(xp.isfinite(a) | (scalar & (a == absent))),
        **{name: bound},
    )
    return bound


def read_weights(checks: Checks, shape: tuple[int, ...], value: Any) -> Any:
    if value is None:
        return None
    weights = as_array("weights", value)
    if np.shape(weights) not in (shape, shape[:1]):
        raise ValueError(
            f"weights must have shape {shape} or {shape[:1]}, but has shape {np.shape(weights)}"
        )
    checks.non_negative("weights", weights)
    checks.symmetric("weights", weights)
    return weights


def read_fixed(checks: Checks, C: Any, value: Any, lower: Any, upper: Any) -> Any:
    fixed = as_array("fixed", value)
    require_shape("fixed", fixed, C.shape, scalar=False)
    checks.refuse("fixed must be a boolean mask", lambda _, a: (a != 0) & (a != 1), fixed=fixed)
    checks.symmetric("fixed", fixed)
    checks.refuse(
        "a fixed entry must lie within its bounds",
        lambda xp, c, mask, low, high: xp.triu((mask != 0) & ((c < low) | (c > high)), 1),
        C=C, fixed=fixed, lower=lower, upper=upper,
    )  # fmt: skip
    return fixed.astype(bool)
