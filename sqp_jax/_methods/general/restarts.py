"""When an epoch ends. Only then may beta and R change freely."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node
from sqp_jax._methods.general.acceleration import Epoch

_SHORTEST_EPOCH = 16  # Anderson's memory must have had time to fill
_MOST_RESTARTS = 500  # after these the metric only grows, which the proof of convergence needs
# An epoch ends when its step has fallen to the first share, or to the second and then risen. The
# rule and the values are those of PDLP (Applegate and others, 2021).
_SUFFICIENT, _NECESSARY = 0.2, 0.8
_LONGEST_SHARE = 5  # or when it is one part in this many of the whole run


class Restarts(Node):
    due: Array
    count: Array
    # The size of the step at the last check.
    checked_size: Array

    @classmethod
    def first(cls, zero: Array) -> Self:
        return cls(jnp.ones((), bool), jnp.zeros((), jnp.int32), zero + jnp.inf)

    def reviewed(self, epoch: Epoch, iterations: Array) -> Self:
        size, first = epoch.last.size, epoch.first_size
        stopped = (size <= _NECESSARY * first) & (size > self.checked_size)
        due = (
            (size <= _SUFFICIENT * first) | stopped | (epoch.length >= iterations // _LONGEST_SHARE)
        )
        allowed = (epoch.length >= _SHORTEST_EPOCH) & (first > 0) & (self.count < _MOST_RESTARTS)
        return self._with(due=due & allowed, checked_size=size)
