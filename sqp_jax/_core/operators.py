"""Operators whose form is known, so that a method can take exact steps or skip estimates."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Matrix
from sqp_jax._jax.trees import Node


class Operator(Node):
    """One of the package's own operators. It is a pytree already, and so need not be traced."""

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    @property
    def is_monotone(self) -> bool:
        """Whether it is monotone by construction, so that a solve need not test that."""
        return self.slope is not None

    @property
    def slope(self) -> Array | float | None:
        """The diagonal of the Jacobian, if the Jacobian is constant and diagonal."""
        return None

    def slope_terms(self, lengths: Array) -> Array | None:
        """|J| @ lengths, if the Jacobian J is constant and known."""
        return None if self.slope is None else jnp.abs(self.slope) * lengths

    def proves_infeasible(self, x: Array, lengths: Array) -> Array | bool:
        """For an operator that encodes constraints: whether `x` proves that they conflict.

        `lengths` are the units of x.
        """
        return False


class Zero(Operator):
    """f(x) = 0."""

    def __call__(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    @property
    def slope(self) -> float:
        return 0.0


class Affine(Operator):
    """f(x) = matrix @ x + offset."""

    matrix: Matrix
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix.apply(x) + self.offset

    def slope_terms(self, lengths: Array) -> Array:
        return self.matrix.magnitudes().apply(lengths)


class Distance(Operator):
    """f(x) = weight * (x - centre), the gradient of a weighted squared distance."""

    weight: Array
    centre: Array

    def __call__(self, x: Array) -> Array:
        return self.weight * (x - self.centre)

    @property
    def slope(self) -> Array:
        return self.weight
