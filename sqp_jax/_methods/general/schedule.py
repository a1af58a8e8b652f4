"""When the KKT residual is next measured. That costs a few iterations."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node, positive_or

_LONGEST_WAIT = 20
# Where projections are dear, a check is made when the rate so far says that it should pass.
_SHORTEST_WAIT = 3
_HOPED_RATE = 1.0  # the fall of the residual's logarithm in an iteration, until one is seen


class Schedule(Node):
    iterations: Array
    until_check: Array
    residual: Array

    @classmethod
    def first(cls, zero: Array) -> Self:
        """A warm start may need only one iteration."""
        return cls(jnp.zeros((), jnp.int32), jnp.ones((), jnp.int32), zero)

    def after(self, count: Array, residual: Array, tol: Array, dear: bool) -> Self:
        iterations = self.iterations + count
        wait = jnp.minimum(iterations, _LONGEST_WAIT)
        if dear:
            rate = jnp.log(self.residual / residual) / count.astype(residual.dtype)
            rate = jnp.where(self.iterations == 0, _HOPED_RATE, rate)
            needed = positive_or(jnp.log(residual / tol) / rate, _LONGEST_WAIT)
            wait = jnp.ceil(jnp.clip(needed, _SHORTEST_WAIT, _LONGEST_WAIT)).astype(jnp.int32)
        return self._with(iterations=iterations, until_check=wait, residual=residual)
