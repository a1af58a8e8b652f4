"""Whether a point that the model proposed is kept, and how far the model is trusted next."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node, select
from sqp_jax._methods.nearness import penalty
from sqp_jax._methods.nearness.entries import Norms

_LEAST_GAIN = 1e-4  # a fixed share, which the proof of convergence needs
# After a failure trust falls by one factor, and after a success it grows by a smaller one.
_DAMPING_RISE, _DAMPING_FALL = 4, 3
_PENALTY_FALL, _PENALTY_RISE = 3, 1.5
# A linearised cone may allow no answer, and the model then runs off. Steps stay short out there, so
# their length would not show it. So a move is at most this share of the state, and so many steps.
_REACH, _REACH_STEPS = 0.1, 3


def radius(norms: Norms, beta: Array) -> Array:
    """How far the model may move."""
    return _REACH * (norms.point + norms.multiplier / beta) + _REACH_STEPS * norms.step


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
        """The model must beat the longer of the last two steps."""
        best = (1 - _LEAST_GAIN) * jnp.maximum(self.size, self.earlier_size)
        return ~self.modelled | (size < best)

    def proposing(self, size: Array, stride: Array, modelled: Array, new_beta: Array) -> Self:
        """A plain step may lengthen the next, in this norm, which must not lower the bar."""
        size = jnp.where(self.modelled | new_beta, size, jnp.minimum(size, self.size))
        return self._with(size=size, stride=stride, modelled=modelled)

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
