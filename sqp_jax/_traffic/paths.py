"""Shortest paths from every origin at once, and the link flows that trips make on them.

Arrays have a row for each link or node, and a column for each origin.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.control import repeat, while_loop
from sqp_jax._jax.trees import Node, positive_or, static
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import pseudorandom

# Flows that mix several trees may contain a cycle. They are traced back for at most this many times
# the number of nodes, so that the loop ends.
_LAPS = 4


class Tree(Node):
    """The shortest paths from each origin."""

    # The cost of the shortest path to each node. `shares` is 1 on the last link of such a path.
    times: Array
    shares: Array
    # For each node, the index of that link, or the number of links if there is none.
    last: Array


class Graph(Node):
    tail: Array
    head: Array
    nodes: int = static()
    zones: int = static()
    # A path may start or end at a node below this one, but not pass through it.
    first_thru_node: int = static()

    def is_open(self) -> Array:
        """For each link and origin, whether trips from that origin may use the link."""
        tail, origins = self.tail[:, None], jnp.arange(self.zones, dtype=jnp.int32)[None, :]
        return (tail >= self.first_thru_node) | (tail == origins)

    def _is_origin(self) -> Array:
        return jnp.eye(self.nodes, self.zones, dtype=bool)

    def shortest(self, costs: Array, wanted: Array | bool = True) -> Tree:
        """Bellman and Ford's method. A negative or NaN cost counts as 0, so that it must end."""
        lengths = jnp.where(self.is_open(), jnp.where(costs > 0, costs, 0)[:, None], jnp.inf)
        Carry = tuple[Array, Array, Array, Array]

        def relax(carry: Carry) -> Carry:
            before, stamps, sweep, _ = carry
            times = before.at[self.head].min(before[self.tail] + lengths)
            return (
                times,
                jnp.where(times < before, sweep + 1, stamps),
                sweep + 1,
                jnp.any(times < before),
            )

        start = jnp.where(self._is_origin(), 0, jnp.inf).astype(costs.dtype)
        first = (
            start,
            jnp.zeros(start.shape, jnp.int32),
            jnp.zeros((), jnp.int32),
            jnp.asarray(wanted),
        )
        times, stamps, _, _ = while_loop(lambda carry: carry[3], relax, first)
        # Links of zero cost could close a cycle. So of two nodes with equal times, only the one
        # that was reached first may precede the other.
        before, after = times[self.tail], times[self.head]
        leads = (before < after) | ((before == after) & (stamps[self.tail] < stamps[self.head]))
        # The compiler may compute a cost twice and round it differently, so equality is not exact.
        within = after * (1 + rounding.of_formula(costs.dtype))
        tight = leads & (before + lengths <= within) & (after < jnp.inf)
        links = jnp.arange(len(costs), dtype=jnp.int32)[:, None]
        last = (
            jnp.full(stamps.shape, len(costs), jnp.int32)
            .at[self.head]
            .min(jnp.where(tight, links, len(costs)))
        )
        return Tree(times, (last[self.head] == links).astype(costs.dtype), last)

    def along(self, tree: Tree, values: Array) -> Array:
        """The sums of the links' rows of `values` on the path to each node, by pointer jumping."""
        nodes, origins = jnp.indices(tree.last.shape, jnp.int32, sparse=True)
        parents = jnp.where(
            tree.last < len(values), self.tail.at[tree.last].get(mode="clip"), nodes
        )

        def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, above = carry
            return sums + sums[above, origins], above[above, origins]

        first = values.at[tree.last].get(mode="fill", fill_value=0)
        return repeat(self.nodes.bit_length(), double, (first, parents))[0]

    def load(self, shares: Array, trips: Array) -> tuple[Array, Array]:
        """The link flows if each link carries this share of all the flow that reaches its head.

        Trips are traced back from their destinations. The second result says for each origin
        whether all of its trips were traced back to it.
        """
        Carry = tuple[Array, Array, Array]
        negligible = jnp.finfo(trips.dtype).eps * jnp.max(trips, axis=0, keepdims=True)

        def step_back(carry: Carry) -> Carry:
            passing, pending, sweeps = carry
            earlier = jnp.zeros_like(pending).at[self.tail].add(shares * pending[self.head])
            return passing + pending, jnp.where(self._is_origin(), 0, earlier), sweeps + 1

        passing, pending, _ = while_loop(
            lambda carry: jnp.any(carry[1] > negligible) & (carry[2] < _LAPS * self.nodes),
            step_back,
            (jnp.zeros_like(trips), trips, jnp.zeros((), jnp.int32)),
        )
        return shares * passing[self.head], jnp.all(pending <= negligible, axis=0)

    def shares_of(self, flows: Array, otherwise: Array) -> Array:
        """Each link's share of the flow into its head, or where none arrives, `otherwise`."""
        flows = jnp.where(self.is_open() & (flows > 0), flows, 0)
        flows = jnp.where(
            self.head[:, None] == jnp.arange(self.zones, dtype=jnp.int32)[None, :], 0, flows
        )
        arriving = (
            jnp.zeros((self.nodes, self.zones), flows.dtype).at[self.head].add(flows)[self.head]
        )
        return jnp.where(arriving > 0, flows / positive_or(arriving, 1), otherwise)


# Newton steps that move flow from each link to the shortest path into the same node.
#
# A loading on a new tree switches every route at once. Its weight is then limited by the most
# congested road, and a choice between two nearly empty roads never settles. These steps give each
# switch of route its own length, and their result is a second new loading.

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
