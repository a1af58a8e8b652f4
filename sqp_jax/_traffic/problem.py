"""User equilibrium as a problem with two blocks: flows by link and origin, and flows by link."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Problem
from sqp_jax._jax.trees import largest, ratio, static
from sqp_jax._traffic.paths import Graph


class TrafficProblem(Problem):
    """Its rows conserve each origin's flow at each node, and then sum the flows on each link.

    So the multiplier holds the shortest times, and then the link costs with their tolls.
    """

    graph: Graph = None  # type: ignore[assignment]
    # The trips to each node from each origin.
    trips: Array = None  # type: ignore[assignment]
    has_limits: bool = static(default=False)
    # Whether the costs are known to be a gradient.
    is_gradient: bool = static(default=True)

    @property
    def limits(self) -> Array:
        return jnp.broadcast_to(self.blocks[1].domain.upper, self.blocks[1].shape)

    def cost(self, flows: Array) -> Array:
        """The link costs. Above its limit a link's cost rises only through its toll."""
        costs: Array = self.blocks[1].operator(jnp.minimum(flows, self.limits))
        return costs

    def imbalance(self, flows: Array) -> Array:
        """The most by which a node fails to conserve flow, over all the trips."""
        ending = (
            jnp.sum(self.trips, axis=1).at[: self.graph.zones].add(-jnp.sum(self.trips, axis=0))
        )
        left = ending.at[self.graph.head].add(-flows).at[self.graph.tail].add(flows)
        return ratio(largest(left), jnp.sum(self.trips))

    def shortest_total(self, times: Array) -> Array:
        return jnp.sum(jnp.where(self.trips > 0, self.trips * times, 0))
