"""The Cartesian product of several stacks of cones."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._interior.cones.base import ConeStack, Pair
from sqp_jax._interior.cones.orthant import Orthant
from sqp_jax._jax.trees import Node


class Cones(Node):
    """Stacks of cones, whose rows follow one another. Their points are tuples."""

    stacks: tuple[ConeStack, ...]

    @classmethod
    def stacking(cls, cones: Sequence[ConeStack]) -> tuple[Self, np.ndarray]:
        """One stack for all cones of one kind and size, and where each row was among `cones`."""
        places: dict[tuple[type[ConeStack], int], list[np.ndarray]] = {}
        for cone, first in zip(cones, cls(tuple(cones)).starts, strict=False):
            if cone.rows:  # every cone of size 1 is the orthant
                kind = Orthant if cone.size == 1 else type(cone)
                places.setdefault((kind, cone.size), []).append(first + np.arange(cone.rows))
        stacks = (
            kind(sum(map(len, runs)) // kind(1, size).width, size)
            for (kind, size), runs in places.items()
        )
        order = np.concatenate([np.zeros(0, int), *itertools.chain(*places.values())])
        return cls(tuple(stacks)), order.astype(np.int32)

    @property
    def starts(self) -> list[int]:
        """The first row of each stack, and then the number of all the rows."""
        return list(itertools.accumulate((stack.rows for stack in self.stacks), initial=0))

    @property
    def rows(self) -> int:
        return self.starts[-1]

    def unpacked(self, rows: Array) -> tuple[Array, ...]:
        spans = zip(self.stacks, itertools.pairwise(self.starts), strict=True)
        return tuple(stack.unpacked(rows[..., first:last]) for stack, (first, last) in spans)

    def packed(self, points: tuple[Array, ...]) -> Array:
        pairs = zip(self.stacks, points, strict=True)
        return jnp.concatenate([stack.packed(point) for stack, point in pairs], -1)

    @property
    def degree(self) -> int:
        return sum(stack.degree for stack in self.stacks)

    def diagonals(self) -> np.ndarray:
        """`ConeStack.diagonals`, for every row."""
        return self._for_every_row([stack.diagonals() for stack in self.stacks])

    def ties(self) -> np.ndarray:
        """`ConeStack.ties`, for every row."""
        return self._for_every_row([stack.ties() for stack in self.stacks])

    def _for_every_row(self, of_one: list[np.ndarray]) -> np.ndarray:
        parts = [
            first + stack.width * np.arange(stack.count)[:, None] + rows[:, None]
            for stack, rows, first in zip(self.stacks, of_one, self.starts, strict=False)
        ]
        return np.concatenate([part.reshape(2, -1) for part in parts], 1).astype(np.int32)

    def unit(self, dtype: Any) -> np.ndarray:
        return np.concatenate([np.tile(s.unit(), s.count) for s in self.stacks]).astype(dtype)

    def bounds(self, sizes: Array) -> Array:
        """The most that each row can hold, in a point of the cones with these diagonal rows."""
        (first, second), roots = self.diagonals(), jnp.sqrt(jnp.abs(sizes))
        return jnp.take(roots, first, mode="clip") * jnp.take(roots, second, mode="clip")

    def projected(self, rows: Array) -> Array:
        """The projection on the cones, with its derivatives."""
        pairs = zip(self.stacks, self.unpacked(rows), strict=True)
        return self.packed(tuple(stack.domain.project(point) for stack, point in pairs))

    def split(self, rows: Array, product: float = 0.0) -> tuple[Array, Array]:
        """`ConeStack.split`, on rows."""
        points = zip(self.stacks, self.unpacked(rows), strict=True)
        gaps, duals = zip(*(stack.split(point, product) for stack, point in points), strict=True)
        return self.packed(gaps), self.packed(duals)

    def pair(self, gaps: Array, duals: Array) -> "Pairs":
        points = zip(self.stacks, self.unpacked(gaps), self.unpacked(duals), strict=True)
        return Pairs.of(tuple(stack.pair(gap, dual) for stack, gap, dual in points))


class Pairs(Pair):
    """One pair for each stack."""

    parts: tuple[Pair, ...]

    @classmethod
    def of(cls, parts: tuple[Pair, ...]) -> Self:
        return cls(tuple(p.gaps for p in parts), tuple(p.duals for p in parts), parts)

    def _each(self, name: str, *points: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(getattr(p, name)(*own) for p, *own in zip(self.parts, *points, strict=True))

    def framed(self, change: Any) -> Any:
        return self._each("framed", change)

    def unframed(self, change: Any) -> Any:
        return self._each("unframed", change)

    def unit(self, usual: Any) -> Any:
        return self._each("unit", usual)

    def product(self, left: Any, right: Any) -> Any:
        return self._each("product", left, right)

    def dual_for(self, products: Any) -> Any:
        return self._each("dual_for", products)

    def weighted(self, change: Any) -> Any:
        return self._each("weighted", change)

    def longest_step(self, gaps: Any, duals: Any) -> Array:
        return functools.reduce(jnp.minimum, self._each("longest_step", gaps, duals))

    def longest_prediction(self, gaps: Any, duals: Any) -> Array:
        return functools.reduce(jnp.minimum, self._each("longest_prediction", gaps, duals))
