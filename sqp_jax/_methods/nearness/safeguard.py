"""Whether a point that the model proposed is kept, and how far the model is trusted next."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node, select
from sqp_jax._methods.nearness import penalty

_LEAST_GAIN = 1e-4  # a fixed share, which the proof of convergence needs
# After a failure trust falls by one factor, and after a success it grows by a smaller one.
_DAMPING_RISE, _DAMPING_FALL = 4, 3
_PENALTY_FALL, _PENALTY_RISE = 3, 1.5


class Safeguard(Node):
    # Whether the present point came from the model, and how far the model moved.
    modelled: Array
    stride: Array
    # The lengths of the plain step at the last two points that were kept.
    size: Array
    earlier_size: Array
    # The weight of a proximal term that keeps the model near where it is valid.
    damping: Array
    # A limit on beta. Proposals that keep failing are a sign that it is too large.
    most_beta: Array

    @classmethod
    def first(cls, zero: Array) -> Self:
        return cls(jnp.zeros((), bool), zero, zero + jnp.inf, zero, zero, zero + penalty.MOST)

    def accepts(self, size: Array) -> Array:
        """A plain step never lengthens the next, so the model must beat the last two."""
        best = (1 - _LEAST_GAIN) * jnp.maximum(self.size, self.earlier_size)
        return ~self.modelled | (size < best)

    def after_failure(self) -> Self:
        damping = jnp.maximum(_DAMPING_RISE * self.damping, self.size / self.stride)
        return self._with(
            modelled=jnp.zeros_like(self.modelled),
            earlier_size=jnp.zeros_like(self.size),
            damping=jnp.minimum(damping, 1),
            most_beta=jnp.maximum(self.most_beta / _PENALTY_FALL, 1),
        )

    def after_success(self) -> Self:
        trusted = self._with(
            earlier_size=self.size,
            damping=self.damping / _DAMPING_FALL,
            most_beta=jnp.minimum(_PENALTY_RISE * self.most_beta, penalty.MOST),
        )
        return select(self.modelled, trusted, self._with(earlier_size=jnp.zeros_like(self.size)))
