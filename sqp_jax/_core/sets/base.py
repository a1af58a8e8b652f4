"""The interface of a convex set, with default methods that are right for any closed convex set."""

from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks
from sqp_jax._jax.reductions import Largest, Norm, at_once
from sqp_jax._jax.trees import Node, positive_or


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


# Common sizes for entries that a set does not treat separately.
#
# The stopping test compares each entry's error with that entry's size. On a cone or a simplex the
# projection mixes entries, so a small one cannot be more accurate than its large neighbours. Such
# entries are *pooled*: each is given the root mean square of their sizes.


def pooled(sets: Sequence[ConvexSet], *sizes: Sequence[Array]) -> list[tuple[Array, ...]]:
    """Pool the sizes. Each argument, and each result, has one array for each set.

    Sizes are divided by their largest before they are squared, so that nothing overflows.
    """
    whole = {
        (k, i): arrays[i]
        for k, arrays in enumerate(sizes)
        for i, domain in enumerate(sets)
        if not (domain._separable or domain._by_rows)
    }
    (tops,) = at_once({key: Largest(array) for key, array in whole.items()})
    tops = {key: positive_or(top, 1) for key, top in tops.items()}
    (norms,) = at_once({key: Norm(array / tops[key]) for key, array in whole.items()})

    def one(k: int, i: int, array: Array) -> Array:
        if (k, i) in whole:
            return jnp.broadcast_to(tops[k, i] * (norms[k, i] / array.size**0.5), array.shape)
        return _by_rows(array) if sets[i]._by_rows else array

    return [tuple(one(k, i, a) for i, a in enumerate(arrays)) for k, arrays in enumerate(sizes)]


def tied_mean(domain: ConvexSet, values: Array) -> Array:
    """Replace each value by the mean over the entries that the set ties it to."""
    if domain._separable:
        return values
    axis = -1 if domain._by_rows else None
    return jnp.broadcast_to(jnp.mean(values, axis, keepdims=True), values.shape)


def _by_rows(sizes: Array) -> Array:
    top = positive_or(jnp.max(sizes, -1, keepdims=True), 1)
    mean = jnp.mean((sizes / top) ** 2, -1, keepdims=True)
    return jnp.broadcast_to(top * jnp.sqrt(mean), sizes.shape)
