"""The arguments of a nearness problem, read and checked."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_shape, working_dtype
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.memory import require_memory
from sqp_jax._jax.trees import Node, static, with_value
from sqp_jax._linalg.spectral import symmetrise
from sqp_jax._matrices.sets import pack


class Data(Node):
    """The checked arguments of a nearness problem. A floor or a ceiling of None is absent."""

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
    # Whether the fixed entries of a correlation matrix may make it singular, or nearly.
    may_be_singular: bool = static(default=False)
    # For each variable, how many times smaller than the largest its diagonal bound makes it. It is
    # None if the variables are known to have one scale.
    scales: Any = None
    constraints: tuple[Any, ...] = ()
    # Whether the linear constraints may include long chains that say that two entries are equal.
    may_tie: bool = static(default=False)
    hermitian: bool = static(default=False)

    @property
    def cones(self) -> list[tuple[int, Any]]:
        """Each semidefinite bound B, with the sign s for which s (X - B) is semidefinite."""
        return [(sign, b) for sign, b in ((1, self.floor), (-1, self.ceiling)) if b is not None]

    def in_precision(self, dtype: Any) -> Self:
        """The same data in one floating type, with matrices that are exactly symmetric."""
        changes = {}
        for name in ("target", "lower", "upper", "floor", "ceiling", "weights"):
            if (value := getattr(self, name)) is not None:
                is_complex = self.hermitian and name != "weights" and np.ndim(value) == 2
                value = jnp.asarray(
                    value, np.result_type(dtype, np.complex64) if is_complex else dtype
                )
                changes[name] = _mirrored(value) if value.ndim == 2 else value
        return self._with(**changes)

    def _held(self) -> tuple[Array, Array]:
        """The entries whose value is given, and those values."""
        lower, upper = (bound.astype(self.target.dtype) for bound in (self.lower, self.upper))
        if self.fixed is None:
            return jnp.broadcast_to(lower == upper, self.target.shape), lower
        diagonal = jnp.eye(len(self.target), dtype=bool)
        values = jnp.where(diagonal, 1, jnp.where(self.fixed, self.target, lower))
        return diagonal | self.fixed | (lower == upper), values

    def entry_bounds(self) -> tuple[Array, Array]:
        """The box, with the fixed entries and the diagonal, and packed if X is Hermitian."""
        lower, upper = self.lower, self.upper
        if self.fixed is not None:
            diagonal = jnp.eye(len(self.target), dtype=bool)
            held, values = diagonal | self.fixed, jnp.where(diagonal, 1, self.target)
            lower, upper = (jnp.where(held, values, b.astype(values.dtype)) for b in (lower, upper))
        return (pack(lower), pack(upper)) if self.hermitian else (lower, upper)

    def exactly_bounded(self, X: Array) -> Array:
        """Put X exactly within its bounds again, after unpacking or rotating has added rounding."""
        if self.hermitian:
            held, values = self._held()
            exact = jnp.where(held & ~jnp.isnan(X), values, X)
        elif self.may_be_singular:
            exact = jnp.clip(X, *self.entry_bounds())
        else:
            return X
        return with_value(X, exact)


def _mirrored(matrix: Array) -> Array:
    """The Hermitian part. Complex arithmetic would make NaN of an infinite bound."""
    real = symmetrise(matrix.real)
    if not jnp.iscomplexobj(matrix):
        return real
    return jax.lax.complex(real, (matrix.imag - matrix.imag.T) / 2)


def require_square(name: str, matrix: Any) -> None:
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = "; for a batch, use jax.vmap or solve_batch" if len(shape) > 2 else ""
        raise ValueError(f"{name} must be a square matrix, not empty, but has shape {shape}{hint}")


def read_mask(checks: Checks, name: str, mask: Any) -> Any:
    checks.refuse(
        f"{name} must be a boolean mask", lambda _, a: (a != 0) & (a != 1), **{name: mask}
    )
    checks.symmetric(name, mask)
    return mask.astype(bool)


def read_target(checks: Checks, name: str, value: Any, copies: int = 0) -> Any:
    """The solve will hold at least so many `copies` of the matrix, which must fit in memory."""
    matrix = as_array(name, value, complex_too=True)
    require_square(name, matrix)
    # A traced matrix may be bound for any device, and an accelerator has its own memory.
    if not is_traced(matrix) and jax.default_backend() == "cpu":
        needed = copies * matrix.size * working_dtype(np.zeros(0, matrix.dtype)).itemsize
        require_memory(f"a solve for {name}, of order {len(matrix)},", needed)
    checks.finite(name, matrix)
    checks.symmetric(name, matrix)
    return matrix


def read_symmetric(checks: Checks, name: str, shape: tuple[int, ...], value: Any) -> Any:
    array = as_array(name, value, complex_too=np.ndim(value) == 2)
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
    """Read a floor or a ceiling. A scalar may be `absent`, which is infinite."""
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


def read_min_eigenvalue(checks: Checks, value: Any) -> Any:
    least = as_array("min_eigenvalue", value)
    require_shape("min_eigenvalue", least, ())
    reason = "min_eigenvalue must lie between 0 and 1"
    checks.refuse(reason, lambda _, a: ~((a >= 0) & (a <= 1)), min_eigenvalue=least)
    return least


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
    fixed = read_mask(checks, "fixed", fixed)
    checks.refuse(
        "a fixed entry must lie within its bounds",
        lambda xp, c, mask, a, b: xp.triu(mask & ((c.real < a.real) | (c.real > b.real)), 1),
        C=C, fixed=fixed, lower=lower, upper=upper,
    )  # fmt: skip
    return fixed


def refuse_complex_inequalities(checks: Checks, n: int, lower: Any, upper: Any) -> None:
    checks.refuse(
        "an entry off the diagonal of a complex matrix has no order, so it may only be fixed, "
        "by equal bounds",
        lambda xp, a, b: ~xp.eye(n, dtype=bool) & (a != b) & (xp.isfinite(a) | xp.isfinite(b)),
        lower=lower, upper=upper,
    )  # fmt: skip
