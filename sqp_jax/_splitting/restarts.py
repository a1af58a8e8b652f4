"""When to restart. The iterations between two restarts are an *epoch*.

beta and the metric may change freely only at a restart.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import Node
from sqp_jax._splitting.acceleration import Epoch

# A restart empties Anderson's memory, so a shorter epoch would never fill it.
_SHORTEST_EPOCH = 16
# After this many restarts the metric can only grow, which the proof of convergence needs.
_MAX_RESTARTS = 500
# An epoch ends when it makes up a fifth of the whole run. So epochs grow geometrically, and a hard
# problem is not restarted too often for acceleration to work.
_LONGEST_SHARE = 5


class Restarts(Node):
    due: Array
    count: Array

    @classmethod
    def first(cls) -> Self:
        return cls(jnp.ones((), bool), jnp.zeros((), jnp.int32))

    def reviewed(self, epoch: Epoch, iterations: Array) -> Self:
        long = epoch.length >= jnp.maximum(_SHORTEST_EPOCH, iterations // _LONGEST_SHARE)
        due = long & (epoch.first_size > 0) & (self.count < _MAX_RESTARTS)
        return self._with(due=due)
