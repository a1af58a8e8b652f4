"""Symmetric eigendecompositions, and the functions of a matrix built on them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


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


def positive_part_slopes(values: Array) -> Array:
    """Divided differences of max(., 0) between all pairs of eigenvalues.

    For a pair of one sign the slope is 0 or 1, and otherwise the gap is the sum of magnitudes,
    so nothing is subtracted and repeated eigenvalues need no care. Two zeros get slope 1/2.
    """
    positive, size = jnp.maximum(values, 0), jnp.abs(values)
    rise = positive[..., :, None] + positive[..., None, :]
    run = size[..., :, None] + size[..., None, :]
    return jnp.where(run > 0, rise / jnp.where(run > 0, run, 1), 0.5)


def spectral_derivative(vectors: Array, slopes: Array, direction: Array) -> Array:
    """V (slopes * (V' direction V)) V', the Daleckii-Krein derivative: four products."""
    with jax.default_matmul_precision("highest"):
        return vectors @ (slopes * (vectors.mT @ direction @ vectors)) @ vectors.mT


@jax.custom_jvp
def positive_part(matrices: Array) -> Array:
    """The projection of symmetric matrices on the positive semidefinite cone."""
    values, vectors = decompose(matrices)
    return compose(jnp.maximum(values, 0), vectors)


@positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of `eigh` itself is NaN at a repeated eigenvalue.
    values, vectors = decompose(primals[0])
    change = spectral_derivative(vectors, positive_part_slopes(values), tangents[0])
    return compose(jnp.maximum(values, 0), vectors), change
