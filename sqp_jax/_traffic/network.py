"""Road networks: their data, their link costs, and which zones a path joins."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_count, require_shape, working_dtype
from sqp_jax._jax.batching import on_own_device
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.trees import Node, static, with_value
from sqp_jax._traffic.paths import Graph

_LINK_FIELDS = ("free_flow_time", "capacity", "b", "power", "toll")


class Network(Node):
    """A road network and its trips. Nodes count from 0, and zone i is node i.

    A link costs `free_flow_time * (1 + b * (flow / capacity) ** power) + toll`.

    Args:
        tail: the node at which each link starts.
        head: the node at which each link ends.
        free_flow_time: the cost of an empty link. Each parameter of the cost is a scalar, or has
            one value for each link.
        capacity: the flow at which the cost has risen by the share `b`. It is not a limit.
        demand: a square matrix of trips from each zone to each. The diagonal is ignored.
        b: that share.
        power: how steeply the cost rises with the flow.
        toll: a fixed extra cost, in units of time.
        first_thru_node: a path may start or end at a node below this one, but not pass through it.
        nodes: the number of nodes. It is needed only if `tail` and `head` are traced.
    """

    tail: Any
    head: Any
    free_flow_time: Any
    capacity: Any
    demand: Any
    b: Any = 0.15
    power: Any = 4.0
    toll: Any = 0.0
    first_thru_node: int = static(default=0)
    nodes: Any = static(default=None)

    def __post_init__(self) -> None:
        vars(self).update(vars(self._checked(Checks())))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. They may be traced, as in `replace(demand=d)`."""
        return dataclasses.replace(self, **changes)

    @jax.numpy_dtype_promotion("standard")  # the fields are the user's, of any type
    def cost(self, flow: Array) -> Array:
        """The cost of each link at these flows."""
        flow = jnp.asarray(flow)
        load = flow / jnp.where(self.capacity > 0, self.capacity, 1)
        # A fractional power has no derivative at 0, and 0 ** 0 is 1 on this curve.
        curve = jnp.where(load > 0, jnp.where(load > 0, load, 1) ** self.power, self.power == 0)
        return jnp.asarray(self.free_flow_time * (1 + self.b * curve) + self.toll)

    def zone_times(self, link_costs: Any) -> Array:
        """The cost of the cheapest route from each zone (a row) to each zone (a column).

        It is infinite where there is no route. It works under `jit`, `vmap` and `grad`, and bad
        traced input gives NaN.

        Args:
            link_costs: one cost a link, such as `network.cost(solution.x)`. None may be negative,
                and an infinite one closes its link.
        """
        checks = Checks()
        network, costs = self._checked(checks), as_array("link_costs", link_costs)
        require_shape("link_costs", costs, np.shape(network.tail), scalar=False)
        reason = "link_costs must not be negative or NaN"
        checks.refuse(reason, lambda _, a: ~(a >= 0), link_costs=costs)
        costs = jnp.asarray(costs, working_dtype(costs))
        times: Array = _zone_times(network._graph(), costs, checks.passed)
        return times

    def _checked(self, checks: Checks) -> Self:
        """A copy whose fields are arrays, and whose nodes are counted, if it breaks no rule."""
        names = ("tail", "head", "demand", *_LINK_FIELDS)
        network = self._with(**{name: as_array(name, getattr(self, name)) for name in names})
        network._check_shapes()
        network = network._with(nodes=network._count_nodes())
        network._check_values(checks)
        return network

    def _check_shapes(self) -> None:
        links, zones = np.shape(self.tail), np.shape(self.demand)
        if len(links) != 1 or links == (0,):
            raise ValueError(f"tail must be a vector, not empty, but has shape {links}")
        require_shape("head", self.head, links, scalar=False)
        if len(zones) != 2 or zones[0] != zones[1] or zones[0] == 0:
            raise ValueError(f"demand must be a square matrix, but has shape {zones}")
        for name in _LINK_FIELDS:
            require_shape(name, getattr(self, name), links)

    def _count_nodes(self) -> int:
        nodes, zones, first = self.nodes, len(self.demand), self.first_thru_node
        if nodes is None and not is_traced(self.tail, self.head):
            last = np.nan_to_num(np.concatenate([self.tail, self.head]), posinf=0).max()
            nodes = max(int(last) + 1, zones)
        count = require_count("nodes", nodes)
        if count < zones:
            raise ValueError(f"demand has {zones} zones, but there are only {count} nodes")
        if not isinstance(first, int | np.integer) or not 0 <= first <= count:
            raise ValueError(f"first_thru_node must be from 0 to {count}, but is {first!r}")
        return count

    def _check_values(self, checks: Checks) -> None:
        for name in ("tail", "head"):
            checks.refuse(
                f"{name} must hold node numbers from 0 to {self.nodes - 1}",
                lambda xp, a: ~((a >= 0) & (a < self.nodes) & (a == xp.floor(a))),
                **{name: getattr(self, name)},
            )
        for name in ("demand", "free_flow_time", "capacity", "b", "power"):
            checks.non_negative(name, getattr(self, name))
        checks.finite("toll", self.toll)
        checks.refuse(
            "capacity must be positive where b is",
            lambda _, c, b: (c == 0) & (b > 0),
            capacity=self.capacity,
            b=self.b,
        )
        checks.refuse(
            "a link's cost must not be negative",
            lambda _, toll, time: toll + time < 0,
            toll=self.toll,
            free_flow_time=self.free_flow_time,
        )

    def _graph(self) -> Graph:
        tail, head = (jnp.asarray(ends).astype(jnp.int32) for ends in (self.tail, self.head))
        return Graph(tail, head, self.nodes, len(self.demand), int(self.first_thru_node))


@jax.jit
def _zone_times(graph: Graph, costs: Array, valid: Array) -> Array:
    tree = on_own_device(Graph.shortest)(graph, jax.lax.stop_gradient(costs))
    # The search has no derivative, but the sums along the routes that it found have.
    times = with_value(graph.along(tree, costs), tree.times)
    return jnp.where(valid, times[: graph.zones].T, jnp.nan)


def is_unreachable(network: Network) -> Any:
    """For each origin and destination, whether no path joins them."""
    nodes, zones = network.nodes, len(network.demand)
    if is_traced(network.tail, network.head):
        times = network._graph().shortest(jnp.ones(len(network.tail), np.float32)).times
        return jnp.isinf(times[:zones].T)
    from scipy.sparse import csgraph, csr_array

    # Links into a node that may not be crossed end at a copy of it, from which none leaves.
    arrivals = np.arange(nodes) + nodes * (np.arange(nodes) < network.first_thru_node)
    tail, head = (np.asarray(ends).astype(np.int32) for ends in (network.tail, network.head))
    where = (tail, arrivals[head].astype(np.int32))
    graph = csr_array((np.ones(len(tail)), where), shape=(2 * nodes, 2 * nodes))
    unreachable = np.ones((zones, zones), bool)
    for origin in range(zones):
        reached = csgraph.breadth_first_order(graph, origin, return_predecessors=False) % nodes
        unreachable[origin, reached[reached < zones]] = False
    return unreachable
