"""The interface of a term g, and the object that joins a term to its block's set.

A block's step is the prox of g plus the set's indicator. With no term, that is the projection. So a
method sees only a `ConvexSet`, whose private methods say what more there is.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.checks import Checks, as_array
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import Intervals
from sqp_jax._jax.control import repeat
from sqp_jax._jax.functions import as_pytree
from sqp_jax._jax.trees import Node, positive_or, static
from sqp_jax._linalg.krylov import pseudorandom
from sqp_jax._linalg.norms import euclidean


class Term(Node):
    """`weight` times a convex function. Arrays of sizes have the block's shape."""

    weight: Any = 1.0

    # Whether it is a sum over entries, and whether its step takes a decomposition.
    _separable: ClassVar[bool] = False
    _is_spectral: ClassVar[bool] = False
    # Whether its slope is bounded, as that of a norm is.
    _is_lipschitz: ClassVar[bool] = False
    _is_real: ClassVar[bool] = False

    def __post_init__(self) -> None:
        vars(self).update(weight=as_array("weight", self.weight))
        self._check_weight(Checks())

    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The u that minimises `step * g(u) + |u - x|^2 / 2`."""
        raise NotImplementedError

    def _check_weight(self, checks: Checks) -> None:
        checks.non_negative("weight", self.weight)

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        """Check the weight, and that the term applies to a block of this shape."""
        self._check_weight(checks)

    def _tied_axes(self, ndim: int) -> int:
        return 0 if self._separable else ndim

    def _weights(self, like: Array) -> Array:
        """The weight, with as many axes as the block."""
        weight = jnp.asarray(self.weight, like.real.dtype)
        if self._separable:
            return jnp.broadcast_to(weight, like.shape)
        return weight.reshape(weight.shape + (1,) * (like.ndim - weight.ndim))

    def _times(self, step: ArrayLike, like: Array) -> Array:
        """The weight times the step."""
        step = jnp.asarray(step, like.real.dtype)
        return self._weights(like) * step.reshape((1,) * (like.ndim - step.ndim) + step.shape)

    def _within(self, domain: ConvexSet) -> ConvexSet:
        """The closure of the part of the block's set on which the term is finite."""
        return domain

    # `ConvexSet` explains the rest.

    def _cost(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def _cost_over(self, lengths: Array) -> Array:
        return self._cost(lengths)

    def _work(self, like: Array) -> Array | None:
        return None

    def _growth(self, direction: Array) -> Array | None:
        """None if the term may grow faster than linearly."""
        return None

    def _imbalance(self, x: Array, gradient: Array) -> tuple[Array, Array] | None:
        return None

    def _first_basis(self, like: Array) -> Any:
        return None


class WithTerm(ConvexSet):
    """A block's set with its term. `project` finds the nearest point at which both allow x."""

    domain: ConvexSet
    term: Any

    _has_term: ClassVar[bool] = True

    @property
    def _separable(self) -> bool:  # type: ignore[override]
        return bool(self.term._separable)

    @property
    def _is_spectral(self) -> bool:  # type: ignore[override]
        return bool(self.term._is_spectral)

    @property
    def _is_real(self) -> bool:  # type: ignore[override]
        return self.term._is_real or self.domain._is_real

    @property
    def _set(self) -> ConvexSet:
        allowed: ConvexSet = self.term._within(self.domain)
        return allowed

    def _tied_axes(self, ndim: int) -> int:
        return int(self.term._tied_axes(ndim))

    def _prox(self, x: Array, step: ArrayLike) -> Array:
        moved: Array = self.term.prox(x, self._metric(jnp.asarray(step, x.real.dtype)))
        # On an interval, a convex function is least at the point nearest to its own minimum.
        return self.domain.project(moved) if self._separable else moved

    def _muted(self, off: Array) -> Self:
        return self._with(term=self.term._with(weight=jnp.where(off, 0, self.term.weight)))

    def _force(self, gradient: Array) -> Array:
        # Where the slope has no bound, it is about the gradient that it has to balance.
        size = jnp.abs(gradient)
        return self._cost(size) + (0 if self.term._is_lipschitz else size)

    def _recession(self, direction: Array) -> Array:
        is_linear = jax.eval_shape(self.term._growth, direction) is not None
        return self._set._recession(direction) if is_linear else jnp.zeros_like(direction)

    def _growth(self, direction: Array) -> Array:
        growth = self.term._growth(direction)
        return super()._growth(direction) if growth is None else jnp.asarray(growth)

    def _check(self, checks: Checks, name: str, shape: tuple[int, ...]) -> None:
        self.term._check(checks, name, shape)
        self.domain._check(checks, name, shape)
        self._set._check(checks, name, shape)

    def _shape(self) -> tuple[int, ...] | None:
        own = jnp.shape(self.term.weight) if self._separable else ()
        return self.domain._shape() or own or None

    def project(self, x: Array) -> Array:
        return self._set.project(x)

    def _box(self, like: Array) -> Intervals | None:
        return self._set._box(like) if self._separable else None

    def _nearest_to_origin(self, zero: Array) -> Array:
        return self._set._nearest_to_origin(zero)

    def _interior(self, like: Array) -> Array:
        return self._set._interior(like)

    def _support(self, v: Array) -> tuple[Array, Array]:
        return self._set._support(v)

    def _extent(self, like: Array) -> Array:
        return self._set._extent(like)

    def _congruence(self, sizes: Array) -> Array | None:
        return self._set._congruence(sizes)

    def _cost(self, like: Array) -> Array:
        return jnp.broadcast_to(self.term._cost(like), like.shape)

    def _cost_over(self, lengths: Array) -> Array:
        return jnp.broadcast_to(self.term._cost_over(lengths), lengths.shape)

    def _work(self, like: Array) -> Array | None:
        work = self.term._work(like)
        return None if work is None else jnp.broadcast_to(work, like.shape)

    def _imbalance(self, x: Array, gradient: Array) -> Any:
        return self.term._imbalance(x, gradient)

    def _first_basis(self, like: Array) -> Any:
        return self.term._first_basis(like)

    def _polished(self, x: Array) -> Array:
        return x  # the one term that keeps a basis keeps its steps definite

    def _kept_step(
        self, basis: Any, allowed: Array, centre: Array, plain: Array, step: ArrayLike, mu: Any
    ) -> Any:
        step = self._metric(jnp.asarray(step, plain.real.dtype))
        return self.term._kept_step(basis, allowed, plain, step)


# A user's term, known only by its prox.

# A term may be flat near the origin, as a hinge is. It is then probed this many times further out.
_FARTHER = 1024
# A step stays within this power of the extreme floats, as a formula may divide by it or square it.
_STEP_POWER = 0.45


class Proximal(Term):
    """A user's term. Its `weight` is 1, until a solve switches it off."""

    function: Any = None
    is_complex: bool = static(default=False)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        info = jnp.finfo(x.dtype)
        step = jnp.clip(
            self._times(step, x).reshape(()), info.tiny**_STEP_POWER, info.max**_STEP_POWER
        )
        result: Array = self.function(x, step)
        return result

    def _within(self, domain: ConvexSet) -> ConvexSet:
        return _Finite(self)

    def _as_argument(self, real: Array) -> Array:
        return jax.lax.complex(real, 0 * real) if self.is_complex else real

    def _cost_over(self, lengths: Array) -> Array:
        """The slope on the way from a point of about these lengths to the term's least point."""
        way = pseudorandom(lengths.shape, lengths.dtype) * lengths
        near, far = jax.lax.map(self._slope_from, jnp.stack([way, _FARTHER * way]))
        return positive_or(near, far) / lengths.size**0.5

    def _slope_from(self, x: Array) -> Array:
        """Find by bisection the step that goes half of the way there, or half the length of x."""
        x = self._as_argument(x)
        start, info = self.prox(x, 0), jnp.finfo(x.dtype)

        def size(v: Array) -> Array:
            return positive_or(euclidean(v, v.ndim).reshape(()), 0)

        def move(exponent: Array) -> Array:
            return size(self.prox(start, jnp.exp2(exponent)) - start)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_short = move(middle) < goal
            return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

        widest = jnp.asarray(info.maxexp // 4, info.dtype)
        goal = jnp.minimum(move(widest), size(x)) / 2
        _, high = repeat((info.maxexp // 2).bit_length(), halve, (-widest, widest))
        # The prox of a set moves a point of that set only by rounding.
        return jnp.where(goal > info.eps**0.5 * size(x), move(high) / jnp.exp2(high), 0)


class _Finite(ConvexSet):
    """Where a user's term is finite. As the step tends to 0, its prox tends to this projection."""

    term: Proximal

    def project(self, x: Array) -> Array:
        return self.term.prox(x, 0)

    def _nearest_to_origin(self, zero: Array) -> Array:
        return self._limit(zero, jnp.finfo(zero.dtype).tiny ** _STEP_POWER)

    def _extent(self, like: Array) -> Array:
        """The size of the term's least point, which states a length as a bound does."""
        zero = self.term._as_argument(jnp.zeros_like(like))
        least = self._limit(zero, jnp.finfo(like.dtype).max ** _STEP_POWER / 4)
        size = euclidean(least, least.ndim) / like.size**0.5
        return jnp.broadcast_to(positive_or(size, jnp.inf), like.shape)

    def _limit(self, zero: Array, step: float) -> Array:
        """The prox at 0 for an extreme step, but 0 wherever that still depends on the step."""
        one, other = self.term.prox(zero, step), self.term.prox(zero, 4 * step)
        return jnp.where(jnp.abs(one - other) < jnp.abs(one) / 4, one, 0)


def as_term(term: Any) -> Term:
    """What `Block` keeps of its `term`."""
    if isinstance(term, type):
        raise ValueError(f"term must be an instance: write {term.__name__}()")
    if isinstance(term, Term) and type(term).__module__.startswith("sqp_jax."):
        return term
    if not callable(getattr(term, "prox", None)):
        remedy = "; a set belongs in domain" if hasattr(term, "project") else ""
        raise ValueError(f"term must have a prox method, but is {type(term).__name__}{remedy}")
    if jax.tree_util.all_leaves([term]):
        return Proximal(function=as_pytree(term.prox))
    return Proximal(function=jax.tree_util.Partial(_prox_of, term))


def _prox_of(term: Any, x: Array, step: Array) -> Any:
    return term.prox(x, step)
