"""Reads and checks the user's linear constraints on a matrix."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, as_inexact, require_linear
from sqp_jax._core.couplings import Coupling, LinearFunction, Matrix
from sqp_jax._core.sets.box import interval
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._jax.control import repeat
from sqp_jax._jax.functions import Staged, as_pytree, stage
from sqp_jax._jax.trees import Node, largest, positive_or, static
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import Linear, pseudorandom, spectral_norm
from sqp_jax._linalg.spectral import product
from sqp_jax._matrices.admm.problem import LinearRows
from sqp_jax._matrices.admm.rows import SHARE
from sqp_jax._matrices.sets import Groups, unpack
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


# Scales the user's linear constraints on a matrix to the norms that ADMM needs.

# The constraints are converted to explicit matrices if there are at most this many rows, with this
# many entries in all. Their norms are then exact, and their products can use float32.
MAX_WRITTEN, _MAX_ENTRIES = 64, 2**24


# Otherwise each row's norm is estimated from this many random matrices, to about a fifth.
_PROBES = 16


class ScaledRows(Coupling):
    """The map X -> scale * A(X), for a function A that is not converted to a matrix."""

    inner: LinearFunction
    scale: Array
    cone: PSDCone

    def apply(self, x: Array) -> Array:
        x, precision = self.cone._symmetrised(x), self.scale.dtype
        return (self.scale * self.inner.apply(x.astype(precision))).astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        image = self.inner.adjoint(self.scale * y.astype(self.scale.dtype))
        return self.cone._symmetrised(image.astype(y.dtype))

    def in_float32(self) -> Self:
        return self


class _Written(Coupling):
    """The map from X to its inner products with a stack of matrices."""

    matrix: Matrix
    n: int = static()

    def apply(self, x: Array) -> Array:
        return self.matrix.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.matrix.adjoint(y).reshape(self.n, self.n)

    def in_float32(self) -> Self:
        return self._with(matrix=self.matrix.astype(jnp.float32))


def pose_rows(
    constraints: Sequence[CheckedConstraint], cone: PSDCone, metric: Array, n: int, unit: Array
) -> tuple[LinearRows, Array]:
    """The rows for X / `unit`, scaled as the method needs them, and the scale of each."""
    dtype, m = unit.dtype, sum(constraint.size for constraint in constraints)
    function = LinearFunction(jax.tree_util.Partial(all_rows, constraints), (n, n), (m,))
    plain = ScaledRows(function, jnp.ones(m, dtype), cone)
    couple: Coupling
    if m <= MAX_WRITTEN and m * n * n <= _MAX_ENTRIES:
        stack = jax.vmap(plain.adjoint)(jnp.eye(m, dtype=dtype))
        top = positive_or(jnp.max(jnp.abs(jax.lax.stop_gradient(stack)), axis=(1, 2)), 1)[
            :, None, None
        ]
        fixed = jax.lax.stop_gradient(stack) / top
        seen = (fixed / metric[None]).reshape(m, -1)
        gram, top = product(seen, seen.T), top.ravel()
        norms, sizes = top * jnp.linalg.norm(fixed, axis=(1, 2)), top * jnp.sqrt(jnp.diagonal(gram))
        scale = _scale(_significant(constraints, sizes), lambda y: top * product(gram, top * y))
        couple = _Written(Matrix(scale[:, None] * stack.reshape(m, -1)), n)
    else:
        still = jax.lax.stop_gradient(plain)
        norms, sizes = (
            _sampled_norms(still.apply, weight, n) for weight in (jnp.ones_like(metric), metric)
        )
        scale = _scale(
            _significant(constraints, sizes), lambda y: still.apply(still.adjoint(y) / metric**2)
        )
        couple = plain._with(scale=scale)
    # A row that is zero keeps its bounds, in case they exclude 0.
    limits = interval(
        *(
            jnp.where(
                jnp.isinf(end),
                end,
                positive_or(scale, 1) * jnp.where(jnp.isinf(end), 0, end) / unit,
            )
            for end in all_limits(constraints, dtype)
        )
    )
    return LinearRows(couple, limits, positive_or(scale * norms, 1), SHARE), scale


def gains_within(groups: Groups, couple: ScaledRows, metric: Array) -> Array:
    """Factors that restore the rows' norms when X is confined to matrices with these ties."""
    n, metric = len(groups.labels), jnp.sqrt(groups.mean(metric**2))
    sizes = _sampled_norms(lambda x: couple.apply(groups.mean(x)), metric, n)
    # Averaging over a group shrinks a row by at most n. If it shrinks more, it has cancelled, and
    # rescaling would magnify rounding.
    untied = _sampled_norms(couple.apply, metric, n)
    sizes = jnp.where(sizes > untied / n, sizes, untied)

    def gram(y: Array) -> Array:
        return couple.apply(groups.mean(couple.adjoint(y)) / metric**2)

    return positive_or(jnp.minimum(_scale(sizes, gram), SHARE / sizes), 1)


def _sampled_norms(rows: Linear, metric: Array, n: int) -> Array:
    """An estimate of the norm of each row, from its values on random matrices."""

    def add(k: Array, total: Array) -> Array:
        return jnp.hypot(total, rows(pseudorandom((n, n), total.dtype, k) / metric))

    zero = jnp.zeros_like(rows(jnp.zeros((n, n), metric.dtype)))
    # The mean square of a pseudorandom entry is 7/12.
    return repeat(_PROBES, add, zero) * math.sqrt(12 / 7 / _PROBES)


def _significant(constraints: Sequence[CheckedConstraint], sizes: Array) -> Array:
    """The rows' norms, with 0 for the real or imaginary part of a row if it is only rounding."""
    ends, partners = np.cumsum([constraint.size for constraint in constraints])[:-1], []
    for constraint, own in zip(constraints, jnp.split(sizes, ends), strict=True):
        partners.append(jnp.roll(own, len(own) // 2) if constraint.is_complex else own)
    counts = sizes > rounding.of_cancellation(sizes.dtype) * jnp.concatenate(partners)
    return jnp.where(counts, sizes, 0)


def _scale(sizes: Array, gram: Linear) -> Array:
    """A factor for each row, such that all have equal norms, and together the norm `SHARE`."""
    scale = jnp.where(sizes > 0, 1 / positive_or(sizes, 1), 0)

    return scale * SHARE / spectral_norm(lambda v: scale * gram(scale * v), sizes)
