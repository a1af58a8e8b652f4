"""The proximal steps of the nuclear norm and of the log-determinant, on stacks of matrices.

Each value comes from one decomposition. Its vectors have no derivative where values are repeated,
so each derivative comes from a second formula, made of `spectral`'s functions of a matrix. Those
reuse the decomposition, and are safe to every order.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import when
from sqp_jax._jax.trees import positive_or
from sqp_jax._linalg import spectral
from sqp_jax._linalg.norms import euclidean
from sqp_jax._linalg.spectral import adjoint, product


def _times_identity(numbers: Array, like: Array) -> Array:
    eye = jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)
    return numbers.astype(like.dtype) * eye


# The nuclear norm.

# The eigenvectors of A'A take less than half of the time of an SVD. But they multiply the step's
# rounding error by up to |A| over the threshold, so they serve only while that is at most this.
_MAX_LOSS = 1e4


@jax.jit
def shrink_singular_values(matrices: Array, threshold: Array) -> Array:
    """Each singular value s becomes max(s - threshold, 0). `threshold` has shape (..., 1, 1)."""
    if matrices.shape[-2] < matrices.shape[-1]:
        return jnp.asarray(shrink_singular_values(matrices.mT, threshold)).mT
    parts = _right_factors(*jax.lax.stop_gradient((matrices, threshold)))
    return _shrunk(matrices, threshold, parts)


def _right_factors(matrices: Array, threshold: Array) -> tuple[Array, Array]:
    """The ascending singular values of tall matrices, and their right vectors as columns."""

    def by_svd(_: object) -> tuple[Array, Array]:
        _, values, rows = spectral.decompose_singular(matrices)
        return values[..., ::-1], adjoint(rows)[..., ::-1]

    if threshold.dtype == jnp.float32:  # it has no digits to lose
        return by_svd(None)
    size = euclidean(matrices, 2)
    scaled = matrices / positive_or(size, 1).astype(matrices.dtype)
    is_safe = jnp.all(size <= _MAX_LOSS * threshold)

    def by_gram(_: object) -> tuple[Array, Array]:
        squares, vectors = spectral.decompose(product(adjoint(scaled), scaled))
        return size[..., 0] * jnp.sqrt(jnp.maximum(squares, 0)), vectors

    blank = jnp.zeros_like(matrices[..., : matrices.shape[-1], :])
    return when(~is_safe, by_svd, when(is_safe, by_gram, (blank[..., 0].real, blank)))


@jax.custom_jvp
def _shrunk(matrices: Array, threshold: Array, parts: tuple[Array, Array]) -> Array:
    values, vectors = parts[0][..., None, :], parts[1]
    kept = jnp.where(values > threshold, (values - threshold) / values, 0)
    return product(product(matrices, vectors) * kept.astype(vectors.dtype), adjoint(vectors))


@_shrunk.defjvp
def _shrunk_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The step is A - t A / N, where N^2 = t^2 + the positive part of A'A - t^2."""
    matrices, threshold, (values, vectors) = primals
    # In units of the largest singular value no square overflows. A threshold of 0 would leave N
    # singular, so it is raised to one that changes no digit of the derivative.
    unit = jnp.maximum(values[..., -1:, None], jax.lax.stop_gradient(threshold))
    unit = jnp.where(unit > 0, unit, 1)
    values, least = values / unit[..., 0], jnp.finfo(values.dtype).eps

    def formula(A: Array, t: Array) -> Array:
        A, t = A / unit.astype(A.dtype), t / unit
        t += jax.lax.stop_gradient(jnp.maximum(least - t, 0))
        level, gram = jax.lax.stop_gradient(t[..., 0]), product(adjoint(A), A)
        shift = _times_identity(t**2, gram)
        square = shift + spectral.known_positive_part(gram - shift, values**2 - level**2, vectors)
        inverse = spectral.inverse_root(square, jnp.maximum(values, level), vectors)
        return unit.astype(A.dtype) * (A - t.astype(A.dtype) * product(A, inverse))

    return _shrunk(*primals), jax.jvp(formula, (matrices, threshold), tangents[:2])[1]


# The log-determinant.


def raised(values: Array, pull: Array) -> Array:
    """The u >= 0 with u - pull / u = value, in the form that does not cancel."""
    half = (jnp.abs(values) + jnp.hypot(values, 2 * jnp.sqrt(pull))) / 2
    return jnp.where(values >= 0, half, pull / jnp.where(half > 0, half, 1))


@jax.jit
def raise_eigenvalues(matrices: Array, pull: Array) -> Array:
    """The definite U with U - pull U^-1 equal to the matrix. `pull` has shape (..., 1, 1)."""
    return _raised(matrices, pull, spectral.decompose(jax.lax.stop_gradient(matrices)))


@jax.custom_jvp
def _raised(matrices: Array, pull: Array, parts: tuple[Array, Array]) -> Array:
    return spectral.compose(raised(parts[0], pull[..., 0]), parts[1])


@_raised.defjvp
def _raised_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """U^2 - U A = pull, so with S = 2U - A, the derivative Z solves a Lyapunov equation in S."""
    (A, pull, (values, vectors)), (D, more, _) = primals, tangents
    U, D = _raised(*primals), spectral.symmetrise(D)
    spectrum = jnp.hypot(values, 2 * jnp.sqrt(jax.lax.stop_gradient(pull[..., 0])))
    rhs = product(U, D) + product(D, U) + _times_identity(2 * more, U)
    return U, spectral.solve_lyapunov(2 * U - A, spectrum, vectors, rhs)
