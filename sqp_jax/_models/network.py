"""Road networks: their data, their link costs and their shortest paths."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import Checks, as_array, is_traced, require_count, require_shape
from sqp_jax._base.control import while_loop
from sqp_jax._base.trees import Node, static

_LINK_FIELDS = ("free_flow_time", "capacity", "b", "power", "toll")


class Network(Node):
    """A road network and its trips. Nodes count from 0, and zone i is node i.

    A link costs `free_flow_time * (1 + b * (flow / capacity) ** power) + toll`.

    Args:
        tail, head: the node at which each link starts, and the one at which it ends.
        free_flow_time, capacity, b, power: the cost curve, as scalars or one value a link.
            `capacity` is a parameter of the curve, and not a limit.
        demand: a square matrix of trips from each zone to each. The diagonal is ignored.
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

    def _is_open(self) -> Array:
        """For each link and origin, whether trips from that origin may use the link."""
        tail = self.tail.astype(jnp.int32)[:, None]
        origins = jnp.arange(len(self.demand), dtype=jnp.int32)[None, :]
        return jnp.asarray((tail >= self.first_thru_node) | (tail == origins))


@jax.jit
def shortest_times(network: Network, costs: Array) -> Array:
    """The cost of the shortest path to each node from each zone, by Bellman and Ford."""
    tail, head = network.tail.astype(jnp.int32), network.head.astype(jnp.int32)
    lengths = jnp.where(network._is_open(), jnp.maximum(costs, 0)[:, None], jnp.inf)

    def relax(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        times = carry[0].at[head].min(carry[0][tail] + lengths)
        return times, jnp.any(times < carry[0])

    start = jnp.where(jnp.eye(network.nodes, len(network.demand), dtype=bool), 0, jnp.inf)
    return while_loop(
        lambda carry: carry[1], relax, (start.astype(costs.dtype), jnp.asarray(True))
    )[0]


def is_unreachable(network: Network) -> Array:
    """For each origin and destination, whether no path joins them."""
    skeleton = network._with(
        demand=np.zeros((len(network.demand), 0)), **dict.fromkeys(_LINK_FIELDS)
    )
    with jax.ensure_compile_time_eval():
        times = shortest_times(skeleton, np.ones(len(network.tail), np.float32))
        return jnp.isinf(times[: len(network.demand)].T)
