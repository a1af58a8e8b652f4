"""AequilibraE's bi-conjugate Frank-Wolfe method, on one of our networks."""

import importlib.util
import os
import time
import warnings

import numpy as np

import sqp_jax as sj

_TRIAL = 10  # iterations that are timed first, to learn how many fit in the time allowed
_MIN_TIME = 1e-9  # it refuses a free-flow time of 0


def bi_conjugate(
    network: sj.Network, gap: float, patience: float
) -> tuple[float, np.ndarray] | None:
    """Seconds, without set-up, and flows. None if AequilibraE is not installed."""
    if importlib.util.find_spec("aequilibrae") is None:
        return None
    os.environ.setdefault("AEQ_SHOW_PROGRESS", "FALSE")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial, _ = _assign(network, gap, _TRIAL)
        return _assign(network, gap, max(int(_TRIAL * patience / trial), _TRIAL))


def _assign(network: sj.Network, gap: float, iterations: int) -> tuple[float, np.ndarray]:
    import pandas
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    links, zones = np.arange(len(network.tail)) + 1, np.arange(len(network.demand)) + 1
    # Its curve has no fixed term, so the toll joins the free-flow time. It needs a power of 1 or
    # more.
    least = np.maximum(network.free_flow_time + network.toll, _MIN_TIME)
    curve = {
        "time": least,
        "capacity": network.capacity,
        "b": network.b * network.free_flow_time / least,
        "power": np.maximum(network.power, 1),
    }
    ends = {"link_id": links, "a_node": network.tail + 1, "b_node": network.head + 1}
    graph, trips = Graph(), AequilibraeMatrix()
    graph.network = pandas.DataFrame(ends | curve | {"direction": 1})
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(network.first_thru_node))
    trips.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    trips.index[:], trips.matrix["trips"][:] = zones, network.demand
    trips.computational_view(["trips"])

    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("cars", graph, trips)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.max_iter, assignment.rgap_target = iterations, gap
    start = time.perf_counter()
    assignment.execute()
    seconds = time.perf_counter() - start
    return seconds, assignment.results()["PCE_tot"].reindex(links).fillna(0).to_numpy()
