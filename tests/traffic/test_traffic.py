"""`Network` and `solve_traffic`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.families.traffic import imbalance
from benchmarks.problems import BECKMANN, beckmann, grid_network, read_network
from benchmarks.traffic import avoidable_limits, link_costs, relative_gap, two_way_cost
from sqp_jax._traffic.weights import StepControl, improve_weights


def braess(**changes):
    """Costs 10 v, 50 + v, 50 + v, 10 + v and 10 v, for six trips from node 0 to node 1."""
    times, slopes = np.array([1e-8, 50, 50, 10, 1e-8]), np.array([10, 1, 1, 1, 10])
    network = sj.Network(
        [0, 0, 2, 2, 3], [2, 3, 1, 3, 1], times, 1, [[0, 6], [0, 0]], b=slopes / times, power=1
    )
    return network.replace(**changes)


@pytest.mark.optimised
@pytest.mark.timeout(900)  # the largest takes minutes if XLA's optimisers are off
@pytest.mark.sample("Braess", "SiouxFalls", "Anaheim", "Winnipeg")
@pytest.mark.parametrize("name", BECKMANN)
def test_published_networks(data, name):
    network = read_network(data, name)
    solution = sj.solve_traffic(network)
    assert solution.converged
    assert abs(solution.relative_gap) <= 1e-6
    assert solution.relative_gap == pytest.approx(
        relative_gap(network, np.asarray(solution.x)), abs=1e-12
    )
    assert beckmann(network, solution.x) == pytest.approx(BECKMANN[name], rel=1e-6)
    if name in (
        "Barcelona",
        "ChicagoSketch",
        "Winnipeg",
    ):  # links of constant cost leave the flows open
        return
    path = data / "traffic" / f"{name}_flow.tntp"
    flows = np.loadtxt(path, skiprows=1)[:, 2] if path.exists() else np.array([4.0, 2, 2, 2, 4])
    assert np.linalg.norm(solution.x - flows) <= 2e-4 * np.linalg.norm(flows)


def test_anaheim_to_a_gap_of_1e_9(data):
    network = read_network(data, "Anaheim")
    solution = sj.solve_traffic(network, tol=1e-9)
    assert solution.converged and abs(relative_gap(network, solution.x)) <= 1e-9


def test_eastern_massachusetts(data):
    """No objective is published. Each change of unit rounds differently."""
    network = read_network(data, "EMA")
    for unit in (1, 3, 7, 60):
        network = network.replace(free_flow_time=unit * network.free_flow_time)
        solution = sj.solve_traffic(network)
        assert solution.converged and abs(relative_gap(network, solution.x)) <= 1e-6


def test_sparse_demands_on_anaheim(data):
    network = read_network(data, "Anaheim")
    for seed in (0, 1, 2):
        rng, shape = np.random.default_rng(seed), network.demand.shape
        kept = (rng.random(shape) < 0.3) * (rng.random((shape[0], 1)) < 0.7)
        sparse = network.replace(demand=network.demand * kept * rng.uniform(0.5, 6))
        solution = sj.solve_traffic(sparse, max_iterations=10_000)
        assert solution.converged and abs(relative_gap(sparse, solution.x)) <= 1e-6


@pytest.mark.parametrize("sign", [1, -1])
def test_loadings_that_differ_only_by_rounding_keep_their_weights(sign):
    """The first origin has one route. The second moves trips on or off it, and so its cost."""
    rounded = np.array([1 + sign * 2**-52, 0, 1 - sign * 2**-52])
    loadings = jnp.array([[rounded, rounded], [[100.0, 0, 0], [0, 100.0, 0]]])
    weights, by_origin = jnp.array([[0.5, 0.5], [1, 0]]), jnp.array([[1.0, 0, 1], [100, 0, 0]])

    def cost(flows):
        return flows + jnp.array([0.0, 0.0, 100.0])

    pace, slopes = StepControl.first(2, float), jnp.ones(3)
    found, _ = improve_weights(cost, slopes, loadings, weights, by_origin, pace, 60, True)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    np.testing.assert_allclose(found[1], [0.495, 0.505], atol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_flat_valley_seldom_stalls_a_solve():
    """Rounding decides each solve's path. With short rounds, a third stall at a gap of 4e-8."""
    network = grid_network(0)
    nudged = [network.replace(demand=network.demand * (1 + k * 1e-13)) for k in range(24)]
    gaps = [abs(relative_gap(one, sj.solve_traffic(one, tol=1e-10).x)) for one in nudged]
    assert sum(gap <= 1e-10 for gap in gaps) >= 21


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_random_towns(branches, tol):
    for seed in range(4):
        network = grid_network(seed)
        solution = sj.solve_traffic(network, tol=tol)
        assert solution.converged and abs(relative_gap(network, solution.x)) <= tol
        assert imbalance(network, solution.x) < 1e-13


