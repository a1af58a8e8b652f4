"""Eigendecompositions of symmetric and Hermitian matrices, and the projection built on them."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.batching import over_members
from sqp_jax._jax.sharding import matmul
from sqp_jax._jax.trees import Node

T = TypeVar("T")


def adjoint(matrices: Array) -> Array:
    """The conjugate transposes."""
    return jnp.conj(matrices.mT)


def symmetrise(matrices: Array) -> Array:
    return (matrices + adjoint(matrices)) / 2


def product(*matrices: Array) -> Array:
    """The matrix product, from left to right, in full precision."""
    return functools.reduce(matmul, matrices)


def congruence(left: Array, matrices: Array) -> Array:
    """left @ matrix @ left', for each of a stack of symmetric matrices."""
    left = left.reshape((1,) * (matrices.ndim - 2) + left.shape)
    return symmetrise(product(left, matrices, left.mT))


def _eigh(matrices: Array) -> tuple[Array, Array]:
    # LAPACK reads by columns. Given the transpose, XLA need not compute the matrix in that order.
    values, vectors = jnp.linalg.eigh(adjoint(matrices), symmetrize_input=False)
    return values, vectors


def _on_stacks(factorise: Callable[[Array], T]) -> Callable[[Array], T]:
    """Extend a factorisation to stacks and to `vmap`. The result cannot be differentiated.

    An accelerator gets one batched call. A CPU gets the matrices in turn, even when it takes the
    accelerator's branches: jaxlib hands a batch to the thread pool and waits, and two such calls
    side by side can wait on each other forever.
    """

    def in_turn(matrices: Array) -> T:
        found = jax.lax.map(factorise, matrices.reshape(-1, *matrices.shape[-2:]))
        return jax.tree.map(lambda v: v.reshape(matrices.shape[:-2] + v.shape[1:]), found)

    @jax.custom_batching.custom_vmap
    def of_stack(matrices: Array) -> T:
        if math.prod(matrices.shape[:-2]) == 1:
            return factorise(matrices)
        return jax.lax.platform_dependent(matrices, cpu=in_turn, default=factorise)

    @of_stack.def_vmap
    def as_larger_stack(_size: int, _batched: Any, matrices: Array) -> tuple[Any, Any]:
        found = of_stack(matrices)
        return found, jax.tree.map(lambda _: True, found)

    return over_members(lambda matrices: of_stack(matrices))


def _svd(matrices: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrices, full_matrices=False)
    return left, values, right


# Ascending eigenvalues, and eigenvectors as columns.
decompose = _on_stacks(_eigh)
# U, the descending singular values, and V'.
decompose_singular = _on_stacks(_svd)
# The lower factor, which is NaN unless the matrix is positive definite.
cholesky = _on_stacks(jnp.linalg.cholesky)


@over_members
def orthonormalise(columns: Array) -> Array:
    """An orthogonal matrix whose first k columns span the first k `columns`, for every k."""
    return jnp.linalg.qr(columns)[0]


def compose(values: Array, vectors: Array) -> Array:
    """The exactly symmetric matrices with these eigenvalues and eigenvectors."""
    scaled = vectors * values[..., None, :].astype(vectors.dtype)
    return symmetrise(product(scaled, adjoint(vectors)))


def matching_dtype(vectors: Array, precision: Any) -> Any:
    """The type with this precision that is real or complex as `vectors` are."""
    if not jnp.iscomplexobj(vectors):
        return precision
    return jnp.complex64 if jnp.dtype(precision) == jnp.float32 else jnp.complex128


def slopes_between(a: Array, b: Array) -> Array:
    """The divided differences of max(., 0) at pairs of eigenvalues.

    For a pair of one sign that is 0 or 1. For any other pair the denominator is a sum of
    magnitudes, which cannot cancel, so repeated eigenvalues need no special care.
    """
    run = jnp.abs(a) + jnp.abs(b)
    return (jnp.maximum(a, 0) + jnp.maximum(b, 0)) / jnp.where(run > 0, run, 1)


