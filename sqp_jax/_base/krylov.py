"""Krylov solvers for a linear map known only by its action.

JAX's own cannot be switched off for one member of a batch, and its GMRES fails inside `shard_map`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.control import while_loop
from sqp_jax._base.trees import Node, blanks, dot, norm, positive_or

Linear = Callable[[Array], Array]


class _Descent(Node):
    x: Array
    residual: Array
    direction: Array
    # The residual's squared norm in the preconditioner's metric.
    energy: Array
    steps: Array


def conjugate_gradients(
    matvec: Linear,
    rhs: Array,
    precondition: Linear,
    goal: Array,
    most: Array | int,
    inner: Callable[[Array, Array], Array] = dot,
) -> Array:
    """Solve a definite system in at most `most` steps.

    `goal` is the relative residual, in the preconditioner's metric. If the system falls into
    independent parts, `inner` may give each entry the inner product of its own part. Each part then
    takes its own steps.
    """

    def is_unfinished(s: _Descent) -> Array:
        return s.energy > goal**2 * start.energy

    def advance(s: _Descent) -> _Descent:
        image = matvec(s.direction)
        length = jnp.where(is_unfinished(s), s.energy / inner(s.direction, image), 0)
        residual = s.residual - length * image
        turned = precondition(residual)
        energy = inner(residual, turned)
        direction = turned + jnp.where(is_unfinished(s), energy / s.energy, 0) * s.direction
        return _Descent(s.x + length * s.direction, residual, direction, energy, s.steps + 1)

    first = precondition(rhs)
    start = _Descent(jnp.zeros_like(rhs), rhs, first, inner(rhs, first), jnp.zeros((), jnp.int32))
    return while_loop(lambda s: jnp.any(is_unfinished(s)) & (s.steps < most), advance, start).x


class _Arnoldi(Node):
    # Orthonormal rows, and the QR factors of the Hessenberg matrix: Q' and R', row by row.
    basis: Array
    rotations: Array
    triangle: Array
    # The norm of the residual that the basis so far allows.
    left: Array
    steps: Array


def gmres_cycle(matvec: Linear, rhs: Array, length: int, goal: Array) -> Array:
    """The vector of least residual in a Krylov space, which grows until that is below `goal`."""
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

    basis = jnp.concatenate([rhs[None] / positive_or(size, 1), blanks(length, rhs)])
    eye = jnp.eye(length + 1, dtype=rhs.dtype)
    with jax.default_matmul_precision("highest"):
        s = while_loop(
            lambda s: (s.left > goal) & (s.steps < length),
            advance,
            _Arnoldi(basis, eye, eye[:-1, :-1], size, jnp.zeros((), jnp.int32)),
        )
        used = jnp.arange(length, dtype=jnp.int32) < s.steps
        target = jnp.where(used, size * s.rotations[:-1, 0], 0)
        weights = jax.scipy.linalg.solve_triangular(s.triangle.T, target)
        return jnp.append(weights, jnp.zeros(1, rhs.dtype)) @ s.basis
