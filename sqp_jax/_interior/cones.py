"""Symmetric cones: the orthant, the second-order cone and the semidefinite cone.

Each has a *product* of two of its elements, and a *unit* for that product. An interior-point method
keeps a *gap* and a *dual* inside the cone, and drives their product to 0 along a multiple of the
unit. On the orthant the product is taken entry by entry, and the unit is all ones.

A `SymmetricCone` says how a stack of like cones is stored, as a run of *rows* in a flat vector. A
`Pair` is a gap and a dual, with the arithmetic of a Newton step from there.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import NonNegative
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._core.sets.second_order import SecondOrderCone
from sqp_jax._jax.trees import Node, ratio, static
from sqp_jax._linalg import spectral


class Pair(Node):
    """A gap and a dual inside a cone, in a *frame* in which their product is easy to linearise.

    On the orthant, that is the user's own frame. On the other cones it is given by the scaling of
    Nesterov and Todd (1997), in which the gap and the dual are the same point.
    """

    gaps: Any
    duals: Any

    def framed(self, change: Any) -> Any:
        """A change in the gap, in the frame. Any leading axes hold several changes."""
        raise NotImplementedError

    def unframed(self, change: Any) -> Any:
        """A change in the dual, out of the frame. This is the adjoint of `framed`."""
        raise NotImplementedError

    def product(self, left: Any, right: Any) -> Any:
        raise NotImplementedError

    def dual_for(self, products: Any) -> Any:
        """The dual that has this product with the gap."""
        raise NotImplementedError

    def weighted(self, change: Any) -> Any:
        """The fall in the dual that makes up for this rise in the gap, to first order."""
        return change

    def longest_step(self, gaps: Any, duals: Any) -> Array:
        """How far the pair can move in this direction before it leaves the cone."""
        raise NotImplementedError

    def longest_prediction(self, gaps: Any, duals: Any) -> Array:
        """`longest_step`, for a direction that aims at a product of 0."""
        return self.longest_step(gaps, duals)

    def hessian(self, rows: Array, columns: Array) -> Array:
        """These entries of the matrix of unframed(weighted(framed(.))), which acts on rows."""
        raise NotImplementedError


class SymmetricCone(Node):
    """A stack of `count` cones of one `size`."""

    count: int = static()
    size: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the stack's points."""
        return self.count, self.size

    @property
    def width(self) -> int:
        """How many rows hold one cone."""
        return self.size

    @property
    def rows(self) -> int:
        return self.count * self.width

    @property
    def operations(self) -> int:
        """About how many arithmetic operations `framed` takes."""
        return 10 * self.rows

    @property
    def domain(self) -> ConvexSet:
        raise NotImplementedError

    def unpacked(self, rows: Array) -> Array:
        """The point that the last axis of `rows` holds. Inner products are kept."""
        return rows.reshape(*rows.shape[:-1], *self.shape)

    def packed(self, point: Array) -> Array:
        """The adjoint of `unpacked`, and its inverse."""
        return point.reshape(*point.shape[:-2], self.rows)

    def diagonals(self) -> np.ndarray:
        """For each row of one cone, two rows whose geometric mean bounds it, inside the cone.

        Those are the *diagonal* rows, in which the unit is 1.
        """
        return np.zeros((2, self.width), np.int32)

    def spectrum(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The point's eigenvalues, and a function that gives it other eigenvalues."""
        raise NotImplementedError

    def pair(self, gaps: Array, duals: Array) -> Pair:
        """The pair at two interior points. It holds NaN if they are not interior."""
        raise NotImplementedError


def _longest(rates: Array) -> Array:
    """The step at which the first eigenvalue reaches 0, from their relative rates of change."""
    return 1 / jnp.abs(jnp.min(rates, initial=0))


def _against(data: Any, change: Array) -> Any:
    """`data` with as many leading axes as `change` has."""
    return data.reshape((1,) * (change.ndim - data.ndim) + data.shape)


# The orthant.


class OrthantPair(Pair):
    """An entry whose dual is 0 stands for a bound that is absent."""

    def framed(self, change: Array) -> Array:
        return change

    def unframed(self, change: Array) -> Array:
        return change

    def product(self, left: Array, right: Array) -> Array:
        return left * right

    def dual_for(self, products: Array) -> Array:
        return products * jnp.where(self.duals > 0, 1 / self.gaps, 0)

    def weighted(self, change: Array) -> Array:
        return _against(self.dual_for(self.duals), change) * change

    def longest_step(self, gaps: Array, duals: Array) -> Array:
        duals = jnp.where(self.duals > 0, duals / self.duals, 0)
        return _longest(jnp.minimum(gaps / self.gaps, duals))

    def hessian(self, rows: Array, columns: Array) -> Array:
        rates = self.dual_for(self.duals).ravel()[columns]
        return jnp.where(rows[:, None] == columns[None], rates[None], 0)


class Orthant(SymmetricCone):
    """Each entry is a cone of its own, so `size` is 1."""

    size: int = static(default=1)

    @property
    def domain(self) -> ConvexSet:
        return NonNegative()

    def spectrum(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        return point, lambda values: values

    def pair(self, gaps: Array, duals: Array) -> Pair:
        return OrthantPair(gaps, duals)


# The second-order cone. A point is a head and a tail, and its eigenvalues are head -+ |tail|.


def _parts(point: Array) -> tuple[Array, Array]:
    return point[..., :1], point[..., 1:]


def _joined(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head, tail], -1)


def _inner(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, -1, keepdims=True)


def _radius(point: Array) -> Array:
    """The geometric mean of the two eigenvalues."""
    head, tail = _parts(point)
    length = jnp.sqrt(_inner(tail, tail))
    return jnp.sqrt(head - length) * jnp.sqrt(head + length)


def _boosted(pivot: Array, point: Array) -> Array:
    """The hyperbolic rotation that takes `pivot`, whose radius is 1, to the unit."""
    (height, lean), (head, tail) = _parts(_against(pivot, point)), _parts(point)
    along = _inner(lean, tail)
    return _joined(height * head - along, tail + (along / (1 + height) - head) * lean)


class SecondOrderPair(Pair):
    # The frame is the rotation by this pivot, times this factor.
    pivot: Array
    factor: Array
    # The radius of the gap in the frame.
    radius: Array

    def framed(self, change: Array) -> Array:
        return _against(self.factor, change) * _boosted(self.pivot, change)

    def unframed(self, change: Array) -> Array:
        return self.framed(change)

    def product(self, left: Array, right: Array) -> Array:
        (a, u), (b, v) = _parts(left), _parts(right)
        return _joined(_inner(left, right), a * v + b * u)

    def dual_for(self, products: Array) -> Array:
        (height, lean), (head, tail) = _parts(self.gaps), _parts(products)
        first = (height * head - _inner(lean, tail)) / self.radius / self.radius
        return _joined(first, (tail - first * lean) / height)

    def longest_step(self, gaps: Array, duals: Array) -> Array:
        head, tail = _parts(_boosted(self.gaps / self.radius, jnp.stack([gaps, duals])))
        return _longest((head - jnp.sqrt(_inner(tail, tail))) / self.radius[None])

    def hessian(self, rows: Array, columns: Array) -> Array:
        size = self.pivot.shape[-1]
        signs = np.where(np.arange(size) == 0, 1, -1).astype(self.pivot.dtype)[None]
        mirrored = (self.factor * self.pivot * signs).ravel()
        diagonal = (self.factor**2 * signs).ravel()[columns]
        outer = 2 * mirrored[rows][:, None] * mirrored[columns][None]
        found = outer - jnp.where(rows[:, None] == columns[None], diagonal[None], 0)
        return jnp.where((rows // size)[:, None] == (columns // size)[None], found, 0)


class SecondOrder(SymmetricCone):
    @property
    def domain(self) -> ConvexSet:
        return SecondOrderCone()

    def spectrum(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        head, tail = _parts(point)
        length = jnp.sqrt(_inner(tail, tail))

        def composed(values: Array) -> Array:
            low, high = _parts(values)
            return _joined(high + low, (high - low) * ratio(tail, length)) / 2

        return _joined(head - length, head + length), composed

    def pair(self, gaps: Array, duals: Array) -> Pair:
        radii = _radius(gaps), _radius(duals)
        (a, u), (b, v) = _parts(gaps / radii[0]), _parts(duals / radii[1])
        height = jnp.sqrt((1 + a * b + _inner(u, v)) / 2)
        pivot, radius = _joined(a + b, u - v) / (2 * height), jnp.sqrt(radii[0] * radii[1])
        # This form of the common point cancels less than rotating the gap would.
        lean = ((height + b) * u + (height + a) * v) / (a + b + 2 * height)
        point = radius * _joined(height, lean)
        return SecondOrderPair(point, point, pivot, radius / radii[0], radius)


# The semidefinite cone. A matrix is stored as its lower triangle by columns, with the entries off
# the diagonal times the root of 2.


def _sandwich(left: Array, matrices: Array) -> Array:
    """left' @ matrix @ left."""
    left = _against(left, matrices)
    return spectral.product(left.mT, spectral.product(matrices, left))


class SemidefinitePair(Pair):
    # T' gap T and the inverse of T' dual^-1 T are both the diagonal matrix of `values`.
    T: Array
    values: Array
    # T T'.
    W: Array
    cone: "Semidefinite"

    def framed(self, change: Array) -> Array:
        return _sandwich(self.T, change)

    def unframed(self, change: Array) -> Array:
        return _sandwich(self.T.mT, change)

    def product(self, left: Array, right: Array) -> Array:
        return spectral.symmetrise(spectral.product(left, right))

    def dual_for(self, products: Array) -> Array:
        return 2 * products / (self.values[:, :, None] + self.values[:, None, :])

    def longest_step(self, gaps: Array, duals: Array) -> Array:
        return _longest(self._rates(jnp.stack([gaps, duals])))

    def longest_prediction(self, gaps: Array, duals: Array) -> Array:
        # The two rates then add up to -1, so one decomposition gives both.
        rates = self._rates(gaps)
        return _longest(jnp.minimum(rates, -1 - rates))

    def _rates(self, change: Array) -> Array:
        roots = jax.lax.rsqrt(self.values)
        relative = change * _against(roots[:, :, None] * roots[:, None, :], change)
        return spectral.decompose(relative)[0]

    def hessian(self, rows: Array, columns: Array) -> Array:
        width, places = self.cone.width, jnp.asarray(np.stack(np.triu_indices(self.cone.size)))
        (a, b), (c, d) = places[:, rows % width], places[:, columns % width]
        # Whole rows are gathered at each stage, which is several times quicker than single entries.
        with_c, with_d = self.W[columns // width, c].T, self.W[columns // width, d].T
        found = with_c[a] * with_d[b] + with_d[a] * with_c[b]
        left, right = (jnp.where(v, 0.5**0.5, 1).astype(found.dtype) for v in (a == b, c == d))
        is_shared = (rows // width)[:, None] == (columns // width)[None]
        return jnp.where(is_shared, left[:, None] * found * right[None], 0)


@functools.lru_cache(maxsize=8)
def _rows_of_entries(order: int) -> np.ndarray:
    """The matrix that holds the row in which each of its entries is stored."""
    places, (a, b) = np.zeros((order, order), np.int32), np.triu_indices(order)
    places[a, b] = places[b, a] = np.arange(len(a))
    return places


class Semidefinite(SymmetricCone):
    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, self.size, self.size

    @property
    def width(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def operations(self) -> int:
        return 4 * self.count * self.size**3

    @property
    def domain(self) -> ConvexSet:
        return PSDCone()

    def unpacked(self, rows: Array) -> Array:
        rows = rows.reshape(*rows.shape[:-1], self.count, self.width)
        entries = jnp.take(rows, _rows_of_entries(self.size), -1, mode="clip")
        return jnp.where(_against(jnp.eye(self.size, dtype=bool), entries), 1, 0.5**0.5) * entries

    def packed(self, point: Array) -> Array:
        (a, b), flat = np.triu_indices(self.size), point.reshape(*point.shape[:-2], self.size**2)
        upper, lower = (
            jnp.take(flat, (i * self.size + j).astype(np.int32), -1, mode="clip")
            for i, j in ((a, b), (b, a))
        )
        weights = np.where(a == b, 0.5, 0.5**0.5).astype(point.dtype)
        return (_against(weights, upper) * (upper + lower)).reshape(*point.shape[:-3], self.rows)

    def diagonals(self) -> np.ndarray:
        return np.diagonal(_rows_of_entries(self.size))[np.stack(np.triu_indices(self.size))]

    def spectrum(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        values, vectors = spectral.decompose(point)
        return values, lambda values: spectral.compose(values, vectors)

    def pair(self, gaps: Array, duals: Array) -> Pair:
        # Near the central path these eigenvalues are all alike, so squaring them loses nothing, and
        # no singular value decomposition is needed.
        factor = spectral.cholesky(duals)
        squares, vectors = spectral.decompose(_sandwich(factor, gaps))
        values = jnp.sqrt(squares)
        T = spectral.product(factor, vectors * jax.lax.rsqrt(values)[:, None, :])
        point = jnp.where(jnp.eye(self.size, dtype=bool)[None], values[:, None, :], 0)
        return SemidefinitePair(point, point, T, values, spectral.product(T, T.mT), self)


# Several stacks together.


class Cones(Node):
    """Stacks of cones, whose rows follow one another. Their points are tuples."""

    stacks: tuple[SymmetricCone, ...]

    @classmethod
    def stacking(cls, cones: Sequence[SymmetricCone]) -> tuple[Self, np.ndarray]:
        """One stack for all cones of one kind and size, and where each row was among `cones`."""
        places: dict[tuple[type[SymmetricCone], int], list[np.ndarray]] = {}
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

    def diagonals(self) -> np.ndarray:
        """`SymmetricCone.diagonals`, for every row."""
        parts = [
            (first + stack.width * np.arange(stack.count)[:, None] + stack.diagonals()[:, None])
            for stack, first in zip(self.stacks, self.starts, strict=False)
        ]
        return np.concatenate([part.reshape(2, -1) for part in parts], 1).astype(np.int32)

    def unit(self, dtype: Any) -> np.ndarray:
        return np.all(self.diagonals() == np.arange(self.rows), 0).astype(dtype)

    def bounds(self, sizes: Array) -> Array:
        """The most that each row can hold, in a point of the cones with these diagonal rows."""
        (first, second), roots = self.diagonals(), jnp.sqrt(jnp.abs(sizes))
        return jnp.take(roots, first, mode="clip") * jnp.take(roots, second, mode="clip")

    def projected(self, rows: Array) -> Array:
        """The projection on the cones, with its derivatives."""
        pairs = zip(self.stacks, self.unpacked(rows), strict=True)
        return self.packed(tuple(stack.domain.project(point) for stack, point in pairs))

    def split(self, rows: Array, product: Array | float = 0.0) -> tuple[Array, Array]:
        """The gap and the dual whose difference is `rows`, and whose product is so many units."""
        gaps, duals = [], []
        for stack, point in zip(self.stacks, self.unpacked(rows), strict=True):
            values, composed = stack.spectrum(point)
            larger = (jnp.abs(values) + jnp.hypot(values, 2 * product**0.5)) / 2
            smaller = ratio(jnp.full_like(larger, product), larger)
            gaps.append(composed(jnp.where(values > 0, larger, smaller)))
            duals.append(composed(jnp.where(values > 0, smaller, larger)))
        return self.packed(tuple(gaps)), self.packed(tuple(duals))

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
