"""User equilibrium as a problem with two blocks: flows by link and origin, and flows by link."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Problem
from sqp_jax._jax.trees import Node, dot, largest, positive_or, ratio, static
from sqp_jax._linalg import rounding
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


# Limits on link flows, enforced by the method of multipliers. The multipliers are tolls.
#
# The update is the paper's (2.1d), with a separate penalty for each link.

# At first, a flow of twice its limit is charged this many times the mean cost of a trip.
_FIRST_STRENGTH = 0.5
# The penalty doubles after a round that leaves more than the first share of the violation. On real
# networks that saves a third of the steps. But the violation must also exceed the gap by the second
# factor, or the penalty makes the weights too hard to solve for.
_SLOW, _GAP_LEAD = 0.7, 10
# If the limits cannot be met, the penalty would otherwise double until it overflowed.
_STRONGEST = 1e8
# A violation is measured relative to the limit plus this share of the largest flow, since a limit
# may be 0.
_SHARE = 1e-2


class Tolls(Node):
    multiplier: Array
    strength: Array
    # The mean cost of a trip over each link's limit. With this factor, `strength` has no units.
    unit: Array
    violation: Array

    @classmethod
    def first(cls, problem: TrafficProblem, multiplier: Array, flows: Array) -> Self:
        trip = positive_or(dot(problem.cost(flows), flows) / jnp.sum(problem.trips), 1)
        zero = jnp.zeros_like(trip)
        multiplier = jnp.where(jnp.isfinite(problem.limits), jnp.maximum(multiplier, 0), 0)
        return cls(
            multiplier, zero + _FIRST_STRENGTH, trip / _sizes(problem, flows), zero + jnp.inf
        )

    def at(self, problem: TrafficProblem, flows: Array) -> Array:
        """The tolls at these flows: the multiplier, plus the penalty on any excess."""
        if not problem.has_limits:
            return jnp.zeros_like(flows)
        excess = jnp.where(jnp.isfinite(problem.limits), flows - problem.limits, 0)
        return jnp.maximum(self.multiplier + self.strength * self.unit * excess, 0)

    def updated(self, problem: TrafficProblem, flows: Array, violation: Array, gap: Array) -> Self:
        slow = (violation > _SLOW * self.violation) & (violation > _GAP_LEAD * gap)
        strength = jnp.where(slow, jnp.minimum(2 * self.strength, _STRONGEST), self.strength)
        return self._with(
            multiplier=self.at(problem, flows), strength=strength, violation=violation
        )


def _sizes(problem: TrafficProblem, flows: Array) -> Array:
    return positive_or(problem.limits + _SHARE * largest(flows), 1)


def limit_violation(problem: TrafficProblem, flows: Array, tolls: Array) -> Array:
    """The most by which a flow exceeds its limit, or a tolled one falls short of it, relatively."""
    excess = flows - problem.limits
    return largest(ratio(jnp.where((tolls > 0) | (excess > 0), excess, 0), _sizes(problem, flows)))


def prove_infeasible(problem: TrafficProblem, tolls: Array, wanted: Array) -> Array:
    """Test the tolls as a certificate of infeasibility.

    The limits cannot be met if the least tolls that the trips must pay exceed the most that the
    limits let the links collect.
    """
    needed = problem.shortest_total(problem.graph.shortest(tolls, wanted).times)
    allowed = jnp.sum(jnp.where(tolls > 0, tolls * problem.limits, 0))
    return needed > allowed * (1 + rounding.of_algorithm(tolls.dtype))
