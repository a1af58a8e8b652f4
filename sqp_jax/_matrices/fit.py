"""The fit of L L' to a matrix C off its diagonal, where the loadings L have a few columns.

For a limited rank each row of L has length 1. For a factor model it has length at most 1.
"""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.operators import Operator
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._jax.trees import positive_or, static
from sqp_jax._linalg.spectral import product


class UnitRows(ConvexSet):
    """The matrices whose rows lie in the unit ball or, which is not convex, on its sphere."""

    on_sphere: bool = static()
    columns: int = static()

    def project(self, x: Array) -> Array:
        lengths = jnp.linalg.norm(x, axis=1, keepdims=True)
        if not self.on_sphere:
            return x / jnp.maximum(lengths, 1)
        first_axis = jnp.eye(1, x.shape[1], dtype=x.dtype)
        return jnp.where(lengths == 0, first_axis, x / positive_or(lengths, 1))


class Misfit(Operator):
    """The gradient of the objective |H o (L L' - C)|^2 / 4, which leaves out the diagonal."""

    target: Array
    # The squares of H, with a zero diagonal, scaled to a mean of 1. None stands for all ones.
    weights: Array | None

    def errors(self, loadings: Array) -> tuple[Array, Array]:
        """L L' - C off the diagonal, and the same times the squared weights."""
        is_diagonal = jnp.eye(len(loadings), dtype=bool)
        errors = jnp.where(is_diagonal, 0, product(loadings, loadings.T) - self.target)
        return errors, errors if self.weights is None else self.weights * errors

    def row_weights(self) -> Array:
        """The mean squared weight of each row, as a column."""
        if self.weights is None:
            return jnp.ones_like(self.target[:, :1])
        return jnp.mean(self.weights, axis=1, keepdims=True)

    def __call__(self, x: Array) -> Array:
        return product(self.errors(x)[1], x)
