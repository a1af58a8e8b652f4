"""Newton steps that move flow from each link to the shortest path into the same node.

A loading on a new tree switches every route at once. Its weight is then limited by the most
congested road, and a choice between two nearly empty roads never settles. These steps give each
switch of route its own length, and their result is a second new loading.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import positive_or
from sqp_jax._linalg.pseudorandom import pseudorandom
from sqp_jax._traffic.paths import Graph, Tree

# A link's slope is a secant over this share of its flow plus the mean flow. The derivative of an
# empty road's cost is 0, and would allow a step of any length.
_PROBE = 0.02
# The random samples that estimate the curvature of each switch, to about a half.
_SAMPLES = 8
# Several origins may make the same switch, and together overshoot. So in every second round each
# takes only this share of its step. Without that, some solves take five times the steps.
_DAMPING = 0.3


def slopes_of(cost: Callable[[Array], Array], flows: Array, is_gradient: bool) -> Array:
    """How fast each link's cost changes when all flows do."""
    here, bump = cost(flows), _PROBE * (flows + positive_or(jnp.mean(flows), 1))
    change = jnp.abs(cost(flows + bump) - here)
    if not is_gradient:  # the terms of a sum may cancel
        jumbled = jnp.maximum(flows + bump * pseudorandom(flows.shape, flows.dtype), 0)
        change = jnp.maximum(change, jnp.abs(cost(jumbled) - here))
    return positive_or(change / bump, 0)


def shift(
    graph: Graph, tree: Tree, flows: Array, costs: Array, slopes: Array, round_: Array
) -> Array:
    """The flows by link and origin after the steps.

    They do not conserve flow. The caller uses only their proportions at each node.
    """
    excess = tree.times[graph.tail] + costs[:, None] - tree.times[graph.head]
    wanted = jnp.where(round_ % 2 == 0, _DAMPING * excess, excess)
    wanted = positive_or(wanted, 0)
    curvature = _curvatures(graph, tree, slopes, round_)
    moved = jnp.where(
        wanted < curvature * flows, wanted / curvature, jnp.where(wanted > 0, flows, 0)
    )
    arriving = jnp.zeros_like(tree.times).at[graph.head].add(moved)
    return flows - moved + tree.shares * arriving[graph.head]


def _curvatures(graph: Graph, tree: Tree, slopes: Array, round_: Array) -> Array:
    """For each link and origin, the sum of the slopes round the cycle that it closes in the tree.

    Give each link the square root of its slope, with a random sign, and sum those along each path
    of the tree. In the difference of two paths, the links that they share cancel. The square of
    what is left has the wanted sum as its mean.
    """
    noise = pseudorandom((len(slopes), _SAMPLES), slopes.dtype, round_)
    signed = jnp.sqrt(slopes)[:, None] * noise / jnp.sqrt(jnp.mean(noise**2))
    sums = graph.along(tree, signed)
    return jnp.mean((sums[graph.tail] + signed[:, None] - sums[graph.head]) ** 2, axis=2)
