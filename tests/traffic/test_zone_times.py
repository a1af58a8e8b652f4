"""The costs between zones, and the system optimum."""

import jax
import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

import sqp_jax as sj
from benchmarks.problems import grid_network
from tests.traffic.test_traffic import braess


def by_dijkstra(network, costs):
    zones, times = len(network.demand), []
    for origin in range(zones):
        graph = np.full((network.nodes,) * 2, np.inf)
        usable = (network.tail >= network.first_thru_node) | (network.tail == origin)
        np.minimum.at(graph, (network.tail[usable], network.head[usable]), costs[usable])
        times.append(dijkstra(graph, indices=origin)[:zones])
    return np.array(times)


@pytest.mark.parametrize("first_thru_node", [0, 4])
def test_zone_times_are_those_of_dijkstras_method(first_thru_node, branches):
    network = grid_network(0, side=4, zones=4).replace(first_thru_node=first_thru_node)
    rng = np.random.default_rng(0)
    costs = rng.uniform(1, 5, (6, len(network.tail)))
    costs[rng.random(costs.shape) < np.linspace(0, 0.6, 6)[:, None]] = np.inf
    wanted = np.array([by_dijkstra(network, member) for member in costs])
    assert np.isinf(wanted).any()
    np.testing.assert_allclose(network.zone_times(costs[0]), wanted[0])
    np.testing.assert_allclose(jax.jit(jax.vmap(network.zone_times))(costs), wanted)


def test_the_gradient_marks_the_route_and_bad_costs_are_refused():
    network, costs = braess(), np.array([1.0, 9, 9, 0, 1])
    assert jax.grad(lambda c: network.zone_times(c)[0, 1])(costs).tolist() == [1, 0, 0, 1, 1]
    assert np.isnan(jax.jit(network.zone_times)(-costs)).all()
    for bad, words in ((-costs, "must not be negative"), (costs[1:], "must have shape")):
        with pytest.raises(ValueError, match=words):
            network.zone_times(bad)


@pytest.mark.slow
def test_braess_network_costs_92_and_83_at_its_system_optimum():
    network = braess()
    assert network.zone_times(network.cost(sj.solve_traffic(network).x))[0, 1] == pytest.approx(92)
    flows = sj.solve_traffic(network.replace(b=network.b * (1 + network.power))).x
    assert flows @ network.cost(flows) == pytest.approx(6 * 83)
