"""The linear system of a Newton step, factorised once and then solved for several right sides.

    (J + diag(diagonal)) dx - A' dy = force
           weights * (A dx) +    dy = target

Eliminating dy leaves the normal equations, which are small. But a row with a huge weight, such as
an equality, would swamp J with its rounding. So the stiffest rows may stay in the system.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node
from sqp_jax._linalg.dense import by_cholesky, by_lu

# From `force` and `target`, to dx and dy.
Solver = Callable[[Array, Array], tuple[Array, Array]]


class System(Node):
    J: Array
    A: Array
    diagonal: Array
    weights: Array

    def normal_equations(self) -> Solver:
        """Eliminate every row. J must be symmetric. The result is NaN if it is too indefinite."""
        solve = by_cholesky(self._with_rows(self.J + jnp.diag(self.diagonal), self.weights))

        def both(force: Array, target: Array) -> tuple[Array, Array]:
            dx = solve(force + target @ self.A)
            return dx, target - self.weights * (self.A @ dx)

        return both

    def augmented(self, kept: Array, lengths: Array, prices: Array) -> Solver:
        """Eliminate all rows but those `kept`. `lengths` and `prices` scale dx and dy."""
        (m, n), count = self.A.shape, len(kept)
        corner, rows, weights = self.J + jnp.diag(self.diagonal), self.A, self.weights
        eliminated = jnp.ones(m, bool).at[kept].set(False)
        if count < m:
            soft = jnp.where(eliminated, weights, 0)
            corner = when(jnp.any(soft > 0), lambda corner: self._with_rows(corner, soft), corner)
            rows, weights, prices = rows[kept], weights[kept], prices[kept]
        identity = jnp.eye(count, dtype=rows.dtype)
        matrix = jnp.block([[corner, -rows.T], [weights[:, None] * rows, identity]])
        solve = by_lu(matrix, jnp.concatenate([lengths, prices]))

        def both(force: Array, target: Array) -> tuple[Array, Array]:
            if count == m:
                dx, dy = jnp.split(solve(jnp.concatenate([force, target])), [n])
                return dx, dy
            force += jnp.where(eliminated, target, 0) @ self.A
            dx, dy = jnp.split(solve(jnp.concatenate([force, target[kept]])), [n])
            return dx, (target - self.weights * (self.A @ dx)).at[kept].set(dy)

        return both

    def _with_rows(self, corner: Array, weights: Array) -> Array:
        return corner + jax.lax.dot(self.A.T * weights[None, :], self.A)
