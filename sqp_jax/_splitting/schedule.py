"""When the KKT residual is next measured. Each such *check* costs as much as a few iterations."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import Node, positive_or

# The most iterations between two checks, and so the most that a solve can waste after it converges.
_LONGEST_WAIT = 20
# Where a projection is expensive (a PSD cone), the next check is made when the rate of convergence
# so far says that it should pass. It waits at least this long, or checks would take most of the
# time.
_SHORTEST_WAIT = 3
# Until a rate has been seen, the residual's logarithm is assumed to fall by this in an iteration.
_HOPED_RATE = 1.0


class Schedule(Node):
    iterations: Array
    until_check: Array
    residual: Array

    @classmethod
    def first(cls, zero: Array) -> Self:
        """The first check is of the start itself, since a warm start may need no iteration."""
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), zero)

    def waited(self, count: Array) -> Self:
        """The schedule after so many iterations without a check."""
        return self._with(iterations=self.iterations + count, until_check=self.until_check - count)

    def after(self, count: Array, residual: Array, tol: Array, expensive: bool) -> Self:
        iterations = self.iterations + count
        wait = jnp.clip(iterations, 1, _LONGEST_WAIT)
        if expensive:
            rate = jnp.log(self.residual / residual) / count.astype(residual.dtype)
            rate = jnp.where(count == 0, _HOPED_RATE, rate)
            needed = positive_or(jnp.log(residual / tol) / rate, _LONGEST_WAIT)
            wait = jnp.ceil(jnp.clip(needed, _SHORTEST_WAIT, _LONGEST_WAIT)).astype(jnp.int32)
        return self._with(iterations=iterations, until_check=wait, residual=residual)
