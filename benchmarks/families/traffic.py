"""Generated road networks, with the features that real ones have and tidy examples lack."""

from typing import NamedTuple

import numpy as np

import sqp_jax as sj
from benchmarks.traffic import all_or_nothing, link_costs, relative_gap

KINDS = (
    "plain",
    "empty zones",
    "one route",
    "heavy congestion",
    "ties",
    "odd curves",
    "mixed units",
    "limits",
)
# The side of the square grid of junctions, and the number of zones.
SIZES = ((3, 4), (5, 8), (8, 16))


class Case(NamedTuple):
    network: sj.Network
    # Limits on the link flows that can be met, or None.
    limits: np.ndarray | None


def generate(seed: int, kind: str, size: tuple[int, int]) -> Case:
    """A grid of two-way roads. Each zone hangs on one junction, and no path may cross a zone."""
    (side, zones), rng = size, np.random.default_rng([seed, KINDS.index(kind)])
    grid = zones + np.arange(side**2).reshape(side, side)
    junctions = rng.choice(grid.ravel(), zones)
    junctions[1::2] = junctions[::2] if kind == "one route" else junctions[1::2]
    a = np.concatenate([np.arange(zones), grid[:-1].ravel(), grid[:, :-1].ravel()])
    b = np.concatenate([junctions, grid[1:].ravel(), grid[:, 1:].ravel()])
    links = 2 * len(a)
    time, capacity = rng.uniform(1, 5, links), rng.uniform(100, 500, links)
    slope, power = np.full(links, 0.15), np.full(links, 4.0)
    demand = rng.uniform(0, 1600 / zones, (zones, zones)) * (1 - np.eye(zones))

    if kind == "empty zones":
        demand *= (rng.random((zones, zones)) < 0.3) * (rng.random((zones, 1)) < 0.7)
        demand[0, 1] = 100
        demand *= rng.uniform(0.5, 6)
    elif kind == "one route":  # the even zones send trips only to the zone on their own junction
        demand[::2] *= np.eye(zones, k=1)[::2]
    elif kind == "heavy congestion":
        demand *= rng.uniform(5, 30)
    elif kind == "ties":
        time, capacity, demand = np.ones(links), np.full(links, 300.0), np.round(demand, -2)
        demand[0, 1] = 100
    elif kind == "odd curves":
        time *= rng.random(links) < 0.8
        slope *= rng.random(links) < 0.7
        power = rng.choice([0, 0.5, 1, 2.5, 4, 6.9], links)
    elif kind == "mixed units":  # any units of flow and time, and trips that span six decades
        vehicles = 10 ** rng.uniform(-4, 4)
        demand *= 3 * vehicles * 10 ** rng.uniform(-6, 0, (zones, 1))
        time, capacity = time * 10 ** rng.uniform(-4, 4), capacity * vehicles

    ends = np.append(a, b), np.append(b, a)
    network = sj.Network(*ends, time, capacity, demand, slope, power, first_thru_node=zones)
    if kind != "limits":
        return Case(network, None)
    # Any mean of loadings on shortest paths carries the trips, so limits above one can be met.
    feasible = np.mean([all_or_nothing(network, rng.uniform(1, 5, links)) for _ in range(4)], 0)
    return Case(network, np.where(rng.random(links) < 0.3, 1.05 * feasible, np.inf))


def solve(case: Case, **options) -> sj.Solution:
    return sj.solve_traffic(case.network, limits=case.limits, **options)


def imbalance(network: sj.Network, flow: np.ndarray) -> float:
    """The most by which a node fails to conserve flow, as a share of all the trips."""
    net = np.bincount(network.head, flow) - np.bincount(network.tail, flow)
    net[: len(network.demand)] -= network.demand.sum(axis=0) - network.demand.sum(axis=1)
    return np.abs(net).max() / network.demand.sum()


def error(case: Case, solution: sj.Solution) -> float:
    """The worst relative error in Wardrop's conditions, with shortest paths from SciPy."""
    network = case.network
    flow, tolls = np.asarray(solution.x, float), np.asarray(solution.multiplier, float)
    room = (np.inf if case.limits is None else case.limits) - flow
    errors = [
        abs(relative_gap(network, flow, link_costs(network, flow) + tolls)),
        imbalance(network, flow),
        -min(flow.min(), room.min()) / flow.max(),
        np.max(room[tolls != 0], initial=0) / flow.max(),
        np.inf if tolls.min() < 0 else 0,
    ]
    return float(np.max(errors))
