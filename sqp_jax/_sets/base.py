"""What the solver asks of a set, with the answers that hold for any closed convex set."""

from collections.abc import Callable, Hashable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._base.checks import Checks
from sqp_jax._base.trees import Node


class ConvexSet(Node):
    """A closed convex set. Only `project` is required; the rest may be made sharper."""

    # Whether the set is a product of intervals, so that each entry may have its own metric.
    _separable: ClassVar[bool] = False
    # Whether it is a product of one set for each row of a block.
    _by_rows: ClassVar[bool] = False

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        raise NotImplementedError

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        """The SQP step from `centre` against `q`: a point that satisfies (2.14)."""
        return self.project(centre - 2 * q / (r * (1 + mu)))

    def _kind(self, like: Array) -> Hashable | None:
        """A key that is equal for blocks that one call can serve, or None if there are none."""
        return None

    def _nearest_to_origin(self, zero: Array) -> Array:
        return self.project(zero)

    def _interior(self, like: Array) -> Array:
        """A point well inside the set, if one is known."""
        return self.project(jnp.ones_like(like))

    def _is_at_bound(self, x: Array) -> Array:
        """Which entries of a point in the set lie on a bound of their own, as far as is known."""
        return x == 0

    def _support(self, v: Array) -> tuple[Array, Array]:
        """Split v = w + leak so that sup <w, x> over the set is finite: that value, and leak."""
        return jnp.zeros((), v.dtype), v

    def _recession(self, direction: Array) -> Array:
        """A direction near this one along which the set is known to be unbounded."""
        return jnp.zeros_like(direction)

    def _extent(self, like: Array) -> Array:
        """For each entry, the smallest nonzero length in the set's data, or infinity."""
        return jnp.full_like(like, jnp.inf)

    def _shape(self) -> tuple[int, ...] | None:
        """The shape of the set's points, if its data gives it."""
        return None

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        """Check the set's data for a block of this shape."""

    def _metric(self, diagonal: Array, reduce: Callable[[Array], Array] = jnp.max) -> Array:
        """A diagonal that the set admits as a metric: this one, or else a scalar."""
        return diagonal if self._separable else reduce(diagonal)


class Projected(ConvexSet):
    """A user's set, known only by its projection."""

    projection: Callable[[Array], Array]

    def project(self, x: Array) -> Array:
        return self.projection(x)
