"""The interface of a convex set, with default methods that are right for any closed convex set."""

from collections.abc import Callable, Hashable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks
from sqp_jax._jax.trees import Node


class ConvexSet(Node):
    """Base class of closed convex sets. A subclass defines `project`.

    It is a frozen dataclass whose annotated fields are its data, so `jit` and `grad` can reach
    them.
    """

    # A user's `project` is traced as an operator is, as it may close over other data. A built-in
    # set is used as it is, and may improve on the private methods.
    _is_built_in: ClassVar[bool] = False
    # Whether the set is a product of intervals, so that each entry may have its own step length.
    _separable: ClassVar[bool] = False
    # Whether it is a product of one set for each row of a block.
    _by_rows: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._is_built_in |= cls.__module__.startswith("sqp_jax.")

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        raise NotImplementedError

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        """The SQP step from `centre` along -q, which is any point that satisfies (2.14)."""
        return self.project(centre - 2 * q / (r * (1 + mu)))

    def _kind(self, like: Array) -> Hashable | None:
        """A key that is equal for blocks that can be projected in one call, or None if none can."""
        return None

    def _nearest_to_origin(self, zero: Array) -> Array:
        return self.project(zero)

    def _interior(self, like: Array) -> Array:
        """A point well inside the set, if one is known."""
        return self.project(jnp.ones_like(like))

    def _tangential(self, x: Array, gradient: Array) -> Array:
        """The gradient at x, less any part that an equation of the set balances."""
        return gradient

    def _support(self, v: Array) -> tuple[Array, Array]:
        """The support function, for proofs of infeasibility.

        sup <v, x> over the set may be infinite. So v is split as w + leak, where the supremum for w
        is finite. The result is that supremum, and the leak. By default nothing is known of the
        set, and all of v leaks.
        """
        return jnp.zeros((), v.dtype), v

    def _recession(self, direction: Array) -> Array:
        """A direction near this one along which the set is known to be unbounded, or zero."""
        return jnp.zeros_like(direction)

    def _extent(self, like: Array) -> Array:
        """For each entry, the smallest nonzero magnitude among its bounds, or infinity."""
        return jnp.full_like(like, jnp.inf)

    def _shape(self) -> tuple[int, ...] | None:
        """The shape of the set's points, if its data gives it."""
        return None

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        """Check the set's data for a block of this shape."""

    def _metric(self, diagonal: Array, reduce: Callable[[Array], Array] = jnp.max) -> Array:
        """Make `diagonal` a metric in which `project` is still the projection.

        On a product of intervals any diagonal will do. Any other set needs a single number.
        """
        return diagonal if self._separable else reduce(diagonal)


class Projected(ConvexSet):
    """A user's set, known only by its projection."""

    projection: Callable[[Array], Array]

    def project(self, x: Array) -> Array:
        return self.projection(x)
