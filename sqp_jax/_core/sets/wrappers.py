"""Sets that are made from another: a stack of like sets, and a complex set stored as real pairs."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import Intervals, interval
from sqp_jax._jax.stacking import map_stack
from sqp_jax._jax.trees import static


def _spread(number: ArrayLike, like: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(number, like.dtype), like.shape)


class _Wrapper(ConvexSet):
    """It hands each question to the `inner` set."""

    inner: ConvexSet

    def _ask(self, question: Callable[..., Any], *points: Any, sizes: Array | None = None) -> Any:
        """`question(inner, *points)`. Any real `sizes`, such as step lengths, are passed last."""
        raise NotImplementedError

    def _ask_of_sizes(self, question: Callable[..., Any], sizes: Array) -> Any:
        """The same for a question that maps sizes to sizes."""
        return self._ask(question, sizes=sizes)

    @property
    def _has_term(self) -> bool:  # type: ignore[override]
        return self.inner._has_term

    @property
    def _is_spectral(self) -> bool:  # type: ignore[override]
        return self.inner._is_spectral

    def _muted(self, off: Array) -> Self:
        return self._with(inner=self.inner._muted(off))

    def project(self, x: Array) -> Array:
        return self._ask(lambda s, v: s.project(v), x)

    def _prox(self, x: Array, step: ArrayLike) -> Array:
        return self._ask(lambda s, v, t: s._prox(v, t), x, sizes=_spread(step, x))

    def _step(self, centre: Array, q: Array, r: ArrayLike, mu: ArrayLike) -> Array:
        if self._has_term:
            return super()._step(centre, q, r, mu)
        return self._ask(lambda s, a, q: s._step(a, q, 1, mu), centre, q / r)

    def _nearest_to_origin(self, zero: Array) -> Array:
        return self._ask(lambda s, v: s._nearest_to_origin(v), zero)

    def _interior(self, like: Array) -> Array:
        return self._ask(lambda s, v: s._interior(v), like)

    def _support(self, v: Array) -> tuple[Array, Array]:
        values, leak = self._ask(lambda s, v: s._support(v), v)
        return jnp.sum(values), leak

    def _recession(self, direction: Array) -> Array:
        return self._ask(lambda s, v: s._recession(v), direction)

    def _growth(self, direction: Array) -> Array:
        return jnp.sum(self._ask(lambda s, v: s._growth(v), direction))

    def _imbalance(self, x: Array, gradient: Array) -> Any:
        return self._ask(lambda s, v, g: s._imbalance(v, g), x, gradient)

    def _extent(self, like: Array) -> Any:
        return self._ask_of_sizes(lambda s, v: s._extent(v), like)

    def _cost(self, like: Array) -> Any:
        return self._ask_of_sizes(lambda s, v: s._cost(v), like)

    def _cost_over(self, lengths: Array) -> Any:
        return self._ask_of_sizes(lambda s, v: s._cost_over(v), lengths)

    def _force(self, gradient: Array) -> Any:
        return self._ask_of_sizes(lambda s, v: s._force(v), jnp.abs(gradient))

    def _work(self, like: Array) -> Any:
        return self._ask_of_sizes(lambda s, v: s._work(v), like)

    def _congruence(self, sizes: Array) -> Any:
        return self._ask_of_sizes(lambda s, v: s._congruence(v), sizes)

    def _first_basis(self, like: Array) -> Any:
        return self._ask(lambda s, v: s._first_basis(v), like)

    def _nearly_projected(self, basis: Any, x: Array) -> Array:
        return self._ask(lambda s, *rest: s._nearly_projected(*rest), basis, x)

    def _polished(self, x: Array) -> Array:
        return self._ask(lambda s, v: s._polished(v), x)

    def _kept_step(
        self, basis: Any, allowed: Array, centre: Array, plain: Array, step: ArrayLike, mu: Any
    ) -> Any:
        def question(inner: ConvexSet, basis: Any, centre: Array, plain: Array, step: Array) -> Any:
            return inner._kept_step(basis, allowed, centre, plain, step, mu)

        return self._ask(question, basis, centre, plain, sizes=_spread(step, plain))


class Each(_Wrapper):
    """One set for each member of a stack. Each array of `inner` has the stack's axis first."""

    # Whether a user's function in `inner` must take the members one after another.
    in_turn: bool = static(default=False)

    def _ask(self, question: Callable[..., Any], *points: Any, sizes: Array | None = None) -> Any:
        given = points if sizes is None else (*points, sizes)
        return map_stack(question, self.inner, *given, in_turn=self.in_turn)

    @property
    def _separable(self) -> bool:  # type: ignore[override]
        return self.inner._separable

    def _tied_axes(self, ndim: int) -> int:
        return jax.tree.map(_of_a_member, self.inner)._tied_axes(ndim - 1)

    def _box(self, like: Array) -> Intervals | None:
        if not self._separable:
            return None
        return interval(*self._ask(lambda s, v: s._box(v)._bounds(v), like))


def _of_a_member(stacked: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(stacked.shape[1:], stacked.dtype)


def to_pairs(z: Array) -> Array:
    """The real and imaginary parts, along a new last axis. That keeps Re <z, w> as it is."""
    return jnp.stack([jnp.real(z), jnp.imag(z)], -1)


def from_pairs(pairs: Array) -> Array:
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


class Paired(_Wrapper):
    """A set of complex arrays, each of which is stored as `to_pairs` gives it."""

    def _ask(self, question: Callable[..., Any], *points: Any, sizes: Array | None = None) -> Any:
        # An eigenbasis is no array, and passes as it is.
        given = [from_pairs(v) if isinstance(v, Array) else v for v in points]
        found = question(self.inner, *given, *([] if sizes is None else [sizes[..., 0]]))
        if isinstance(found, tuple):
            return tuple(to_pairs(v) if isinstance(v, Array) else v for v in found)
        return to_pairs(found) if isinstance(found, Array) else found

    def _ask_of_sizes(self, question: Callable[..., Any], sizes: Array) -> Any:
        found = question(self.inner, jnp.max(sizes, -1))
        return None if found is None else jnp.broadcast_to(found[..., None], sizes.shape)

    def _tied_axes(self, ndim: int) -> int:
        return self.inner._tied_axes(ndim - 1) + 1
