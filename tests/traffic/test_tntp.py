"""`read_tntp`."""

import chex
import jax
import numpy as np
import pytest

import sqp_jax as sj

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
        {"net": NET.replace("FIRST THRU NODE", "First_Through_Node")},
        {"net": "<LOCATION> Hessen\n<NUMBER OF TOLL LINKS> 1\n<NUMBER OF ZONES> 2.0\n" + NET},
        {"trips": TRIPS.replace(" : ", " , ")},
        {"trips": TRIPS.replace("2 : 100.0;", "1,0; 2,100;")},
        {"net": GAPS.replace("NODES> 4", "NODES> 50")},
        {"trips": TRIPS.replace("350.0", "380").replace("2 : 100.0;", "1:30; 2.0:100")},
        {"trips": TRIPS.replace("Origin 2", "Origin 1\n\n~ none\nOrigin\t2")},
        {"trips": TRIPS.replace("<TOTAL OD FLOW> 350.0\n", "")},
    ],
)
def test_quirks_read_like_a_clean_file(read, quirk):
    clean, found = read(), read(**quirk)
    assert jax.tree.structure(found) == jax.tree.structure(clean)
    chex.assert_trees_all_equal(found, clean)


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
        ({"net": NET.replace("THRU NODE", "THRU NOD")}, "line 3: .* if it means <FIRST THRU NODE>"),
        ({"net": NET.replace("<FIRST THRU NODE>", "First thru node:")}, "line 3: .*not understood"),
        ({"net": "<TOLL WEIGHT> 2\n" + NET}, "line 1: .* if it means <TOLL FACTOR>"),
        ({"net": "<FIRST THRU NODE> 1\n" + NET}, "line 4: .* is 3, but in line 1 it is 1"),
        (
            {"net": NET.replace("2 1 700", "~ from to length capacity time b power\n2 1 700")},
            "line 11: this heading has other columns",
        ),
        ({"trips": TRIPS.replace("100.0", "100,0")}, "line 6: demand must be a number"),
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


def test_headings_say_what_each_column_is(read):
    """The ninth column is usually the toll."""
    net = NET.replace("speed toll type", "type speed lanes")
    assert read(net, toll_factor=2).toll.tolist() == [0] * 4
    swapped = read(NET.replace("capacity length", "length capacity"))
    assert swapped.capacity.tolist() == [2, 3, 1, 5]


HEADING = "~ from to capacity length time b power speed toll type ;\n"
SWAPPED = HEADING.replace("capacity length", "length capacity")


@pytest.mark.parametrize("line", [SWAPPED, SWAPPED[1:], "<ORIGINAL HEADER>" + SWAPPED])
def test_a_heading_among_the_metadata_counts_if_there_is_no_other(read, line):
    assert read(line + NET.replace(HEADING, "")).capacity.tolist() == [2, 3, 1, 5]
    assert read(line + NET).capacity.tolist() == [900, 500, 800, 700]


def test_a_heading_that_lacks_its_last_names_needs_rows_in_the_usual_order(read):
    net = NET.replace("toll type", "toll")
    assert read(net, toll_factor=2).toll.tolist() == [0, 14, 0, 0]
    numbered = net.replace(" 1 ;", " ;")
    for k, start in enumerate(("1 3 9", "3 4 5", "4 2 8", "2 1 7"), 1):
        numbered = numbered.replace(start, f"{k} {start}")
    with pytest.raises(ValueError, match="the row has 10 cells, but the heading in line 7 has 9"):
        read(numbered)
