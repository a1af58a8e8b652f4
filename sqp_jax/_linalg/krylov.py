"""Krylov methods for a linear map that is known only by its action on vectors.

These are conjugate gradients, GMRES and the power method. JAX has versions of the first two, but
they cannot be switched off for one member of a batch, and its GMRES fails inside `shard_map`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.batching import over_members
from sqp_jax._jax.control import repeat, while_loop
from sqp_jax._jax.trees import Node, dot, norm, positive_or, zero_stack

Linear = Callable[[Array], Array]

# The power method approaches a norm from below, and our methods diverge if they are given too low a
# one. So its estimate after this many steps is raised by this factor.
_NORM_STEPS, _NORM_MARGIN = 50, 1.05


def power_method(apply: Linear, start: Array, steps: int) -> Array:
    """The largest factor by which `apply` stretched a unit vector, in `steps` steps from `start`.

    For a symmetric map this tends to the largest magnitude of an eigenvalue, from below.
    """

    def advance(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = apply(carry[0])
        stretch = positive_or(norm(image), 0)
        return image / positive_or(stretch, 1), jnp.maximum(carry[1], stretch)

    first = start / positive_or(norm(start), 1), jnp.zeros((), start.dtype)
    return repeat(steps, advance, first)[1]


def spectral_norm(gram: Linear, like: Array) -> Array:
    """A generous estimate of |A|, or 1 if A = 0. `gram` maps y to A A' y, for y like `like`."""
    eigenvalue = power_method(gram, pseudorandom(like.shape, like.dtype), _NORM_STEPS)
    return positive_or(_NORM_MARGIN * jnp.sqrt(eigenvalue), 1)


class ConjugateGradients(Node):
    """The state of the method of conjugate gradients."""

    x: Array
    residual: Array
    direction: Array
    # The residual's squared norm in the preconditioner's metric.
    energy: Array
    steps: Array
    # False once a direction of zero or negative curvature has been met.
    is_definite: Array


def conjugate_gradients(
    matvec: Linear,
    rhs: Array,
    precondition: Linear,
    goal: Array,
    max_steps: Array | int,
    inner: Callable[[Array, Array], Array] = dot,
) -> ConjugateGradients:
    """Solve a symmetric system, or find that it is not positive definite.

    `goal` is the relative residual to reach, in the preconditioner's metric. If the system falls
    into independent parts, `inner` may give each entry the inner product of its own part. Each part
    then takes its own steps.
    """

    def is_unfinished(s: ConjugateGradients) -> Array:
        return s.is_definite & (s.energy > goal**2 * start.energy)

    def advance(s: ConjugateGradients) -> ConjugateGradients:
        image = matvec(s.direction)
        curvature = inner(s.direction, image)
        is_flat = is_unfinished(s) & (curvature <= 0)
        moves = is_unfinished(s) & ~is_flat
        length = jnp.where(moves, s.energy / curvature, 0)
        residual = s.residual - length * image
        preconditioned = precondition(residual)
        energy = inner(residual, preconditioned)
        direction = preconditioned + jnp.where(moves, energy / s.energy, 0) * s.direction
        x, is_definite = s.x + length * s.direction, s.is_definite & ~is_flat
        return ConjugateGradients(x, residual, direction, energy, s.steps + 1, is_definite)

    first, count = precondition(rhs), jnp.zeros((), jnp.int32)
    energy = inner(rhs, first)
    start = ConjugateGradients(
        jnp.zeros_like(rhs), rhs, first, energy, count, jnp.ones_like(energy, bool)
    )
    return while_loop(lambda s: jnp.any(is_unfinished(s)) & (s.steps < max_steps), advance, start)


class _Arnoldi(Node):
    # The orthonormal basis as rows, and the QR factors of the Hessenberg matrix, both transposed.
    basis: Array
    rotations: Array
    triangle: Array
    # The norm of the smallest residual that the basis so far can reach.
    left: Array
    steps: Array


@over_members  # jaxlib would hand a large batch to its thread pool, where it can deadlock
def _back_substituted(upper: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(upper, rhs)


def gmres_cycle(matvec: Linear, rhs: Array, length: int, goal: Array) -> Array:
    """One cycle of GMRES. It ends after `length` steps, or once the residual is below `goal`."""
    size = norm(rhs)

    def advance(s: _Arnoldi) -> _Arnoldi:
        k, v = s.steps, matvec(s.basis[s.steps])
        column = jnp.zeros(length + 1, rhs.dtype)
        for _ in range(2):  # Gram and Schmidt's method is stable if it is done twice
            overlap = s.basis @ v
            v, column = v - overlap @ s.basis, column + overlap
        height = norm(v)
        column = s.rotations @ column
        radius = jnp.hypot(column[k], height)
        cosine, sine = column[k] / radius, height / radius
        above, below = s.rotations[k], s.rotations[k + 1]
        rotations = with_row(s.rotations, k, cosine * above + sine * below)
        return _Arnoldi(
            jax.lax.dynamic_update_index_in_dim(s.basis, v / positive_or(height, 1), k + 1, 0),
            with_row(rotations, k + 1, cosine * below - sine * above),
            with_row(s.triangle, k, with_row(column, k, radius)[:length]),
            sine * s.left,
            k + 1,
        )

    def with_row(table: Array, k: Array, row: Array) -> Array:
        index = jax.lax.broadcasted_iota(jnp.int32, table.shape, 0)
        return jnp.where(index == k, row[None], table)

    basis = jnp.concatenate([rhs[None] / positive_or(size, 1), zero_stack(length, rhs)])
    eye = jnp.eye(length + 1, dtype=rhs.dtype)
    with jax.default_matmul_precision("highest"):
        s = while_loop(
            lambda s: (s.left > goal) & (s.steps < length),
            advance,
            _Arnoldi(basis, eye, eye[:-1, :-1], size, jnp.zeros((), jnp.int32)),
        )
        used = jnp.arange(length, dtype=jnp.int32) < s.steps
        target = jnp.where(used, size * s.rotations[:-1, 0], 0)
        weights = _back_substituted(s.triangle.T, target)
        return jnp.append(weights, jnp.zeros(1, rhs.dtype)) @ s.basis


# Fixed arrays that look random, for probing maps. They compile far faster than `jax.random`.


def pseudorandom(shape: tuple[int, ...], dtype: Any, seed: Array | int = 0) -> Array:
    """Entries of random sign, with magnitudes from 0.5 to 1, so that none is near zero."""
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = index + (jnp.asarray(seed).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # the constants of MurmurHash3's last mix
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    centred = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return jnp.where(centred < 0, centred - 0.5, centred + 0.5)
