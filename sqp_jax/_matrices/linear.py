"""Reads and checks the user's linear constraints on a matrix."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, as_inexact
from sqp_jax._core.linearity import require_linear
from sqp_jax._jax.functions import Staged, as_pytree, stage
from sqp_jax._jax.trees import Node, largest, static
from sqp_jax._linalg import rounding
from sqp_jax._linalg.pseudorandom import pseudorandom
from sqp_jax._linalg.spectral import product
from sqp_jax._matrices.hermitian import unpack
from sqp_jax._programmes.constraints import LinearConstraint, named_constraints, read_limits


class CheckedConstraint(Node):
    """A checked constraint on a real or a packed matrix. A complex value counts as two rows."""

    function: Any
    lower: Any
    upper: Any
    shape: tuple[int, ...] = static()
    is_complex: bool = static()

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def as_rows(self, values: Any, dtype: Any) -> Array:
        values = jnp.broadcast_to(as_inexact(values), self.shape).ravel()
        parts = (values.real, values.imag) if self.is_complex else (values.real,)
        return jnp.concatenate(parts).astype(dtype)

    def from_rows(self, rows: Array) -> Array:
        return (jax.lax.complex(*jnp.split(rows, 2)) if self.is_complex else rows).reshape(
            self.shape
        )

    def limits(self, dtype: Any) -> tuple[Array, Array]:
        """The bounds of the rows. An imaginary part is bounded only by an equality."""
        lower, upper = (self.as_rows(bound, dtype) for bound in (self.lower, self.upper))
        if not self.is_complex:
            return lower, upper
        equal = jnp.split(lower == upper, 2)[0]
        bound = jnp.concatenate([jnp.ones_like(equal), equal])
        return jnp.where(bound, lower, -jnp.inf), jnp.where(bound, upper, jnp.inf)


def holds_complex(constraints: Any) -> bool:
    return any(
        not callable(c.A) and jnp.iscomplexobj(as_array(f"{name}.A", c.A, complex_too=True))
        for name, c in named_constraints(constraints)
    )


def read_constraints(
    checks: Checks, constraints: Any, n: int, hermitian: bool, dtype: Any, context: Any
) -> tuple[CheckedConstraint, ...]:
    return tuple(
        _read(checks, name, constraint, n, hermitian, dtype, (context, constraint))
        for name, constraint in named_constraints(constraints)
    )


def _inner_products(stack: Array, X: Array) -> Array:
    flat = jnp.conj(stack).astype(X.dtype).reshape(*stack.shape[:-2], X.size)
    return product(flat, X.ravel())


def _read(
    checks: Checks,
    name: str,
    given: LinearConstraint,
    n: int,
    hermitian: bool,
    dtype: Any,
    context: Any,
) -> CheckedConstraint:
    if callable(given.A):
        function = as_pytree(given.A)
    else:
        stack = as_array(f"{name}.A", given.A, complex_too=True)
        if np.shape(stack)[-2:] != (n, n) or np.ndim(stack) > 3:
            raise ValueError(
                f"{name}.A must be a function or have shape (m, {n}, {n}), "
                f"but has shape {np.shape(stack)}"
            )
        checks.finite(f"{name}.A", stack)
        function = jax.tree_util.Partial(_inner_products, stack)
    results: list[Any] = []

    def rows(function: Any, x: Array) -> Array:
        value = jnp.asarray(function(unpack(x) if hermitian else x))
        results.append(jax.ShapeDtypeStruct(value.shape, value.dtype))
        parts = (value.real, value.imag) if jnp.iscomplexobj(value) else (value,)
        return jnp.concatenate([part.ravel() for part in parts])

    try:
        staged = stage(f"{name}.A", jax.tree_util.Partial(rows, function), (n, n), dtype, context)
    except TypeError as error:
        raise ValueError(
            f"{name}.A must be a JAX function of a {n} x {n} matrix: {error}"
        ) from error
    shape, is_complex = results[0].shape, jnp.issubdtype(results[0].dtype, jnp.complexfloating)
    if callable(given.A):
        require_linear(checks, f"{name}.A", staged, (n, n), dtype, "its bounds")
    lower, upper = read_limits(checks, name, given, shape, complex_too=is_complex)
    if is_complex:
        _refuse_complex_inequalities(checks, name, staged, lower, upper, shape, n, dtype)
    return CheckedConstraint(staged, lower, upper, shape, bool(is_complex))


def _refuse_complex_inequalities(
    checks: Checks,
    name: str,
    staged: Staged,
    lower: Any,
    upper: Any,
    shape: Any,
    n: int,
    dtype: Any,
) -> None:
    with jax.ensure_compile_time_eval():
        real, imaginary = jnp.split(jnp.abs(staged(pseudorandom((n, n), dtype))), 2)
        varies = (imaginary > rounding.of_cancellation(dtype) * n * largest(real)).reshape(shape)
    checks.refuse(
        f"{name} puts an inequality on a complex value: take its real or imaginary part",
        lambda xp, varies, a, b: varies & (a != b) & (xp.isfinite(a) | xp.isfinite(b)),
        complex=varies, lower=lower, upper=upper,
    )  # fmt: skip


def all_rows(constraints: Sequence[CheckedConstraint], x: Array) -> Array:
    return jnp.concatenate([constraint.function(x) for constraint in constraints])


def all_limits(constraints: Sequence[CheckedConstraint], dtype: Any) -> tuple[Array, Array]:
    lower, upper = zip(*(constraint.limits(dtype) for constraint in constraints), strict=True)
    return jnp.concatenate(lower), jnp.concatenate(upper)
