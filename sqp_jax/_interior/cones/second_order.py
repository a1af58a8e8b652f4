"""The second-order cone. A point is a head and a tail, and its eigenvalues are head -+ |tail|."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.second_order import SecondOrderCone
from sqp_jax._interior.cones.base import ConeStack, Pair, broadcastable, step_to_boundary
from sqp_jax._jax.trees import ratio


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
    (height, lean), (head, tail) = _parts(broadcastable(pivot, point)), _parts(point)
    along = _inner(lean, tail)
    return _joined(height * head - along, tail + (along / (1 + height) - head) * lean)


class SecondOrderPair(Pair):
    # The frame is the rotation by this pivot, times this factor.
    pivot: Array
    factor: Array
    # The radius of the gap in the frame.
    radius: Array

    def framed(self, change: Array) -> Array:
        return broadcastable(self.factor, change) * _boosted(self.pivot, change)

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
        return step_to_boundary((head - jnp.sqrt(_inner(tail, tail))) / self.radius[None])

    def hessian(self, rows: Array, columns: Array) -> Array:
        size = self.pivot.shape[-1]
        signs = np.where(np.arange(size) == 0, 1, -1).astype(self.pivot.dtype)[None]
        mirrored = (self.factor * self.pivot * signs).ravel()
        diagonal = (self.factor**2 * signs).ravel()[columns]
        outer = 2 * mirrored[rows][:, None] * mirrored[columns][None]
        found = outer - jnp.where(rows[:, None] == columns[None], diagonal[None], 0)
        return jnp.where((rows // size)[:, None] == (columns // size)[None], found, 0)


class SecondOrder(ConeStack):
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
