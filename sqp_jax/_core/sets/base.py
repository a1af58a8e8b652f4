"""The interface of a convex set, with default methods that are right for any closed convex set."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self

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
    # Whether its step takes a decomposition, and whether it has no complex points.
    _is_spectral: ClassVar[bool] = False
    _is_real: ClassVar[bool] = False
    # Whether it also carries a block's nonsmooth term, as `terms/base.py` explains.
    _has_term: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._is_built_in |= cls.__module__.startswith("sqp_jax.")

    def project(self, x: Array) -> Array:
        """The point of the set nearest to `x`."""
        raise NotImplementedError

    def _prox(self, x: Array, step: ArrayLike) -> Array:
        """The u in the set that minimises step * g(u) + |u - x|^2 / 2, for the block's term g.

        `step` is the same for tied entries. With no term, this is the projection.
        """
        return self.project(x)

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        """The SQP step from `centre` along -q, which is any point that satisfies (2.14)."""
        return self._prox(centre - 2 * q / (r * (1 + mu)), 2 / (r * (1 + mu)))

    def _tied_axes(self, ndim: int) -> int:
        """The set is a product of parts that each span so many trailing axes of a block."""
        return 0 if self._separable else ndim

    def _box(self, like: Array) -> Any:
        """The set as `Intervals`, if it is a box."""
        return None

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
        return jnp.zeros((), v.real.dtype), v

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

    def _metric(self, diagonal: Array, reduce: Callable[..., Array] = jnp.max) -> Array:
        """Make `diagonal` a metric in which `project` is still the projection.

        On a product of intervals any diagonal will do. Any other set needs one number for each of
        its parts.
        """
        if jnp.ndim(diagonal) == 0 or (axes := self._tied_axes(diagonal.ndim)) == 0:
            return diagonal
        if axes == diagonal.ndim:
            return reduce(diagonal)
        return reduce(diagonal, tuple(range(-axes, 0)), keepdims=True)

    def _congruence(self, sizes: Array) -> Array | None:
        """Scales d_i d_j that match the diagonal of `sizes`, if X -> D X D changes no step."""
        return None

    # Steps that reuse a decomposition. `bases.py` explains them.

    def _first_basis(self, like: Array) -> Any:
        """What the first such step starts from, or None if the set takes none."""
        return None

    def _nearly_projected(self, basis: Any, x: Array) -> Array:
        """The projection to first order, by matrix products alone. With no basis it is NaN."""
        raise NotImplementedError

    def _polished(self, x: Array) -> Array:
        """A point of the set, in place of one that such a step has left only nearly in it."""
        return self.project(x)

    def _kept_step(
        self, basis: Any, allowed: Array, centre: Array, plain: Array, step: ArrayLike, mu: Any
    ) -> tuple[Array, Any]:
        """`_step` to within about `allowed`, given the plain gradient step, and the next basis.

        With no `mu` it is `_prox(plain, step)`.
        """
        raise NotImplementedError

    # What the verdict needs to know of the block's term. The defaults are right for no term.

    def _cost(self, like: Array) -> Array:
        """For each entry, the size of the term's slope, if that does not depend on x, or else 0."""
        return jnp.zeros_like(like)

    def _cost_over(self, lengths: Array) -> Array:
        """The size of the term's slope at a point whose entries have about these lengths."""
        return self._cost(lengths)

    def _force(self, gradient: Array) -> Array:
        """The size of the term's slope, near a point at which it balances this gradient."""
        return jnp.zeros_like(gradient)

    def _work(self, like: Array) -> Array | None:
        """Each entry's length times the term's slope, if that does not depend on x."""
        return None

    def _growth(self, direction: Array) -> Array:
        """The term's slope far out along a direction that `_recession` has given."""
        return jnp.zeros((), direction.real.dtype)

    def _imbalance(self, x: Array, gradient: Array) -> tuple[Array, Array] | None:
        """The term's own test of stationarity, if it has one: a relative error, and its terms."""
        return None

    def _muted(self, off: Array) -> Self:
        """The same set, with no term if `off` is true."""
        return self


class Cone(ConvexSet):
    """A closed convex cone."""

    def _nearest_to_origin(self, zero: Array) -> Array:
        return zero

    def _support(self, v: Array) -> tuple[Array, Array]:
        # What is left of v after its projection lies in the polar cone, where the supremum is 0.
        return jnp.zeros((), v.real.dtype), self.project(v)

    def _recession(self, direction: Array) -> Array:
        return self.project(direction)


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
        if not domain._separable and domain._tied_axes(arrays[i].ndim) == arrays[i].ndim
    }
    (tops,) = at_once({key: Largest(array) for key, array in whole.items()})
    tops = {key: positive_or(top, 1) for key, top in tops.items()}
    (norms,) = at_once({key: Norm(array / tops[key]) for key, array in whole.items()})

    def one(k: int, i: int, array: Array) -> Array:
        if (k, i) in whole:
            return jnp.broadcast_to(tops[k, i] * (norms[k, i] / array.size**0.5), array.shape)
        return array if sets[i]._separable else _by_parts(sets[i], array)

    return [tuple(one(k, i, a) for i, a in enumerate(arrays)) for k, arrays in enumerate(sizes)]


def tied_mean(domain: ConvexSet, values: Array) -> Array:
    """Replace each value by the mean over the entries that the set ties it to."""
    return jnp.broadcast_to(domain._metric(values, jnp.mean), values.shape)


def _by_parts(domain: ConvexSet, sizes: Array) -> Array:
    top = positive_or(domain._metric(sizes), 1)
    mean = domain._metric((sizes / top) ** 2, jnp.mean)
    return jnp.broadcast_to(top * jnp.sqrt(mean), sizes.shape)
