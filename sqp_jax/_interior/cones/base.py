"""The interface of a cone.

A `ConeStack` says how a stack of like cones is stored, as a run of *rows* in a flat vector. A
`Pair` is a gap and a dual, with the arithmetic of a Newton step from there.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._jax.trees import Node, ratio, static


class Pair(Node):
    """A gap and a dual inside a cone, in a *frame* in which their product is easy to linearise.

    On the orthant, that is the user's own frame. On the other cones, the gap and the dual are the
    same point in it. For a symmetric cone, that is the scaling of Nesterov and Todd (1997).
    """

    gaps: Any
    duals: Any

    def framed(self, change: Any) -> Any:
        """A change in the gap, in the frame. Any leading axes hold several changes."""
        raise NotImplementedError

    def unframed(self, change: Any) -> Any:
        """A change in the dual, out of the frame. This is the adjoint of `framed`."""
        raise NotImplementedError

    def unit(self, usual: Any) -> Any:
        """The product on the central path. It is the cone's `usual` unit, if that is symmetric."""
        return usual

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


class ConeStack(Node):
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
    def degree(self) -> int:
        """The inner product of the stack's unit with itself."""
        return self.count * round(float(self.unit() @ self.unit()))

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

    def ties(self) -> np.ndarray:
        """For each row of one cone, two whose scales it must follow to keep the cone's shape."""
        return self.diagonals()

    def unit(self) -> np.ndarray:
        """The rows of one cone's unit."""
        return np.all(self.diagonals() == np.arange(self.width), 0).astype(float)

    def split(self, point: Array, product: float) -> tuple[Array, Array]:
        """The gap and the dual whose difference is `point`, and whose product is so many units."""
        values, composed = self.spectrum(point)
        larger = (jnp.abs(values) + jnp.hypot(values, 2 * product**0.5)) / 2
        smaller = ratio(jnp.full_like(larger, product), larger)
        gaps, duals = jnp.where(values > 0, larger, smaller), jnp.where(values > 0, smaller, larger)
        return composed(gaps), composed(duals)

    def spectrum(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The point's eigenvalues, and a function that gives it other eigenvalues."""
        raise NotImplementedError

    def pair(self, gaps: Array, duals: Array) -> Pair:
        """The pair at two interior points. It holds NaN if they are not interior."""
        raise NotImplementedError


def step_to_boundary(rates: Array) -> Array:
    """The step at which the first eigenvalue reaches 0, from their relative rates of change."""
    return 1 / jnp.abs(jnp.min(rates, initial=0))


def broadcastable(data: Any, change: Array) -> Any:
    """`data` with as many leading axes as `change` has."""
    return data.reshape((1,) * (change.ndim - data.ndim) + data.shape)
