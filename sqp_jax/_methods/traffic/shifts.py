"""Newton steps that move flow from each link to the shortest path into the same node.

A whole tree switches every route at once, so the weight of its loading is held back by the steepest
cost, and a choice between two nearly empty roads never settles. These steps give each switch a
length of its own.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.patterns import pattern
from sqp_jax._base.trees import positive_or
from sqp_jax._methods.traffic.paths import Graph, Tree

_PROBE = 0.02  # slopes are secants over this share of a link's flow, and of the mean flow
_SAMPLES = 8  # random sums along two paths, which estimate the curvature of a switch between them
# Other origins may make the same switch, so in every second round each takes this share of its
# step.
_DAMPING = 0.3


def slopes_of(cost: Callable[[Array], Array], flows: Array, is_gradient: bool) -> Array:
    """How fast each link's cost changes when all flows do."""
    here, bump = cost(flows), _PROBE * (flows + positive_or(jnp.mean(flows), 1))
    change = jnp.abs(cost(flows + bump) - here)
    if not is_gradient:  # the terms of a sum may cancel
        jumbled = jnp.maximum(flows + bump * pattern(flows.shape, flows.dtype), 0)
        change = jnp.maximum(change, jnp.abs(cost(jumbled) - here))
    return positive_or(change / bump, 0)


def shift(
    graph: Graph, tree: Tree, flows: Array, costs: Array, slopes: Array, round_: Array
) -> Array:
    """The flows by link and origin after the steps. Only their shares at each node are meant."""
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
    """For each link and origin, the sum of the slopes on the cycle that it closes with the tree.

    Give each link the root of its slope, with a random sign. Round a cycle, the square of their sum
    has the wanted mean, and the stretch that two paths share drops out without being looked for.
    """
    noise = pattern((len(slopes), _SAMPLES), slopes.dtype, round_)
    signed = jnp.sqrt(slopes)[:, None] * noise / jnp.sqrt(jnp.mean(noise**2))
    sums = graph.along(tree, signed)
    return jnp.mean((sums[graph.tail] + signed[:, None] - sums[graph.head]) ** 2, axis=2)
