"""Steps on the semidefinite cone by matrix products, from an earlier decomposition.

A first-order method projects a sequence of matrices that differ little. The eigenvectors of one of
them nearly diagonalise the next, whose projection is then found to first order in what is left off
the diagonal. The error is estimated, so that the caller knows when to decompose again.
The prox of a log-determinant is found in the same way. docs/method.md derives the formulas.

Everything acts on a stack of symmetric or Hermitian matrices.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import Node, positive_or, ratio
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import pseudorandom
from sqp_jax._linalg.shrinkage import raised
from sqp_jax._linalg.spectral import (
    adjoint,
    compose,
    matching_dtype,
    product,
    slopes_between,
    symmetrise,
)

# A norm is estimated from the products with this many random vectors. Even for a matrix of rank
# one, the estimate is then below half of the truth only once in fifty times.
_PROBES = 8
# The least c for which max(x - 1, 0) <= c x^4 at every x.
_QUARTIC = 27 / 256
# A step stays definite while its error relative to itself is below 1. The estimate of that must be
# below this.
_DEFINITE = 0.1


class KeptBasis(Node):
    """The decomposition of a matrix, and its positive and negative parts.

    Only the parts are in the working precision. The eigenvectors multiply nothing but changes in
    the matrix, which are small, so single precision is enough for them.
    """

    # The largest magnitude of an eigenvalue.
    size: Array
    # The positive part, and the negative part divided by its norm.
    positive: Array
    negative: Array
    # The eigenvalues of positive / size + negative, and the conjugates of the eigenvectors as rows.
    values: Array
    rows: Array
    # 1 if the eigenvalues descend, and -1 if they ascend. All those that have this sign are in the
    # first half.
    sign: Array

    @classmethod
    def of(cls, values: Array, vectors: Array) -> Self:
        size = jnp.max(jnp.abs(values), axis=-1, keepdims=True)
        above, below = jnp.maximum(values, 0), jnp.minimum(values, 0) / positive_or(size, 1)
        below /= positive_or(jnp.linalg.norm(below, axis=-1, keepdims=True), 1)
        scaled, rows = _single(above / positive_or(size, 1) + below), _single(adjoint(vectors))
        descends = values[..., values.shape[-1] // 2, None] <= 0
        return cls(
            size=size[..., None],
            positive=compose(above, vectors),
            negative=compose(below, vectors),
            values=jnp.where(descends, scaled[..., ::-1], scaled),
            rows=jnp.where(descends[..., None], rows[..., ::-1, :], rows),
            sign=jnp.where(descends, 1, -1).astype(jnp.float32),
        )

    @classmethod
    def blank(cls, like: Array) -> Self:
        """No basis yet. It is taken for that of a matrix of zeros."""
        zero = jnp.zeros_like(like)
        values = _single(zero[..., 0].real)
        return cls(zero[..., :1, :1].real, zero, zero, values, _single(zero), values[..., :1])

    @jax.jit  # a solve calls it in several places, and traces it once
    def projected(self, matrices: Array) -> tuple[Array, Array]:
        """The projection to first order, and an estimate of the Frobenius norm of its error."""
        # Scaling the negative part changes neither the eigenvectors nor the projection. With the
        # scale that fits best, the change is small whatever the length of the step.
        fit = jnp.sum((jnp.conj(self.negative) * matrices).real, axis=(-2, -1), keepdims=True)
        fit = jnp.maximum(fit, 0)
        change = matrices - self.positive - _times(fit, self.negative)
        # From a matrix of zeros, any change but 0 is infinite, and gives NaN.
        change = _single(jnp.where(change == 0, 0, _times(1 / self.size, change)))
        values = self.values * jnp.where(self.values > 0, 1, _single(ratio(fit, self.size))[..., 0])

        # The projection of A is its positive part, and also A plus the positive part of -A. The one
        # that is taken has at most half of the eigenvalues.
        sign = self.sign[..., None]
        rotated = _times(sign, product(self.rows, change, adjoint(self.rows)))
        moved, error = _change_in_positive_part(self.sign * values, rotated)
        moved = _rotated_back(moved, self.rows) + jnp.where(sign > 0, 0, change)
        top = jnp.max(self.size)
        error = jnp.linalg.norm(error.astype(top.dtype) * ratio(self.size, top)[..., 0, 0])
        return self.positive + _times(self.size, moved.astype(matrices.dtype)), top * error


def _change_in_positive_part(values: Array, change: Array) -> tuple[Array, Array]:
    """What `change` adds to the positive part of diag(values), and an estimate of the error.

    The diagonal of the change is taken exactly, and the rest to first order, by the formula of
    Daleckii and Krein. The error includes the part that `_rotated_back` leaves out.
    """
    n = values.shape[-1]
    is_diagonal = jnp.eye(n, dtype=bool).reshape((1,) * (change.ndim - 2) + (n, n))
    shift = jnp.sum(jnp.where(is_diagonal, change, 0).real, axis=-1)
    diagonal, rest = values + shift, jnp.where(is_diagonal, 0, change)
    # This is max(diagonal, 0) - max(values, 0), without the cancellation.
    gain = jnp.where(values > 0, jnp.maximum(shift, -values), jnp.maximum(diagonal, 0))
    linear = _times(slopes_between(diagonal[..., :, None], diagonal[..., None, :]), rest)
    moved = jnp.where(is_diagonal, gain[..., None].astype(change.dtype), linear)

    left_out = _norm(moved[..., (n + 1) // 2 :, (n + 1) // 2 :])
    noise = rounding.of_formula(jnp.float32) * _norm(change)
    return moved, _remainder(diagonal, rest, linear) + left_out + noise


def _remainder(diagonal: Array, rest: Array, linear: Array) -> Array:
    """An estimate of |P(diag(diagonal) + rest) - P(diag(diagonal)) - linear| for the projection P.

    `rest` has a zero diagonal, and `linear` is P's derivative along it.
    """
    # An eigenvalue's sign is in doubt if it is no larger than its row of `rest`.
    reach = jnp.sqrt(jnp.sum(_squares(rest), axis=-1, keepdims=True))
    magnitude = jnp.abs(diagonal)[..., None]
    doubt = reach / positive_or(reach + magnitude, 1)
    inverse = 1 / positive_or(jnp.maximum(reach, magnitude), 1)
    probes = _probes(rest)

    def through(image: Array) -> Array:
        return product(rest, _times(inverse, image))

    # The term of second order, where all signs are sure.
    start = _times(jnp.sqrt(inverse), probes)
    curved = product(linear, product(linear, start) - product(rest, start))
    curved = _norm(_times(jnp.sqrt(inverse), curved))
    # What joins eigenvalues of doubtful sign, directly or by way of the others.
    image = product(rest, _times(doubt, probes))
    doubtful = _norm(_times(doubt, image + through(image)))
    # How far a cluster may have crossed 0 together, though each of its signs looks sure.
    crossed = _QUARTIC * _norm(through(through(through(product(rest, probes)))))
    # P and its derivative are firmly nonexpansive, so they differ by no more than `rest`.
    return jnp.fmin(jnp.sqrt(curved**2 + doubtful**2 + crossed**2), _norm(reach))


def _rotated_back(matrices: Array, rows: Array) -> Array:
    """rows' @ matrices @ rows, without the block in which both indices are in the second half."""
    n = rows.shape[-1]
    half = (n + 1) // 2
    # Adding the transpose counts the entries with both indices in the first half twice.
    weights = jnp.where(jnp.arange(n) < half, 0.5, 1).astype(rows.dtype)
    top = matrices[..., :half, :] * weights.reshape((1,) * (rows.ndim - 1) + (n,))
    part = product(adjoint(rows[..., :half, :]), product(top, rows))
    return part + adjoint(part)


