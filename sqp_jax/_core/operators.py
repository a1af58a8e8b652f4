"""Operators whose form is known. A method may take exact steps on some of them."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node
from sqp_jax._core.couplings import Matrix


class Operator(Node):
    """One of the package's own operators: a pure pytree, which needs no staging."""

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    @property
    def is_monotone(self) -> bool:
        """Whether it is monotone by construction, and so need not be watched."""
        return self.slope is not None

    @property
    def slope(self) -> Array | float | None:
        """The Jacobian's diagonal, if the Jacobian is constant and has nothing else."""
        return None

    def slope_terms(self, lengths: Array) -> Array | None:
        """|J| @ lengths, if the Jacobian J is constant and known."""
        return None if self.slope is None else jnp.abs(self.slope) * lengths

    def proves_infeasible(self, x: Array) -> Array | bool:
        """Whether `x` proves the constraints that this operator stands for to be infeasible."""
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
