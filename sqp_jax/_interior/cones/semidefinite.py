"""The semidefinite cone.

A matrix is stored as its lower triangle by columns, with the entries off the diagonal times the
root of 2.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._interior.cones.base import ConeStack, Pair, broadcastable, step_to_boundary
from sqp_jax._linalg import spectral


def _sandwich(left: Array, matrices: Array) -> Array:
    """left' @ matrix @ left."""
    left = broadcastable(left, matrices)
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
        return step_to_boundary(self._rates(jnp.stack([gaps, duals])))

    def longest_prediction(self, gaps: Array, duals: Array) -> Array:
        # The two rates then add up to -1, so one decomposition gives both.
        rates = self._rates(gaps)
        return step_to_boundary(jnp.minimum(rates, -1 - rates))

    def _rates(self, change: Array) -> Array:
        roots = jax.lax.rsqrt(self.values)
        relative = change * broadcastable(roots[:, :, None] * roots[:, None, :], change)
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


class Semidefinite(ConeStack):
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
        is_diagonal = broadcastable(jnp.eye(self.size, dtype=bool), entries)
        return jnp.where(is_diagonal, 1, 0.5**0.5) * entries

    def packed(self, point: Array) -> Array:
        (a, b), flat = np.triu_indices(self.size), point.reshape(*point.shape[:-2], self.size**2)
        upper, lower = (
            jnp.take(flat, (i * self.size + j).astype(np.int32), -1, mode="clip")
            for i, j in ((a, b), (b, a))
        )
        weights = np.where(a == b, 0.5, 0.5**0.5).astype(point.dtype)
        rows = broadcastable(weights, upper) * (upper + lower)
        return rows.reshape(*point.shape[:-3], self.rows)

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
