"""When an epoch ends. Only then may beta and R change freely."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node
from sqp_jax._methods.general.acceleration import Epoch

_SHORTEST_EPOCH = 16  # Anderson's memory must have had time to fill
_MOST_RESTARTS = 500  # after these the metric only grows, which the proof of convergence needs
# An epoch ends when it is one part in this many of the whole run, so epochs grow geometrically.
_LONGEST_SHARE = 5


class Restarts(Node):
    due: Array
    count: Array

    @classmethod
    def first(cls) -> Self:
        return cls(jnp.ones((), bool), jnp.zeros((), jnp.int32))

    def reviewed(self, epoch: Epoch, iterations: Array) -> Self:
        long = epoch.length >= jnp.maximum(_SHORTEST_EPOCH, iterations // _LONGEST_SHARE)
        due = long & (epoch.first_size > 0) & (self.count < _MOST_RESTARTS)
        return self._with(due=due)
