"""`Network`, `solve_traffic` and `read_tntp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import BECKMANN, beckmann, read_network
from benchmarks.traffic import relative_gap


def braess(**changes):
    """Costs 10 v, 50 + v, 50 + v, 10 + v and 10 v, for six trips from node 0 to node 1."""
    times, slopes = np.array([1e-8, 50, 50, 10, 1e-8]), np.array([10, 1, 1, 1, 10])
    network = sj.Network(
        [0, 0, 2, 2, 3], [2, 3, 1, 3, 1], times, 1, [[0, 6], [0, 0]], b=slopes / times, power=1
    )
    return network.replace(**changes)


@pytest.mark.parametrize("name", BECKMANN)
def test_published_networks(data, name):
    network = read_network(data, name)
    solution = sj.solve_traffic(network)
    assert solution.converged
    assert abs(solution.relative_gap) <= 1e-5
    assert solution.relative_gap == pytest.approx(
        relative_gap(network, np.asarray(solution.x)), abs=1e-12
    )
    assert beckmann(network, solution.x) == pytest.approx(BECKMANN[name], rel=1e-6)
    path = data / "traffic" / f"{name}_flow.tntp"
    flows = np.loadtxt(path, skiprows=1)[:, 2] if path.exists() else np.array([4, 2, 2, 2, 4])
    assert np.linalg.norm(solution.x - flows) <= 2e-4 * np.linalg.norm(flows)


def test_limits_are_enforced_by_their_tolls():
    """With 1 on the bridge the outer routes cost 87.5, and the middle one 81 plus its toll."""
    solution = sj.solve_traffic(braess(), limits=[np.inf, 9, np.inf, 1, np.inf])
    np.testing.assert_allclose(solution.x, [3.5, 2.5, 2.5, 1, 3.5], atol=2e-5)
    np.testing.assert_allclose(solution.multiplier, [0, 0, 0, 6.5, 0], atol=2e-4)
    assert abs(solution.relative_gap) < 1e-5
    tolled = sj.solve_traffic(braess(toll=solution.multiplier))
    np.testing.assert_allclose(tolled.x, solution.x, atol=1e-4)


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


def test_warm_start_and_a_traced_network():
    solve = jax.jit(lambda network, init=None: sj.solve_traffic(network, init=init))
    cold = solve(braess())
    assert solve(braess(), cold).iterations < cold.iterations // 4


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


NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>

~ from to capacity length time b power speed toll type ;
1 3 900 2 1.5 0.15 4 0 0 1 ;
3 4 500 3 0 0 0 0 7 1 ;
4 2 800 1 2 0.2 2.5 0 0 1 ;
2 1 700 5 9 0.15 4 0 0 1 ;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 350.0
<END OF METADATA>

Origin 1
2 : 100.0;
Origin 2
1 : 250.0;
"""


@pytest.fixture
def read(tmp_path):
    def read(net=NET, trips=TRIPS, encoding="utf-8", **options):
        for name, text in (("net.tntp", net), ("trips.tntp", trips)):
            (tmp_path / name).write_bytes(text.encode(encoding))
        return sj.read_tntp(tmp_path / "net.tntp", str(tmp_path / "trips.tntp"), **options)

    return read


def test_a_clean_file(read):
    network = read(toll_factor=2, distance_factor=0.5)
    assert (network.tail.tolist(), network.head.tolist()) == ([0, 2, 3, 1], [2, 3, 1, 0])
    assert (network.nodes, network.first_thru_node) == (4, 2)
    assert network.demand.tolist() == [[0, 100], [250, 0]]
    np.testing.assert_allclose(
        network.cost(np.array([900, 5, 0, 1400.0])), [2.725, 15.5, 2.5, 33.1]
    )
    assert read("<TOLL FACTOR> 3\n" + NET).toll.tolist() == [0, 21, 0, 0]


GAPS = NET.replace("3 4 500", "3 40 500").replace("4 2 800", "40 2 800")


@pytest.mark.parametrize(
    "quirk",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"net": "~ réseau\n" + NET, "encoding": "cp1252"},
        {"net": NET.replace("\n", "\r\n"), "trips": TRIPS.replace("\n", "\r")},
        {"net": NET.replace(" ;", ";").replace(" 0 ", "\t0\t")},
        {"net": NET.replace(" ;", "")},
        {"net": NET.replace("1 ;\n4", "1 ; ~ a toll road\n~\n4")},
        {"net": NET.replace("> 4", "> 4.0").replace("3 4 500", "3.0 4.00 5e2")},
        {"net": GAPS},
        {"net": GAPS.replace("NODES> 4", "NODES> 50")},
        {"trips": TRIPS.replace("350.0", "380").replace("2 : 100.0;", "1:30; 2.0:100")},
        {"trips": TRIPS.replace("Origin 2", "Origin 1\n\n~ none\nOrigin\t2")},
        {"trips": TRIPS.replace("<TOTAL OD FLOW> 350.0\n", "")},
    ],
)
def test_quirks_read_like_a_clean_file(read, quirk):
    clean, found = read(), read(**quirk)
    assert jax.tree.structure(found) == jax.tree.structure(clean)
    jax.tree.map(np.testing.assert_array_equal, found, clean)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"net": NET[:40]}, "net.tntp, line 2: .*END OF METADATA"),
        ({"net": NET[:-22]}, "net.tntp, line 11: .*7 fields"),
        ({"net": NET[:-8]}, "net.tntp, line 11: .*cut short"),
        ({"net": NET.replace("LINKS> 4", "LINKS> 5")}, "net.tntp, line 4: .* is 5, but 4 follow"),
        ({"net": NET.replace("4 2 800", "4 9 800")}, "net.tntp, line 10: node 9 is unknown"),
        ({"net": NET.replace("800", "8OO")}, "net.tntp, line 10: capacity must be a number"),
        ({"net": NET.replace("800", "-800")}, "net.tntp, line 10: capacity must not be negative"),
        ({"net": NET.replace("NODES> 4", "NODES> 4e12")}, "net.tntp, line 2: .*over the limit"),
        (
            {"net": NET.replace("ZONES> 2", "ZONES> 19000").replace("NODES> 4", "NODES> 19000")},
            "line 1: .*too many",
        ),
        ({"net": NET.replace("2 1 700", "2 3 700")}, "from zone 2 to zone 1, but .* no path"),
        ({"trips": TRIPS[:-6]}, "trips.tntp, line 2: .* sum to 102"),
        (
            {"trips": TRIPS.replace("ZONES> 2", "ZONES> 3")},
            "trips.tntp, line 1: .*the network has 2",
        ),
        ({"trips": TRIPS.replace("1 : 250", "7 : 250")}, "trips.tntp, line 8: zone 7 is unknown"),
        (
            {"trips": TRIPS.replace("250", "-250")},
            "line 8: demand from zone 2 to zone 1 is negative",
        ),
        ({"trips": TRIPS + "1 : 3;"}, "line 9: .*given twice"),
    ],
)
def test_faults_name_the_file_and_line(read, fault, message):
    with pytest.raises(ValueError, match=message):
        read(**fault)
