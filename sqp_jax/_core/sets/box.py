"""Products of intervals: boxes, the orthant and the whole space."""

from collections.abc import Hashable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks, as_array, as_inexact, as_real
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.root import shrinkage, sqp_root
from sqp_jax._jax.trees import largest, ratio, static

# Blocks of up to this size are concatenated, and projected in one call. For a larger one, the copy
# would cost more than the kernel that it saves.
_MAX_JOINED = 4096


class Intervals(ConvexSet):
    """A set of the form lower <= x <= upper."""

    _separable: ClassVar[bool] = True
    _is_real: ClassVar[bool] = True

    def _ends(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _box(self, like: Array) -> "Intervals":
        return self

    def _bounds(self, like: Array) -> tuple[Array, Array]:
        lower, upper = (
            jnp.broadcast_to(jnp.asarray(e, like.dtype), like.shape) for e in self._ends()
        )
        return lower, upper

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        x = as_real(x)
        lower, upper = self._bounds(x)
        # `clip` would split the derivative between equal bounds. This gives all of it to one.
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        """The root (2.13), applied to the distance from the bound that -q points at."""
        lower, upper = self._bounds(centre)
        bound = jnp.where(q > 0, lower, upper)
        # The distance shrinks by the square of this factor, which is 1 if the bound is infinite.
        shrink = shrinkage(ratio(jnp.abs(q), r * jnp.abs(centre - bound)), mu)
        # Adding the new distance to a distant bound would round the step away. So in that case
        # (2.13) is solved for the step itself.
        both = shrink * (shrink + 1)
        moved = centre - q * both / (r * (both / 2 + mu))
        near = bound + (centre - bound) * shrink**2
        return jnp.clip(jnp.where(shrink**2 > 0.5, moved, near), lower, upper)

    def _kind(self, like: Array) -> Hashable | None:
        return type(self) if like.size <= _MAX_JOINED else None  # type: ignore[return-value]

    def _interior(self, like: Array) -> Array:
        lower, upper = self._bounds(like)
        margin = jnp.minimum(1, (upper - lower) / 2)
        return jnp.clip(jnp.ones_like(like), lower + margin, upper - margin)

    def _support(self, v: Array) -> tuple[Array, Array]:
        lower, upper = self._bounds(v)
        bound = jnp.where(v > 0, upper, lower)
        finite = jnp.isfinite(bound)
        return jnp.sum(jnp.where(finite, bound, 0) * v), jnp.where(finite, 0, v)

    def _recession(self, direction: Array) -> Array:
        lower, upper = self._bounds(direction)
        return jnp.where(jnp.isinf(jnp.where(direction > 0, upper, lower)), direction, 0)

    def _extent(self, like: Array) -> Array:
        lower, upper = (jnp.where(e == 0, jnp.inf, jnp.abs(e)) for e in self._bounds(like))
        return jnp.minimum(lower, upper)


class Box(Intervals):
    """The arrays with `lower <= x <= upper`. Bounds broadcast, and may be infinite or equal."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        lower = -np.inf if self.lower is None else as_array("lower", self.lower)
        upper = np.inf if self.upper is None else as_array("upper", self.upper)
        vars(self).update(lower=lower, upper=upper)
        try:
            self._shape()
        except ValueError:
            shapes = f"{np.shape(lower)} and {np.shape(upper)}"
            raise ValueError(f"lower and upper have shapes {shapes}, which differ") from None
        Checks().bounds(lower, upper)

    def _ends(self) -> tuple[Any, Any]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def _shape(self) -> tuple[int, ...] | None:
        return np.broadcast_shapes(np.shape(self.lower), np.shape(self.upper)) or None

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        own = self._shape() or ()
        ends = zip(own[::-1], shape[::-1], strict=False)
        if len(own) > len(shape) or any(a not in (1, b) for a, b in ends):
            raise ValueError(f"{name} has shape {shape}, but its lower and upper have shape {own}")
        checks.bounds(self.lower, self.upper)


class NonNegative(Intervals):
    """The arrays with `x >= 0`: the set of the paper's theory."""

    def _ends(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        return sqp_root(centre, q, r, mu)


class Free(Intervals):
    """All arrays."""

    _is_real: ClassVar[bool] = False

    def _ends(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def project(self, x: Array) -> Array:
        """`x` itself."""
        return as_inexact(x)

    def _interior(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def _support(self, v: Array) -> tuple[Array, Array]:
        return jnp.zeros((), v.real.dtype), v

    def _recession(self, direction: Array) -> Array:
        return direction


class FixedDiagonal(Intervals):
    """The n x n matrices whose diagonal entries all equal `value`."""

    value: Any
    n: int = static()

    def _ends(self) -> tuple[Any, Any]:
        diagonal = jnp.eye(self.n, dtype=bool)
        return jnp.where(diagonal, self.value, -np.inf), jnp.where(diagonal, self.value, np.inf)


def is_active(gap: Array, x: Array) -> Array:
    """Whether each entry of `x`, which is `gap` inside a bound, is on that bound to rounding."""
    return gap <= jnp.finfo(x.dtype).eps ** 0.5 * largest(x)


def interval(lower: Any, upper: Any) -> Box:
    """A `Box` from bounds that have been checked already. None means no bound."""
    return Box(None, None)._with(lower=lower, upper=upper)
