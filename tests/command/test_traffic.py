"""What `traffic` reads, and what it says that it read."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sqp_jax._command.limits import read_limits
from sqp_jax._tables.dialect import Dialect
from tests.traffic.test_tntp import NET, TRIPS

ENDS = np.array([[1, 3], [3, 4], [4, 2], [2, 1]])


@pytest.fixture
def traffic(run):
    Path("net.tntp").write_text(NET.replace("3 4 500", "3 40 500").replace("4 2 800", "40 2 800"))
    Path("trips.tntp").write_text(TRIPS)
    return lambda flags: run(f"traffic net.tntp trips.tntp {flags}")


def test_the_report_says_what_was_read(traffic):
    Path("limits.csv").write_text("from,to,limit\n3,40,900\n")
    code, out, _ = traffic("--limits limits.csv --toll-factor 2 -o flows.csv")
    for part in (
        "4 links, 4 nodes, 2 zones",
        "total demand 350",
        "capacity: column 3 ('capacity')",
    ):
        assert code == 0 and part in out
    assert "Limits: on 1 link" in out and "Tolls: charged on 1 link" in out
    flows = pd.read_csv("flows.csv")
    assert list(flows) == ["link", "flow", "cost", "toll", "from", "to"]
    assert flows[["from", "to"]].to_numpy().tolist() == [[1, 3], [3, 40], [40, 2], [2, 1]]
    facts = json.loads(traffic("--limits limits.csv --json")[1])
    assert [facts[key] for key in ("links", "zones", "total_demand", "limits", "tolls")] == [
        4,
        2,
        350,
        1,
        0,
    ]


def test_limits_that_conflict_are_named(traffic):
    Path("limits.csv").write_text("link,limit\n4,9000\n2,50\n")
    code, _, err = traffic("--limits limits.csv")
    assert code == 3 and err.endswith(": link 2 (3 to 40, limit 50)\n")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "limits.csv").write_text(text)
        return read_limits(str(tmp_path / "limits.csv"), ENDS, Dialect(role="limits"))[0].tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "4,1.5\n2,3500\n",
        "Link;Limit\n4;1,5\n1;\n2;3.500\n3;NA\n",
        'limit,note,link_id\n"3,500",bridge,2\n1.5,,4\n',
        "2,1,1.5\n3,4,3500\n",
        "For 2030\nto_node,from_node,capacity,limit\n1,2,700,1.5\n4,3,500,3500\nSource: city\n",
        "link,from,to,max\n4,2,1,1.5\n2,3,4,3500\n",
        "road,limit\n2->1,1.5\n3->4,3500\n",
        "link 4,1.5\nlink 2,3500\n",
        "inf\n3500\ninf\n1.5\n",
        "NA\n3500\nNA\n1.5\n",
        "limit\n\n3500\n\n1.5\n",
        ",0\n0,\n1,3500\n2,\n3,1.5\n",
        '"","x"\n"1",NA\n"2",3500\n"3",NA\n"4",1.5\n',
        "High St,inf\nBridge,3500\nRing,inf\nLane,1.5\n",
    ],
)
def test_limits_in_any_layout(read, text):
    assert read(text) == [np.inf, 3500, np.inf, 1.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link,limit\n1,\n2,\n3,\n4,\n", "limits nothing"),
        ("link\n1\n2\n3\n4\n", "limits nothing"),
        ("link,limit\n5,1\n", "numbered 1 to 4"),
        ("link,limit\n1,3,500\n2,900\n", "only 2 columns"),
        ('link,limit\n1,"3,500"\n', "--decimal"),
        ("link,limit\n1,5\n1,6\n", "different limits"),
        ("link,limit\n1,-5\n", "negative"),
        ("from,to,limit\n1,2,5\n", "from 1 to 2, but there is none"),
        ("link,from,to,limit\n2,1,3,5\n", "does not run from 1 to 3"),
        ("p,q,limit\n1,3,5\n2,1,6\n3,4,7\n4,2,8\n", "not clear which columns"),
        ("link,capacity,planned\n1,900,500\n", "--column capacity or --column planned"),
        (",limit\n3,1.5\n", "not clear which columns"),
        ("5\n6\n", "2 limits for 4 links"),
    ],
)
def test_doubtful_limits_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_the_report_gives_the_first_through_node_and_the_tags_that_were_not_used(traffic):
    Path("trips.tntp").write_text("<FIRST THRU NODE> 1\n" + TRIPS)
    Path("net.tntp").write_text("<Location> Hessen\n" + NET)
    out = traffic("")[1]
    assert "first through node: 3" in out and "did not use the tag <Location>" in out
    facts = json.loads(traffic("--json")[1])
    assert facts["first_thru_node"] == 3
    assert facts["unused_tags"] == {"net": ["<Location>"], "trips": ["<FIRST THRU NODE>"]}
