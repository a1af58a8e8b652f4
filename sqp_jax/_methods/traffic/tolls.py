"""Limits on flows, held by the method of multipliers: the paper's (2.1d), with a penalty a link."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding
from sqp_jax._base.trees import Node, dot, largest, positive_or, ratio
from sqp_jax._methods.traffic.problem import TrafficProblem

# At first, a flow over its limit by its own size is charged this many times the cost of a trip.
_FIRST_STRENGTH = 0.5
# The penalty doubles after a round that leaves this share of the violation, unless the gap lags.
_SLOW, _GAP_LEAD = 0.7, 10
_STRONGEST = 1e8
_SHARE = 1e-2  # a limit is met relative to itself, plus this share of the largest flow


class Tolls(Node):
    multiplier: Array
    strength: Array
    # The cost of a trip over each link's size, which makes `strength` a pure number.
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


def violation(problem: TrafficProblem, flows: Array, tolls: Array) -> Array:
    """The most by which a flow exceeds its limit, or a tolled one falls short of it, relatively."""
    excess = flows - problem.limits
    return largest(ratio(jnp.where((tolls > 0) | (excess > 0), excess, 0), _sizes(problem, flows)))


def prove_infeasible(problem: TrafficProblem, tolls: Array, wanted: Array) -> Array:
    """Whether, with the tolls for lengths, the trips need more road than the limits allow."""
    needed = problem.shortest_total(problem.graph.shortest(tolls, wanted).times)
    allowed = jnp.sum(jnp.where(tolls > 0, tolls * problem.limits, 0))
    return needed > allowed * (1 + rounding.of_algorithm(tolls.dtype))
