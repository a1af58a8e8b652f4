"""Couplings that are made of others: for named constraints, and for a stack of like blocks."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Coupling, EntryMap, Shape
from sqp_jax._jax.trees import static


class _Composed(Coupling):
    """It hands each question about entries to the couplings that it is made of."""

    def entries(self, function: EntryMap) -> Coupling | None:
        found: Coupling | None = self.mapped(lambda part: part.entries(function))
        return found

    def squares(self) -> Any:
        return self.mapped(lambda part: part.squares())

    def magnitudes(self) -> Any:
        return self.mapped(lambda part: part.magnitudes())


class Placed(_Composed):
    """A map into a run of the rows. Where that starts is data, so two such maps can be stacked."""

    inner: Coupling
    start: Any
    # The shapes of the block and of the run, and the number of all the rows.
    source: Shape = static()
    target: Shape = static()
    rows: int = static()

    def apply(self, x: Array) -> Array:
        zero = jnp.zeros(self.rows, x.dtype)
        return jax.lax.dynamic_update_slice(zero, self.inner.apply(x).ravel(), [self.start])

    def adjoint(self, y: Array) -> Array:
        run = jax.lax.dynamic_slice(y, [self.start], [math.prod(self.target)])
        return self.inner.adjoint(run.reshape(self.target)).reshape(self.source)

    def summed(self, x: Array) -> Array:
        values = jax.vmap(lambda inner, x: inner.apply(x).ravel())(self.inner, x)
        places = self.start[:, None] + jnp.arange(values.shape[1], dtype=self.start.dtype)[None]
        return jnp.zeros(self.rows, x.dtype).at[places].add(values)

    def mapped(self, change: Callable[..., Any], *arrays: Array) -> Self | None:
        inner = self.inner.mapped(change, *arrays)
        return inner and self._with(inner=inner)


class Added(_Composed):
    """The sum of some maps from one block, whose results have one shape."""

    parts: tuple[Coupling, ...]

    def apply(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (part.apply(x) for part in self.parts))

    def adjoint(self, y: Array) -> Array:
        return functools.reduce(jnp.add, (part.adjoint(y) for part in self.parts))

    def summed(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (part.summed(x) for part in self.parts))

    def mapped(self, change: Callable[..., Any], *arrays: Array) -> Self | None:
        parts = tuple(part.mapped(change, *arrays) for part in self.parts)
        return None if None in parts else self._with(parts=parts)


class Summed(_Composed):
    """The sum over a stack of maps, each of whose arrays has the stack's axis first.

    Each acts on its own member of a stack of blocks or, if they are `shared`, all on one block.
    """

    members: Coupling
    # 0, 1, 2 and so on. It gives the stack a length even if the maps hold no data.
    indices: Any
    # The shapes of one block, and of the rows.
    source: Shape = static()
    target: Shape = static()
    shared: bool = static(default=False)

    def _stack(self, x: Array) -> Array:
        return jnp.broadcast_to(x[None], (len(self.indices), *x.shape)) if self.shared else x

    def _each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        return jax.vmap(function, axis_size=len(self.indices))(self.members, *arrays)

    def apply(self, x: Array) -> Array:
        return self.members.summed(self._stack(x)).reshape(self.target)

    def adjoint(self, y: Array) -> Array:
        found: Array = self._each(lambda member: member.adjoint(y).reshape(self.source))
        return jnp.sum(found, 0) if self.shared else found

    def dense(self, source: Shape, target: Shape, dtype: Any) -> Array:
        found = self._each(lambda member: member.dense(self.source, target, dtype))
        if self.shared:
            return jnp.sum(found, 0)
        return jnp.swapaxes(found, 0, 1).reshape(math.prod(target), math.prod(source))

    def mapped(self, change: Callable[..., Any], *arrays: Array) -> Self | None:
        members = self._each(lambda m, *own: m.mapped(change, *own), *map(self._stack, arrays))
        return members and self._with(members=members)