@pytest.mark.slow
def test_tolls_make_limited_flows_an_equilibrium():
    for seed in range(3):
        network = grid_network(seed)
        limits = avoidable_limits(network, np.asarray(sj.solve_traffic(network).x), 6)
        solution = sj.solve_traffic(network, limits=limits)
        flow, tolls = np.asarray(solution.x), np.asarray(solution.multiplier)
        assert solution.converged and np.all(flow <= limits) and imbalance(network, flow) < 1e-6
        assert abs(relative_gap(network, flow, link_costs(network, flow) + tolls)) <= 1e-6
        assert tolls.any() and np.allclose(flow[tolls > 0], limits[tolls > 0], rtol=1e-5)


@pytest.mark.slow
def test_a_cost_that_is_no_gradient_agrees_with_the_general_form():
    network = grid_network(0, side=3, zones=3)
    cost = two_way_cost(network)
    solution = sj.solve_traffic(network, cost=cost)
    other = sj.solve_traffic(network, cost=cost, method=sj.AdaptiveSQP(mu=0.01), tol=1e-8)
    assert solution.converged and other.converged
    assert abs(relative_gap(network, solution.x, cost(solution.x))) <= 1e-6
    np.testing.assert_allclose(solution.x, other.x, atol=1e-4 * other.x.max())


def test_two_way_roads_in_sioux_falls(data):
    network = read_network(data, "SiouxFalls")
    cost = two_way_cost(network)
    solution = sj.solve_traffic(network, cost=cost)
    assert solution.converged and abs(relative_gap(network, solution.x, cost(solution.x))) <= 1e-6


@pytest.mark.slow
def test_dafermos_example_and_its_gradient(branches):
    """Two-way roads from S. Dafermos, Transportation Science 14 (1980), 42-54."""
    network = sj.Network([0, 0, 0, 1, 1], [1, 1, 1, 0, 0], 1, 1, [[0, 210], [120, 0]])
    slopes = np.diag([10.0, 15, 20, 20, 25])
    slopes[[0, 1, 3, 4], [3, 4, 0, 1]] = 5, 5, 2, 1
    least = np.array([1000.0, 950, 3000, 1000, 1300])

    def flows(least):
        return sj.solve_traffic(network, cost=lambda v: slopes @ v + least).x

    np.testing.assert_allclose(flows(least), [120, 90, 0, 70, 50], atol=1e-3)
    swaps = np.array([[1.0, -1, 0, 0, 0], [0, 0, 0, 1, -1]]).T
    expected = -swaps @ np.linalg.solve(swaps.T @ slopes @ swaps, swaps.T)
    np.testing.assert_allclose(jax.jacrev(flows)(least), expected, atol=1e-6)


@pytest.mark.parametrize("twist", [1.0, 30.0])
def test_a_planted_answer_under_a_cost_that_mostly_rotates(twist):
    network = sj.Network([0] * 6, [1] * 6, 1, 1, [[0, 21], [0, 0]])
    S, planted = np.random.default_rng(0).normal(size=(6, 6)), np.arange(1.0, 7)
    slopes = np.eye(6) + twist * (S - S.T)
    solution = sj.solve_traffic(
        network, cost=lambda v: slopes @ (v - planted) + 200 * twist, tol=1e-9
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x, planted, atol=2e-5)


