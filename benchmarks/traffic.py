"""Traffic equilibria beside Frank and Wolfe's method, and AequilibraE if it is installed."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

import sqp_jax as sj
from benchmarks.aequilibrae_peer import bi_conjugate
from benchmarks.output import Target
from benchmarks.problems import BECKMANN, DATA, beckmann, read_network
from benchmarks.timing import clock, race

GAP = 1e-6
_TINY = 1e-300  # SciPy takes a cost of 0 for no link
# Seconds on two cores.
_TARGETS = {"SiouxFalls": 1, "Anaheim": 1, "Barcelona": 15, "ChicagoSketch": 90}


def link_costs(network: sj.Network, flow: np.ndarray) -> np.ndarray:
    curve = network.b * (flow / network.capacity) ** network.power
    return network.free_flow_time * (1 + curve) + network.toll


def all_or_nothing(network: sj.Network, costs: np.ndarray) -> np.ndarray:
    """The link flows if every trip takes a shortest path. There must be no parallel links."""
    nodes, zones = network.nodes, len(network.demand)
    # Links into a node that may not be crossed end at a copy of it, from which none leaves.
    ends = np.arange(nodes) + nodes * (np.arange(nodes) < network.first_thru_node)
    # SciPy 1.13's shortest paths take only 32-bit indices.
    where = (network.tail.astype(np.int32), ends[network.head].astype(np.int32))
    graph = scipy.sparse.csr_array((np.maximum(costs, _TINY), where), shape=(2 * nodes,) * 2)
    links = np.zeros(graph.shape, int)
    links[where] = np.arange(len(costs))
    _, before = dijkstra(graph, indices=np.arange(zones), return_predecessors=True)
    origin, destination = np.nonzero(network.demand * (1 - np.eye(zones)))
    node, trips, flow = ends[destination], network.demand[origin, destination], np.zeros(len(costs))
    while len(node):
        previous = before[origin, node]
        flow += np.bincount(links[previous, node], trips, len(flow))
        going = previous != origin
        origin, node, trips = origin[going], previous[going], trips[going]
    return flow


def relative_gap(network: sj.Network, flow: np.ndarray, costs: np.ndarray | None = None) -> float:
    flow = np.asarray(flow)
    costs = link_costs(network, flow) if costs is None else np.asarray(costs)
    return float(1 - costs @ all_or_nothing(network, costs) / (costs @ flow))


def frank_wolfe(network: sj.Network) -> Iterator[tuple[np.ndarray, float]]:
    """Yield the flows and their relative gap, with an exact line search."""
    flow = all_or_nothing(network, link_costs(network, np.zeros(len(network.tail))))
    while True:
        costs = link_costs(network, flow)
        direction = all_or_nothing(network, costs) - flow
        yield flow, -(costs @ direction) / (costs @ flow)

        def slope(step: float, flow=flow, direction=direction) -> float:
            return link_costs(network, flow + step * direction) @ direction

        flow = flow + direction * (1 if slope(1) <= 0 else scipy.optimize.brentq(slope, 0, 1))


def avoidable_limits(network: sj.Network, flow: np.ndarray, count: int = 20) -> np.ndarray:
    """90% of `flow` on the busiest links that all trips can avoid together, and no other limit."""
    closed = np.zeros(len(flow), bool)
    for link in np.argsort(-flow):
        closed[link] = True
        closed[link] = not all_or_nothing(network, 1 + 1e9 * closed)[closed].any()
        if closed.sum() == count:
            break
    return np.where(closed, 0.9 * flow, np.inf)


def two_way_cost(network: sj.Network, share: float = 0.2) -> Callable:
    """Each link is slowed by a share of the opposing flow, in one direction of a road only."""
    number = {ends: k for k, ends in enumerate(zip(network.tail, network.head, strict=True))}
    opposite = np.array([number[head, tail] for tail, head in number])
    felt = share * (network.tail < network.head)
    return lambda flow: network.cost(flow + felt * flow[opposite])


def _rows(quick: bool) -> Iterator[tuple[str, sj.Network]]:
    for name in list(_TARGETS)[: 2 if quick else None] if DATA.is_dir() else []:
        yield name, read_network(DATA, name)


def networks(quick: bool) -> list[dict]:
    """To a gap of 1e-6. A peer is stopped at our time, or 5 s if that is more."""
    rows = []
    for name, network in _rows(quick):
        # A loose tolerance compiles the solver at little cost.
        sj.solve_traffic(network, tol=0.9).x.block_until_ready()
        ours = clock(functools.partial(sj.solve_traffic, network, tol=GAP), 3, 5, compiled=True)
        patience = max(ours.seconds, 5)
        seconds, _, (_, gap) = race(frank_wolfe(network), lambda v: v[1] <= GAP, patience)
        theirs = bi_conjugate(network, GAP, patience)
        rows.append(
            {
                "network": name,
                "ours s": Target(ours.seconds, _TARGETS[name]),
                "gap": abs(relative_gap(network, ours.result.x)),
                "objective error": abs(beckmann(network, ours.result.x) / BECKMANN[name] - 1),
                "Frank-Wolfe s": seconds,
                "its gap": float(gap),
                "AequilibraE s": theirs[0] if theirs else "not run",
                "its own gap": relative_gap(network, theirs[1]) if theirs else "",
            }
        )
    return rows


def limits(quick: bool) -> list[dict]:
    """Twenty busy links at 90% of their flow. The gap is that of the costs with their tolls."""
    rows = []
    for name, network in itertools.islice(_rows(quick), 1, 3):
        free = clock(functools.partial(sj.solve_traffic, network), 1)
        most = avoidable_limits(network, np.asarray(free.result.x))
        held = clock(functools.partial(sj.solve_traffic, network, limits=most), 1)
        flow, tolls = np.asarray(held.result.x), np.asarray(held.result.multiplier)
        rows.append(
            {
                "network": name,
                "status": sj.Status(int(held.result.status)).name,
                "seconds": held.seconds,
                "times as long": Target(held.seconds / free.seconds, 5),
                "gap": abs(relative_gap(network, flow, link_costs(network, flow) + tolls)),
            }
        )
    return rows
