"""A correlation matrix that is moved straight towards a target, just far enough to be valid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_shape, symmetry_tolerance, working_dtype
from sqp_jax._core.frames import in_order_of
from sqp_jax._core.solution import Status, has_values
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.trees import Node
from sqp_jax._linalg.spectral import symmetrise
from sqp_jax._matrices import arguments
from sqp_jax._matrices.least_alpha import Shrinking, least_alpha, with_derivative
from sqp_jax._programmes.solve import cast

_COPIES = 4  # a solve holds at least so many matrices
_ADVICE = {
    Status.INFEASIBLE: "No alpha up to 1 meets the limits. Choose a target that meets them.",
    Status.INVALID_INPUT: "Some traced input breaks a rule, as a target that is not definite does. "
    "Call again outside jit and vmap for an error that names it.",
}


class Shrunk(Node):
    """The result of `shrink_correlation`. It is a pytree, so under `vmap` each field gains an axis.

    Attributes:
        x: alpha * target + (1 - alpha) * C. It is NaN unless the status is `CONVERGED`.
        alpha: the share of the target, from 0 to 1, or NaN with `x`.
        status: a `Status`, as an integer array.
        iterations: how many eigendecompositions were made.
    """

    x: Array
    alpha: Array
    status: Array
    iterations: Array

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        if not has_values(self):
            return f"Shrunk(status={self.status}, alpha={self.alpha})"
        found = [Status(code) for code in np.unique(np.asarray(self.status))]
        alpha = np.array2string(np.asarray(self.alpha), precision=6, threshold=6)
        lines = [f"Shrunk: {', '.join(status.name for status in found)}, alpha {alpha}"]
        lines.append(f"x: {self.x.dtype}{list(self.x.shape)}")
        return "\n  ".join(lines + [f"{s.name}: {_ADVICE[s]}" for s in found if s in _ADVICE])


def shrink_correlation(
    C: Any, target: Any = None, *, min_eigenvalue: Any = 0.0, max_condition: Any = None
) -> Shrunk:
    """Find the least alpha for which `X = alpha * target + (1 - alpha) * C` meets the limits.

    X is exactly symmetric, has an exact unit diagonal, and keeps every entry in which C and the
    target agree. It meets the limits to rounding. It works under `jit`, `vmap` and `grad`.

    Args:
        C: a real symmetric matrix. Its diagonal is taken to be 1.
        target: a positive definite correlation matrix; by default the identity. If it and C are
            DataFrames, they are matched by label.
        min_eigenvalue: a floor for the eigenvalues, from 0 to 1.
        max_condition: a limit, of 1 or more, on the largest eigenvalue over the smallest.

    Returns:
        A result with `x`, `alpha`, `status` and `converged`. The status is `INFEASIBLE` if no alpha
        from 0 to 1 meets the limits, which can happen only if the target does not.

    Raises:
        ValueError: on bad concrete input. Bad traced input gives `Status.INVALID_INPUT`.
    """
    checks = Checks()
    (target,) = in_order_of(C, True, target=target)
    C = arguments.read_target(checks, "C", as_array("C", C), _COPIES)
    dtype = working_dtype(np.zeros(0, C.dtype))
    if target is not None:
        target = _read_target(checks, target, C.shape, dtype)
    floor = arguments.read_min_eigenvalue(checks, min_eigenvalue)
    if max_condition is not None:
        max_condition = as_array("max_condition", max_condition)
        require_shape("max_condition", max_condition, ())
        reason = "max_condition must be at least 1"
        checks.refuse(reason, lambda _, a: ~(a >= 1), max_condition=max_condition)
    found = _solve(
        Shrinking(C, target, floor, max_condition), checks.passed, dtype=dtype, order=len(C)
    )
    # The solve tests the target anyway. So the host decomposes it only if that test failed, or if
    # its result is traced.
    is_visible = target is not None and not is_traced(target)
    if is_visible and (is_traced(found) or found.status == Status.INVALID_INPUT):
        lowest = np.linalg.eigvalsh(np.asarray(target, float))[0]
        if not is_traced(found) or lowest <= 0:
            raise ValueError(
                f"target must be positive definite, but its smallest eigenvalue is {lowest:.3g}"
            )
    return found


def _read_target(checks: Checks, value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    target = checks.array("target", value, shape)
    checks.symmetric("target", target)
    rounding = max(map(symmetry_tolerance, (dtype, target.dtype)))
    checks.refuse(
        "target must have a unit diagonal",
        lambda xp, a: xp.eye(len(a), dtype=bool) & (xp.abs(a - 1) > rounding),
        target=target,
    )
    return target


@compiled
def _solve(problem: Shrinking, valid: Array, dtype: Any) -> Shrunk:
    def as_correlations(leaf: Array) -> Array:
        return jnp.where(jnp.eye(len(leaf), dtype=bool), 1, symmetrise(leaf)) if leaf.ndim else leaf

    problem = jax.tree.map(as_correlations, cast(problem, dtype, jnp.generic))
    found = least_alpha(*jax.lax.stop_gradient((problem, jnp.asarray(valid))))
    # Multiplying by NaN marks both the values and the derivatives of a member that failed.
    mark = jnp.where(found.status == int(Status.CONVERGED), 1, jnp.nan).astype(dtype)
    alpha = mark * with_derivative(problem, found.alpha)
    return Shrunk(problem.at(alpha), alpha, found.status, found.decompositions)