def test_bad_costs_are_named():
    with pytest.raises(ValueError, match=r"cost must return one cost a link, of shape \(5,\)"):
        sj.solve_traffic(braess(), cost=lambda v: v[:3])
    solve = jax.vmap(lambda extra: sj.solve_traffic(braess(), cost=lambda v: v + 1 / extra - 2))
    solution = solve(jnp.array([0.25, -0.1, 0]))
    assert solution.status.tolist() == [0] + [sj.Status.NUMERICAL_FAILURE] * 2
    assert "cost was negative or not finite" in repr(solution)


def test_a_network_too_large_for_memory_is_refused():
    ring = np.arange(3_000_000)
    network = sj.Network(ring, np.roll(ring, 1), 1, 1, np.zeros((2000, 2000)))
    with pytest.raises(ValueError, match=r"2000 zones needs about \d+\.\d GB"):
        sj.solve_traffic(network)


def test_progress_shows_the_gap(capsys):
    sj.solve_traffic(braess(), progress=True).x.block_until_ready()
    jax.effects_barrier()
    assert "gap" in capsys.readouterr().err


def test_limits_are_enforced_by_their_tolls():
    """With 1 on the bridge the outer routes cost 87.5, and the middle one 81 plus its toll."""
    solution = sj.solve_traffic(braess(), limits=[np.inf, 9, np.inf, 1, np.inf])
    np.testing.assert_allclose(solution.x, [3.5, 2.5, 2.5, 1, 3.5], atol=2e-5)
    np.testing.assert_allclose(solution.multiplier, [0, 0, 0, 6.5, 0], atol=2e-4)
    assert abs(solution.relative_gap) < 1e-5
    tolled = sj.solve_traffic(braess(toll=solution.multiplier))
    np.testing.assert_allclose(tolled.x, solution.x, atol=1e-4)


@pytest.mark.slow
def test_many_demands_on_one_network():
    def find(trips):
        return sj.solve_traffic(braess(demand=jnp.array([[0, trips], [0, 0]])), limits=5.0)

    solution = jax.jit(jax.vmap(find))(jnp.array([0.0, 1.0, 6.0, 9.5, 11.0, -1.0]))
    assert solution.status.tolist() == [0, 0, 0, 0, sj.Status.INFEASIBLE, sj.Status.INVALID_INPUT]
    flows = [[0] * 5, [1, 0, 0, 1, 1], [4, 2, 2, 2, 4], [4.75, 4.75, 4.75, 0, 4.75]]
    np.testing.assert_allclose(solution.x[:4], flows, atol=5e-5)
    # Under the certificate's lengths, the trips need more road than the limits allow.
    lengths = np.asarray(solution.certificate.multiplier[4])
    assert (
        11 * min(lengths[route].sum() for route in ([0, 2], [1, 4], [0, 3, 4])) > 5 * lengths.sum()
    )


@pytest.mark.slow
def test_warm_start_and_a_traced_network():
    solve = jax.jit(lambda network, init=None: sj.solve_traffic(network, init=init))
    cold = solve(braess())
    assert solve(braess(), cold).iterations < cold.iterations // 4


@pytest.mark.slow
def test_odd_cost_curves_and_zones_that_may_not_be_crossed():
    """Three parallel links cost 1 + sqrt(v), 3 and 4. The free route crosses zone 2."""
    network = sj.Network(
        tail=[0, 0, 0, 0, 2],
        head=[1, 1, 1, 2, 1],
        free_flow_time=[1, 2, 4, 0, 0],
        capacity=[1, 1, 0, 1, 1],
        demand=[[5, 10, 1], [0, 0, 0], [0, 2, 0]],
        b=[1, 0.5, 0, 0.15, 0.15],
        power=[0.5, 0, 4, 4, 4],
        first_thru_node=3,
    )
    solution = sj.solve_traffic(network)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [4, 6, 0, 1, 2], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demand": [[0, -6], [0, 0]]}, r"demand\[0, 1\] = -6"),
        ({"demand": [[0, 6], [1, 0]]}, r"no path joins: demand\[1, 0\] = 1"),
        ({"demand": np.ones(2)}, "demand must be a square"),
        ({"head": [2, 3, 1, 3, -1]}, r"head\[4\] = -1"),
        ({"capacity": 0}, "capacity must be positive"),
        ({"power": [1, 2]}, "power must"),
        ({"toll": -1}, "cost must not be negative"),
    ],
)
def test_bad_networks_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sj.solve_traffic(braess(**changes))
