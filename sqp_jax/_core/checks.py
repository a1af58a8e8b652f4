"""Checks of the user's input.

A check raises a `ValueError` that names the faulty entry if it can see the data. Under `jit` or
`vmap` it cannot, so it records a flag, and the solve ends with `Status.INVALID_INPUT`.

These are not chex assertions, because `chex.disable_asserts()` must not let bad input through.
"""

import functools
import math
import numbers
import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._jax.control import is_per_device, is_traced
from sqp_jax._jax.memory import require_memory
from sqp_jax._jax.reductions import All, Largest, at_once
from sqp_jax._linalg import rounding

_SCRATCH = 3  # the test of symmetry holds so many further matrices


def as_array(name: str, value: Any, complex_too: bool = False) -> Any:
    """Convert `value` to an array of real numbers, or raise an error that names it.

    Data on the host stays there. A Python number stays one, so that it does not set the precision.
    """
    if isinstance(value, int | float) and not isinstance(value, np.generic):
        return float(value)
    if complex_too and isinstance(value, complex) and not isinstance(value, np.generic):
        return value
    if hasattr(value, "todense"):
        dense = f"{name}, which is made dense here with shape {value.shape},"
        require_memory(dense, math.prod(value.shape) * value.dtype.itemsize)
    if hasattr(value, "toarray"):  # SciPy's sparse matrices
        value = value.toarray()
    elif hasattr(value, "todense"):  # and JAX's
        value = value.todense()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them first")
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers") from error
    kinds = (np.inexact if complex_too else np.floating, np.integer, np.bool_)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in kinds):
        raise ValueError(f"{name} must hold real numbers, but its type is {value.dtype}")
    return value


def as_inexact(value: Any) -> Array:
    """`value` as a JAX array of floating or complex numbers."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def as_real(value: Any) -> Array:
    """`as_inexact`, for the argument `x` of a set or a term that has no complex points."""
    if jnp.iscomplexobj(value):
        raise ValueError("x must be real: a complex number cannot be compared with a bound")
    return as_inexact(value)


def working_dtype(*trees: Any) -> np.dtype:
    """The widest floating type among the arrays, at least float32, within JAX's x64 setting."""
    sizes = [
        jnp.finfo(leaf.dtype).bits // 8
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
        and not getattr(leaf, "weak_type", False)
        # A NumPy scalar, such as np.sqrt(2), is no request for double precision.
        and not isinstance(leaf, np.float64)
    ]
    wide = max(sizes, default=8) > 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def require_shape(name: str, value: Any, shape: tuple[int, ...], scalar: bool = True) -> None:
    """Require this shape or, if `scalar` is true, a single number."""
    found = np.shape(value)
    if found != shape and not (scalar and found == ()):
        either = "be a scalar or " if scalar else ""
        raise ValueError(f"{name} must {either}have shape {shape}, but has shape {found}")


def require_broadcast(name: str, what: str, own: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Require that an array of the shape `own` broadcasts to a block's `shape`."""
    ends = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in ends):
        raise ValueError(f"{name} has shape {shape}, but {what} has shape {own}")


