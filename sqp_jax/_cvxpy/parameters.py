"""The values of a model's parameters, checked against what each parameter declares.

A model is convex only for such values. For others, its canonical form solves another problem.
"""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from sqp_jax._core.checks import Checks, symmetry_tolerance
from sqp_jax._cvxpy.internals import is_mirrored
from sqp_jax._jax.control import is_traced
from sqp_jax._linalg import spectral

# For each attribute that holds entry by entry, what it asks, and a test of where that fails.
_RULES = {
    "nonneg": ("not be negative", lambda _, a: a < 0),
    "nonpos": ("not be positive", lambda _, a: a > 0),
    "pos": ("be positive", lambda _, a: a <= 0),
    "neg": ("be negative", lambda _, a: a >= 0),
    "imag": ("be imaginary", lambda _, a: a.real != 0),
}
# An eigenvalue may have the wrong sign by this share of the largest, as CVXPY allows too.
_INDEFINITE = 1e-8


def read_value(checks: Checks, parameter: cp.Parameter, given: Any) -> Any:
    """The value as an array. Whether it is whole, if it is declared so, does not matter."""
    name, declared = parameter.name(), parameter.attributes
    value = checks.array(name, given, parameter.shape, complex_too=parameter.is_complex())
    for key, (rule, broken) in _RULES.items():
        if declared[key]:
            checks.refuse(f"{name} is declared {key}, so it must {rule}", broken, **{name: value})
    if declared["bounds"] is not None:
        _require_bounds(checks, name, value, declared["bounds"])
    if declared["diag"] or declared["sparsity"]:
        is_free = np.zeros(parameter.shape, bool)
        is_free[parameter.sparse_idx or np.diag_indices(parameter.shape[0])] = True
        reason = f"{name} must be 0 outside its declared pattern"
        checks.refuse(reason, lambda _, a: (a != 0) & ~is_free, **{name: value})
    if is_mirrored(parameter):
        for index in np.ndindex(parameter.shape[:-2]):
            checks.symmetric(name, value[index])
    if declared["PSD"] or declared["NSD"]:
        _require_semidefinite(checks, name, value, 1 if declared["PSD"] else -1)
    return value


def _require_bounds(checks: Checks, name: str, value: Any, bounds: Any) -> None:
    for bound, sign, side in zip(bounds, (1, -1), ("below", "above"), strict=True):
        if bound is not None and not isinstance(bound, cp.Expression):
            limit = bound.toarray() if scipy.sparse.issparse(bound) else bound
            checks.refuse(
                f"{name} must not be {side} its declared bound",
                lambda _, a, b, sign=sign: sign * a < sign * b,
                **{name: value, "the bound": np.broadcast_to(limit, np.shape(value))},
            )


def _require_semidefinite(checks: Checks, name: str, value: Any, sign: int) -> None:
    eigenvalues: Any
    if is_traced(value):
        inexact = value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
        eigenvalues = spectral.decompose(jax.lax.stop_gradient(inexact))[0]
    else:
        eigenvalues = np.linalg.eigvalsh(value)
    slack = max(_INDEFINITE, symmetry_tolerance(eigenvalues.dtype))
    checks.refuse(
        f"{name} must be {'positive' if sign > 0 else 'negative'} semidefinite, as it is declared",
        lambda xp, a: sign * a < -slack * xp.abs(a).max(initial=0),
        **{"its eigenvalues": eigenvalues},
    )
