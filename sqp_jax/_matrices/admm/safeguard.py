"""The safeguard that keeps the accelerated ADMM convergent.

Between two eigendecompositions, the method iterates on a *model*: the problem with the projection
on the cone replaced by its linearisation. The point that the model proposes is kept only if a plain
ADMM step from there is shorter than recent ones. As in a trust-region method, each success or
failure also changes how far the model may move next time.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import Node, select
from sqp_jax._matrices.admm import penalty
from sqp_jax._matrices.admm.entries import Norms

# A proposal must shorten the step by this share. The proof of convergence needs one that is fixed.
_MIN_GAIN = 1e-4
# A failure multiplies the damping by the first, and a success divides it by the second. Likewise a
# failure divides the limit on beta, and a success multiplies it. Failures weigh more, so that
# successes and failures in turn lead to caution.
_DAMPING_RISE, _DAMPING_FALL = 4, 3
_PENALTY_FALL, _PENALTY_RISE = 3, 1.5
# The linearised problem may have no solution, and its iterates then diverge. Far out, the plain
# step is still short, so the test of its length would not notice. So the model may move by at most
# this share of the iterate's norm, plus this many plain steps.
_REACH, _REACH_STEPS = 0.1, 3


def radius(norms: Norms, beta: Array) -> Array:
    """The trust radius: how far the model may move from the present point."""
    return _REACH * (norms.point + norms.multiplier / beta) + _REACH_STEPS * norms.step


class Safeguard(Node):
    # Whether the present point came from the model, and how far the model moved.
    modelled: Array
    move_length: Array
    # The lengths of the plain step at the last two points that were kept.
    size: Array
    earlier_size: Array
    # The weight of a proximal term that keeps the model near where it is valid.
    damping: Array
    # A limit on beta. Proposals that keep failing are a sign that it is too large.
    most_beta: Array

    @classmethod
    def first(cls, zero: Array) -> Self:
        return cls(jnp.zeros((), bool), zero, zero + jnp.inf, zero, zero, zero + penalty.MAX_BETA)

    def accepts(self, size: Array) -> Array:
        """Whether to keep a point whose plain step has this length.

        A point from the model must improve on the longer of the last two steps. Any other is kept.
        """
        best = (1 - _MIN_GAIN) * jnp.maximum(self.size, self.earlier_size)
        return ~self.modelled | (size < best)

    def proposing(self, size: Array, move_length: Array, modelled: Array, new_beta: Array) -> Self:
        """The safeguard for the next point, after one whose plain step has the length `size`.

        In this norm a plain step can be longer than the one before it. The shorter is then kept, or
        the test would get easier. A new beta changes the norm, so old lengths no longer count.
        """
        size = jnp.where(self.modelled | new_beta, size, jnp.minimum(size, self.size))
        return self._with(size=size, move_length=move_length, modelled=modelled)

    def after_failure(self) -> Self:
        damping = jnp.maximum(_DAMPING_RISE * self.damping, self.size / self.move_length)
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
            most_beta=jnp.minimum(_PENALTY_RISE * self.most_beta, penalty.MAX_BETA),
        )
        return select(self.modelled, trusted, self._with(earlier_size=jnp.zeros_like(self.size)))