def require_count(name: str, value: Any) -> int:
    """Return `value` as a positive Python integer, or raise an error."""
    if isinstance(value, jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer that is not traced, but is {value!r}")
    return int(value)


def is_flag(value: Any) -> bool:
    """Whether a value means only yes or no. None, 0 and 1 do, and the text "False" does not."""
    if isinstance(value, jax.Array | np.ndarray) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    return value is None or (isinstance(value, numbers.Real | np.bool_) and value in (0, 1))


def require_flag(name: str, value: Any) -> bool:
    if not is_flag(value):
        raise ValueError(f"{name} must be True or False, but is {reprlib.repr(value)}")
    return bool(value)


class Checks:
    """Applies rules to the input, and collects the rules that can be tested only at run time."""

    def __init__(self) -> None:
        # Masks that are true where an entry obeys a rule, and the matrices that must be symmetric.
        self._masks: list[Array] = []
        self._symmetric: list[Array] = []

    @property
    def passed(self) -> Array | bool:
        """Whether every rule on traced data holds."""
        return _all_hold(self._masks, self._symmetric) if self._masks or self._symmetric else True

    def refuse(self, reason: str, broken: Callable[..., Any], **arrays: Any) -> None:
        """Refuse the input if `broken(xp, *arrays)` is true at any entry.

        `xp` is `numpy` for concrete arrays, and `jax.numpy` for traced ones.
        """
        if is_traced(arrays):
            with jax.numpy_dtype_promotion("standard"):  # a user's arrays may be of any types
                self._masks.append(~broken(jnp, *map(jnp.asarray, arrays.values())))
            return
        values = {name: np.asarray(value) for name, value in arrays.items()}
        with np.errstate(all="ignore"):
            faults = np.asarray(broken(np, *values.values()))
        if faults.any():
            index = tuple(int(i) for i in np.unravel_index(faults.argmax(), faults.shape))
            entries = [_entry(name, value, index, faults.shape) for name, value in values.items()]
            raise ValueError(f"{reason}: {' and '.join(entries)}")

    def finite(self, name: str, value: Any) -> None:
        self.refuse(f"{name} must be finite", lambda xp, a: ~xp.isfinite(a), **{name: value})

    def array(
        self, name: str, value: Any, shape: tuple[int, ...], complex_too: bool = False
    ) -> Any:
        """`value` as a finite array of exactly this shape."""
        value = as_array(name, value, complex_too)
        require_shape(name, value, shape, scalar=False)
        self.finite(name, value)
        return value

    def non_negative(self, name: str, value: Any) -> None:
        self.finite(name, value)
        self.refuse(f"{name} must not be negative", lambda _, a: a < 0, **{name: value})

    def between(self, name: str, value: Any, low: float, high: float = np.inf) -> None:
        """Require low < value < high."""
        reason = f"{name} must lie in the open interval ({low:g}, {high:g})"
        self.refuse(reason, lambda _, a: ~((a > low) & (a < high)), **{name: value})

    def bounds(self, lower: Any, upper: Any, prefix: str = "") -> None:
        low, high = {f"{prefix}lower": lower}, {f"{prefix}upper": upper}
        self.refuse("lower must be a number or -inf", lambda _, a: ~(a.real < np.inf), **low)
        self.refuse("upper must be a number or +inf", lambda _, a: ~(a.real > -np.inf), **high)
        self.refuse("lower must not exceed upper", lambda _, a, b: a.real > b.real, **low, **high)
        if jnp.iscomplexobj(lower) or jnp.iscomplexobj(upper):
            self.refuse(
                "complex bounds must be finite and equal, as complex numbers have no order",
                lambda xp, a, b: ((a.imag != 0) | (b.imag != 0)) & ((a != b) | ~xp.isfinite(a)),
                **low, **high,
            )  # fmt: skip

    def symmetric(self, name: str, value: Any) -> None:
        """Require a matrix to be symmetric, or if complex Hermitian, to rounding."""
        if np.ndim(value) != 2:
            return
        if is_traced(value) and jnp.issubdtype(value.dtype, jnp.inexact):
            self._symmetric.append(jax.lax.stop_gradient(value))
            return
        if isinstance(value, np.ndarray):
            require_memory(f"checking {name}, of order {len(value)},", _SCRATCH * value.nbytes)
        kind = "Hermitian" if jnp.iscomplexobj(value) else "symmetric"
        reason = f"{name} must be {kind}, but an entry differs from its mirror image"
        self.refuse(reason, _asymmetric, **{name: value})


def symmetry_tolerance(dtype: Any) -> float:
    """How much mirror entries may differ by rounding, relative to the largest entry."""
    return 1e-5 if working_dtype(np.zeros(0, dtype)) == np.float32 else 1e-10


def _asymmetric(xp: Any, matrix: Any) -> Any:
    if not jnp.issubdtype(matrix.dtype, jnp.inexact):
        return matrix != matrix.T
    differences, sizes = _mirror_terms(xp, matrix)
    return differences > symmetry_tolerance(matrix.dtype) * sizes.max(initial=0)


def _mirror_terms(xp: Any, matrix: Any) -> tuple[Any, Any]:
    """How far each entry is from its mirror image, and the magnitudes of the finite entries."""
    differences = xp.abs(matrix - xp.conj(matrix.T))
    sizes = xp.where(xp.isfinite(matrix), xp.abs(matrix), 0)
    return xp.where(xp.isnan(differences), 0, differences), sizes


@jax.jit
def _all_hold(masks: list[Array], symmetric: list[Array]) -> Array:
    terms = [[Largest(part) for part in _mirror_terms(jnp, matrix)] for matrix in symmetric]
    passed, extremes = at_once(All(masks), terms)
    for matrix, (difference, size) in zip(symmetric, extremes, strict=True):
        passed &= difference <= symmetry_tolerance(matrix.dtype) * size
    return passed


def _entry(name: str, value: np.ndarray, index: tuple[int, ...], shape: tuple[int, ...]) -> str:
    if value.ndim == 0:
        return f"{name} = {value.item()!r}"
    return f"{name}[{', '.join(map(str, index))}] = {np.broadcast_to(value, shape)[index].item()!r}"


# Tests of whether a user's function is linear, or affine.


def require_linear(
    checks: Checks,
    name: str,
    function: Callable[[Array], Array],
    shape: tuple[int, ...],
    dtype: Any,
    home: str,
) -> None:
    """Catch a constant term or a nonlinearity, which would silently change the problem."""
    u, v = np.random.default_rng(0).normal(size=(2, *shape)).astype(dtype)

    def defect() -> Array:
        a, b, both = (function(jnp.asarray(x)) for x in (u, v, u - 2 * v))
        size = jnp.max(jnp.abs(a) + jnp.abs(b), initial=0)
        return jnp.max(jnp.abs(both - a + 2 * b), initial=0) / jnp.where(size == 0, 1, size)

    if is_traced(function) or is_per_device():
        found = defect()
    else:
        with jax.ensure_compile_time_eval():
            found = defect()
    # The allowance grows with the size, since a long sum may be far smaller than its terms.
    most = rounding.of_algorithm(dtype) * max(u.size, 1) ** 0.25
    reason = f"{name} must be linear and finite (a constant term belongs in {home})"
    checks.refuse(reason, lambda _, a: ~(a <= most), **{"its relative defect": found})


def is_affine(function: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> bool:
    """Whether the function is made of linear operations and constants alone.

    The test is whether JAX can transpose it. Such a function is defined everywhere, so a method may
    call it outside its set.
    """
    leaves, structure = jax.tree.flatten(function)
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)) for v in leaves)
    return _is_transposable(structure, types, like, jax.sharding.get_abstract_mesh())


# A solve asks about each operator some twenty times while it is traced.
@functools.lru_cache(maxsize=16)
def _is_transposable(structure: Any, types: tuple[Any, ...], like: Any, _mesh: Any) -> bool:
    def transposed(leaves: tuple[Array, ...], x: Array) -> Any:
        return jax.linear_transpose(jax.tree.unflatten(structure, leaves), x)(x)

    try:
        jax.eval_shape(transposed, types, like)
    except Exception:  # each operation that is not linear fails in its own way
        return False
    return True