class PositivePart(Node):
    """The projection on the semidefinite cone at one point, with its derivative there.

    The projection of A is its positive part, and also A minus its negative part. One of those two
    parts has at most half of the eigenvalues. So all products use only that half of the
    eigenvectors, which halves their cost and keeps their shape fixed.
    """

    values: Array
    vectors: Array
    # Whether the half that is used is the upper one, and its eigenvalues and eigenvectors.
    upper: Array
    half_values: Array
    half_vectors: Array
    # If this is given, `derivative` is that of max(., 0) with its kink smoothed over this width.
    smoothing: Array | None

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
            None,
        )

    def value(self, matrices: Array) -> Array:
        """The projection of the matrices that were decomposed."""
        own = jnp.where(self.upper[..., 0], self.half_values, -self.half_values)
        part = compose(jnp.maximum(own, 0), self.half_vectors)
        return jnp.where(self.upper, part, matrices + part)

    def stretched(self, factor: Array) -> "PositivePart":
        """The projection at the matrices whose positive eigenvalues are `factor` times these."""
        values, half = (jnp.where(v > 0, factor * v, v) for v in (self.values, self.half_values))
        return self._with(values=values, half_values=half)

    def derivative(self, precision: Any) -> Callable[[Array], Array]:
        """The derivative, as a map on symmetric D.

        It is D -> V (slopes * (V'DV)) V' for the eigenvectors V, by the formula of Daleckii and
        Krein.
        """
        slopes, every, some = self._factors(matching_dtype(self.vectors, precision))

        def apply(direction: Array) -> Array:
            rotated = slopes * product(adjoint(some), direction, every)
            half = product(some, product(rotated, adjoint(every)))
            part = half + adjoint(half)
            return jnp.where(self.upper, part, direction - part)

        return apply

    def diagonal_derivative(self, precision: Any) -> tuple[Callable[[Array], Array], Array]:
        """The derivative as a map from diagonals to diagonals, and the diagonal of that map."""
        slopes, every, some = self._factors(matching_dtype(self.vectors, precision))

        def diagonal(left: Array, middle: Array, right: Array, whole: Array | int) -> Array:
            part = jnp.sum((left * product(jnp.conj(right), middle.mT)).real, axis=-1)
            return jnp.where(self.upper[..., 0], 2 * part, whole - 2 * part)

        def apply(direction: Array) -> Array:
            rotated = product(adjoint(some * direction[..., None].astype(some.dtype)), every)
            return diagonal(some, slopes * rotated, every, direction)

        return apply, diagonal(jnp.abs(some) ** 2, slopes.real, jnp.abs(every) ** 2, 1)

    def _factors(self, dtype: Any) -> tuple[Array, Array, Array]:
        """The rows of the slopes for the half that is used, all eigenvectors, and that half's."""
        sign = jnp.where(self.upper, 1, -1).astype(self.values.dtype)
        rows, columns = sign * self.half_values[..., :, None], sign * self.values[..., None, :]
        if self.smoothing is None:
            slopes = slopes_between(rows, columns)
        else:
            run = jnp.hypot(rows, self.smoothing) + jnp.hypot(columns, self.smoothing)
            slopes = jnp.where(run > 0, (1 + (rows + columns) / run) / 2, 0)
        # Adding the transpose counts pairs within the half twice.
        half, n = slopes.shape[-2:]
        index = jnp.arange(n).reshape(*(1,) * (slopes.ndim - 1), n)
        within = jnp.where(self.upper, index >= n - half, index < half)
        slopes = jnp.where(within, slopes / 2, slopes)
        return slopes.astype(dtype), self.vectors.astype(dtype), self.half_vectors.astype(dtype)


@jax.jit
def positive_part(matrices: Array) -> Array:
    """The projection on the positive semidefinite cone, with derivatives of every order."""
    return _projected(matrices, PositivePart.at(jax.lax.stop_gradient(matrices)))


def known_positive_part(matrices: Array, values: Array, vectors: Array) -> Array:
    """`positive_part`, given the decomposition."""
    return _projected(matrices, PositivePart.of(values, vectors))


@jax.custom_jvp
def _projected(matrices: Array, at: PositivePart) -> Array:
    return at.value(matrices)


@_projected.defjvp
def _projected_jvp(primals: tuple[Array, PositivePart], tangents: Any) -> tuple[Array, Array]:
    """The derivative of the projection, written so that JAX can differentiate it again.

    Eigenvectors have no derivative at a repeated eigenvalue, so they must not be differentiated.
    With P the projection of A, and S = 2P - A its absolute value, the derivative Z along D solves S
    Z + Z S = P D + D P. So D + Z solves a linear system whose terms are functions of A and P alone.
    JAX differentiates that system for higher derivatives, and otherwise never forms it.
    """
    (A, at), D = primals, symmetrise(tangents[0])
    P, derivative = _projected(A, at), at.derivative(at.values.dtype)
    spectrum = jnp.abs(at.values) + jnp.maximum(at.values, 0)

    def system(Y: Array) -> Array:
        return solve_lyapunov(3 * P - A, spectrum, at.vectors, _both_sides(2 * P - A, Y))

    return P, _solve_self_adjoint(system, D, lambda Y: Y + derivative(Y)) - D


def inverse_root(matrices: Array, roots: Array, vectors: Array) -> Array:
    """The inverse square root, given the eigenvalues' `roots`, with derivatives of every order."""
    eye = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=matrices.dtype), matrices.shape)
    return solve_lyapunov(_root(matrices, roots, vectors), roots, vectors, 2 * eye)


@jax.custom_jvp
def _root(matrices: Array, roots: Array, vectors: Array) -> Array:
    return compose(roots, vectors)


@_root.defjvp
def _root_jvp(primals: tuple[Array, Array, Array], tangents: Any) -> tuple[Array, Array]:
    root = _root(*primals)
    return root, solve_lyapunov(root, *primals[1:], symmetrise(tangents[0]))


def _both_sides(S: Array, Y: Array) -> Array:
    return product(S, Y) + product(Y, S)


def solve_lyapunov(S: Array, values: Array, vectors: Array, rhs: Array) -> Array:
    """Solve S Y + Y S = rhs, given the decomposition of the semidefinite S."""
    sums = values[..., :, None] + values[..., None, :]
    weights = jnp.where(sums > 0, 1 / sums, 0).astype(vectors.dtype)

    def solve(Y: Array) -> Array:
        return product(vectors, weights * product(adjoint(vectors), Y, vectors), adjoint(vectors))

    return _solve_self_adjoint(lambda Y: _both_sides(S, Y), rhs, solve)


def _solve_self_adjoint(
    system: Callable[[Array], Array], rhs: Array, solve: Callable[[Array], Array]
) -> Array:
    result: Array = jax.lax.custom_linear_solve(
        system,
        rhs,
        solve=lambda _, Y: solve(Y),
        transpose_solve=lambda _, Y: jnp.conj(solve(symmetrise(jnp.conj(Y)))),
    )
    return result
