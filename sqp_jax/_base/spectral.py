"""Symmetric eigendecompositions, and the functions of a matrix built on them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node


def symmetrise(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _together(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


def _in_turn(matrices: Array) -> tuple[Array, Array]:
    if matrices.ndim == 2:
        return _together(matrices)
    values, vectors = jax.lax.map(_together, matrices.reshape(-1, *matrices.shape[-2:]))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


@jax.custom_batching.custom_vmap
def decompose(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors as columns, of a stack of symmetric matrices.

    An accelerator gets one batched call. A CPU gets the matrices in turn: jaxlib hands a batch
    to the thread pool and waits, and two such calls side by side can wait on each other forever.
    """
    result: tuple[Array, Array]
    result = jax.lax.platform_dependent(matrices, cpu=_in_turn, default=_together)
    return result


@decompose.def_vmap
def _decompose_batch(_size: int, _batched: Any, matrices: Array) -> Any:
    return decompose(matrices), (True, True)


def compose(values: Array, vectors: Array) -> Array:
    """The exactly symmetric matrices with these eigenvalues and eigenvectors."""
    return symmetrise(jnp.matmul(vectors * values[..., None, :], vectors.mT, precision="highest"))


class PositivePart(Node):
    """The projection on the semidefinite cone at one point, ready to evaluate and to linearise.

    Either the positive or the other eigenvalues fill at most half of the spectrum, and the one
    part determines the other. Working with that half halves every product, at a fixed shape.
    """

    values: Array
    vectors: Array
    # Whether the half is the upper one; its eigenvalues; and its eigenvectors.
    upper: Array
    half_values: Array
    half_vectors: Array

    @classmethod
    def at(cls, matrices: Array) -> "PositivePart":
        return cls.of(*decompose(matrices))

    @classmethod
    def of(cls, values: Array, vectors: Array) -> "PositivePart":
        half = (values.shape[-1] + 1) // 2
        upper = values[..., half - 1 : half] <= 0
        return cls(
            values,
            vectors,
            upper[..., None],
            jnp.where(upper, values[..., -half:], values[..., :half]),
            jnp.where(upper[..., None], vectors[..., -half:], vectors[..., :half]),
        )

    def value(self, matrices: Array) -> Array:
        """The projection of the matrices that were decomposed."""
        own = jnp.where(self.upper[..., 0], self.half_values, -self.half_values)
        part = compose(jnp.maximum(own, 0), self.half_vectors)
        return jnp.where(self.upper, part, matrices + part)

    def stretched(self, factor: Array) -> "PositivePart":
        """The same for the matrices whose positive eigenvalues are `factor` times these."""
        values, half = (jnp.where(v > 0, factor * v, v) for v in (self.values, self.half_values))
        return self._with(values=values, half_values=half)

    def derivative(self, dtype: Any) -> Callable[[Array], Array]:
        """D -> V (slopes * (V'DV)) V' on symmetric D, the formula of Daleckii and Krein."""
        slopes, every, some = self._factors(dtype)

        def apply(direction: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                part = some @ ((slopes * (some.mT @ direction @ every)) @ every.mT)
            return jnp.where(self.upper, part + part.mT, direction - (part + part.mT))

        return apply

    def diagonal_derivative(self, dtype: Any) -> tuple[Callable[[Array], Array], Array]:
        """The derivative from diagonals to diagonals, in two products, and its own diagonal."""
        slopes, every, some = self._factors(dtype)

        def diagonal(left: Array, middle: Array, right: Array, whole: Array | int) -> Array:
            part = jnp.sum(left * jnp.matmul(right, middle.mT, precision="highest"), axis=-1)
            return jnp.where(self.upper[..., 0], 2 * part, whole - 2 * part)

        def apply(direction: Array) -> Array:
            turned = jnp.matmul((some * direction[..., None]).mT, every, precision="highest")
            return diagonal(some, slopes * turned, every, direction)

        return apply, diagonal(some**2, slopes, every**2, 1)

    def _factors(self, dtype: Any) -> tuple[Array, Array, Array]:
        """The slopes in the half's rows, all the eigenvectors, and those of the half.

        The slopes are divided differences of max(., 0). For a pair of one sign that is 0 or 1,
        and otherwise the gap is a sum of magnitudes, so repeated eigenvalues need no care.
        """
        sign = jnp.where(self.upper, 1, -1).astype(self.values.dtype)
        rows, columns = sign * self.half_values[..., :, None], sign * self.values[..., None, :]
        run = jnp.abs(rows) + jnp.abs(columns)
        slopes = (jnp.maximum(rows, 0) + jnp.maximum(columns, 0)) / jnp.where(run > 0, run, 1)
        # Adding the transpose counts pairs within the half twice.
        half, n = slopes.shape[-2:]
        index = jnp.arange(n).reshape(*(1,) * (slopes.ndim - 1), n)
        within = jnp.where(self.upper, index >= n - half, index < half)
        slopes = jnp.where(within, slopes / 2, slopes)
        return slopes.astype(dtype), self.vectors.astype(dtype), self.half_vectors.astype(dtype)


@jax.custom_jvp
def positive_part(matrices: Array) -> Array:
    """The projection of symmetric matrices on the positive semidefinite cone."""
    return PositivePart.at(matrices).value(matrices)


@positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of `eigh` itself is NaN at a repeated eigenvalue.
    projection = PositivePart.at(primals[0])
    change = projection.derivative(primals[0].dtype)(symmetrise(tangents[0]))
    return projection.value(primals[0]), change
