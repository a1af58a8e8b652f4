"""The orthant, on which the product is taken entry by entry, and the unit is all ones."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import NonNegative
from sqp_jax._interior.cones.base import ConeStack, Pair, broadcastable, step_to_boundary
from sqp_jax._jax.trees import static


class OrthantPair(Pair):
    """An entry whose dual is 0 stands for a bound that is absent."""

    def framed(self, change: Array) -> Array:
        return change

    def unframed(self, change: Array) -> Array:
        return change

    def product(self, left: Array, right: Array) -> Array:
        return left * right

    def dual_for(self, products: Array) -> Array:
        return products * jnp.where(self.duals > 0, 1 / self.gaps, 0)

    def weighted(self, change: Array) -> Array:
        return broadcastable(self.dual_for(self.duals), change) * change

    def longest_step(self, gaps: Array, duals: Array) -> Array:
        duals = jnp.where(self.duals > 0, duals / self.duals, 0)
        return step_to_boundary(jnp.minimum(gaps / self.gaps, duals))

    def hessian(self, rows: Array, columns: Array) -> Array:
        rates = self.dual_for(self.duals).ravel()[columns]
        return jnp.where(rows[:, None] == columns[None], rates[None], 0)


class Orthant(ConeStack):
    """Each entry is a cone of its own, so `size` is 1."""

    size: int = static(default=1)

    @property
    def domain(self) -> ConvexSet:
        return NonNegative()

    def spectrum(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        return point, lambda values: values

    def pair(self, gaps: Array, duals: Array) -> Pair:
        return OrthantPair(gaps, duals)
