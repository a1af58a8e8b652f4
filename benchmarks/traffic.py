"""Traffic equilibria beside Frank and Wolfe's method on SciPy's shortest paths."""

from collections.abc import Iterator

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

import sqp_jax as sj
from benchmarks.problems import BECKMANN, DATA, beckmann, read_network
from benchmarks.timing import clock, race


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
    graph = scipy.sparse.csr_array((costs, where), shape=(2 * nodes,) * 2)
    links = np.zeros(graph.shape, int)
    links[where] = np.arange(len(costs))
    _, before = dijkstra(graph, indices=np.arange(zones), return_predecessors=True)
    origin, destination = np.nonzero(network.demand)
    node, trips, flow = ends[destination], network.demand[origin, destination], np.zeros(len(costs))
    while len(node):
        previous = before[origin, node]
        flow += np.bincount(links[previous, node], trips, len(flow))
        going = previous != origin
        origin, node, trips = origin[going], previous[going], trips[going]
    return flow


def relative_gap(network: sj.Network, flow: np.ndarray) -> float:
    costs = link_costs(network, flow)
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


def run(quick: bool) -> list[dict]:
    rows = []
    for name in list(BECKMANN)[: 2 if quick else 3] if DATA.is_dir() else []:
        network = read_network(DATA, name)
        ours = clock(lambda network=network: sj.solve_traffic(network), 3)
        gap = abs(relative_gap(network, np.asarray(ours.result.x)))
        row = {
            "network": name,
            "ours s": ours.seconds,
            "iterations": int(ours.result.iterations),
            "gap": gap,
        }
        row["objective error"] = abs(beckmann(network, ours.result.x) / BECKMANN[name] - 1)
        patience = 10 if quick else 60
        seconds, _, (_, reached) = race(frank_wolfe(network), lambda v: v[1] <= 1e-5, patience)
        rows.append(row | {"Frank-Wolfe s": seconds, "its gap": float(reached)})
    return rows