class DefiniteBasis(Node):
    """The decomposition of a definite matrix X.

    For every t, X is the prox of -t log det at X - t X^-1. So one basis serves steps of any length.
    """

    # The largest eigenvalue, X itself, and the inverse of X / size.
    size: Array
    matrix: Array
    inverse: Array
    # In single precision: the eigenvalues of X / size, and the eigenvectors as columns.
    values: Array
    vectors: Array

    @classmethod
    def of(cls, values: Array, vectors: Array) -> Self:
        size = jnp.max(values, axis=-1, keepdims=True)
        parts = compose(values, vectors), compose(size / values, vectors)
        return cls(size[..., None], *parts, _single(values / size), _single(vectors))

    @classmethod
    def blank(cls, like: Array) -> Self:
        """No basis yet. Every step from it is NaN."""
        zero = jnp.zeros_like(like)
        return cls(zero[..., :1, :1].real, zero, zero, _single(zero[..., 0].real), _single(zero))

    @jax.jit
    def raised(self, matrices: Array, pull: Array) -> tuple[Array, Array]:
        """`raise_eigenvalues` to first order, and an estimate of the Frobenius norm of its error.

        The estimate is infinite unless the result is safely definite.
        """
        change = matrices - self.matrix + _times(pull / self.size, self.inverse)
        change, pull = _single(_times(1 / self.size, change)), _single(pull / self.size / self.size)
        rotated = product(adjoint(self.vectors), change, self.vectors)
        is_diagonal = jnp.broadcast_to(jnp.eye(rotated.shape[-1], dtype=bool), rotated.shape)
        shift = jnp.sum(jnp.where(is_diagonal, rotated, 0).real, axis=-1, keepdims=True)
        old, rest = self.values[..., None], jnp.where(is_diagonal, 0, rotated)
        new = raised(old - pull / old + shift, pull)
        # A divided difference of the scalar step is (u + v) / (u + pull / u + v + pull / v). On the
        # diagonal, v is the old value, which gives the change without cancellation.
        width, other = new + pull / new, jnp.where(is_diagonal, old, new.mT)
        moved = _times((new + other) / (width + other + pull / other), rotated)
        linear = jnp.where(is_diagonal, 0, moved)

        def second_order(scales: Array) -> Array:
            start = _times(scales, _probes(rest))
            missed = product(linear, product(linear, start) - product(rest, start))
            return _norm(_times(scales, missed))

        noise = rounding.of_formula(jnp.float32) * _norm(change)
        error = second_order(jax.lax.rsqrt(width)) + noise
        relative = second_order(jax.lax.rsqrt(width * new))
        error = jnp.where(relative + noise / jnp.min(new, (-2, -1)) < _DEFINITE, error, jnp.inf)
        moved = symmetrise(product(self.vectors, moved, adjoint(self.vectors)))
        top = jnp.max(self.size)
        error = jnp.linalg.norm(error.astype(top.dtype) * (self.size / top)[..., 0, 0])
        return self.matrix + _times(self.size, moved.astype(matrices.dtype)), top * error


def _probes(like: Array) -> Array:
    """Random columns, whose product with a matrix has about the Frobenius norm of that matrix."""
    probes = jnp.sign(pseudorandom((like.shape[-1], _PROBES), jnp.float32)) / _PROBES**0.5
    return jnp.broadcast_to(probes, (*like.shape[:-1], _PROBES)).astype(like.dtype)


def _single(array: Array) -> Array:
    return array.astype(matching_dtype(array, jnp.float32))


def _times(real: Array, array: Array) -> Array:
    return real.astype(array.dtype) * array


def _squares(array: Array) -> Array:
    return (jnp.conj(array) * array).real


def _norm(matrices: Array) -> Array:
    return jnp.sqrt(jnp.sum(_squares(matrices), axis=(-2, -1)))
