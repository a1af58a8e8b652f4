"""Operators whose form is known. A method may take exact steps on some of them."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node
from sqp_jax._core.couplings import Matrix


class Operator(Node):
    """One of the package's own operators: a pure pytree, which needs no staging."""

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError


class Zero(Operator):
    """f(x) = 0."""

    def __call__(self, x: Array) -> Array:
        return jnp.zeros_like(x)


class Affine(Operator):
    """f(x) = matrix @ x + offset."""

    matrix: Matrix
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix.apply(x) + self.offset


class Distance(Operator):
    """f(x) = weight * (x - centre), the gradient of a weighted squared distance."""

    weight: Array
    centre: Array

    def __call__(self, x: Array) -> Array:
        return self.weight * (x - self.centre)
