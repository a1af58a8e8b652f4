"""A network whose heading, cells or columns were edited is read rightly, or refused."""

import itertools
import random

import numpy as np
import pytest

import sqp_jax as sj
from tests.tables import edits
from tests.traffic.test_tntp import TRIPS

METADATA = "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 4\n<NUMBER OF LINKS> 4\n<END OF METADATA>\n"
HEADINGS = [
    "init_node,term_node,capacity,length,free_flow_time,b,power,speed,toll,link_type",
    "Init node,Term node,Capacity,Link length,Free Flow Time,B,Power,Speed limit,Toll,Type",
    "from_node_id,to_node_id,capacity_vph,length_km,fftt (min),alpha,beta,speed,toll_cents,type",
    "A,B,CAP,DISTANCE,TIME,b,power,SPEED,TOLL,LANES",
]
LINKS = np.array(
    [
        [1, 3, 900, 2, 1.5, 0.15, 4, 50, 0, 1],
        [3, 4, 500, 3, 0.5, 0.3, 2, 30, 7, 2],
        [4, 2, 800, 1.2, 2, 0.2, 2.5, 0, 0, 1],
        [2, 1, 700, 5, 9, 0.15, 4, 80, 2, 3],
    ]
)


def delete_column(rng, rows):
    """From the links, and perhaps not from their heading."""
    j = rng.randrange(len(rows[0]))
    for row in rows[rng.randint(0, 1) :]:
        del row[j]


def read(folder, rows, delimiter, **factors):
    heading, *links = (delimiter + delimiter.join(row) + delimiter + ";\n" for row in rows)
    (folder / "net.tntp").write_text(f"{METADATA}~{heading}{''.join(links)}")
    (folder / "trips.tntp").write_text(TRIPS)
    network = sj.read_tntp(folder / "net.tntp", folder / "trips.tntp", **factors)
    fields = ("tail", "head", "capacity", "free_flow_time", "b", "power", "toll")
    return np.stack([getattr(network, field) for field in fields], axis=1)


def table(heading):
    return [heading.split(","), *([f"{value:g}" for value in link] for link in LINKS)]


def wanted(distance_factor):
    columns = LINKS[:, [0, 1, 2, 4, 5, 6, 3]] - [1, 1, 0, 0, 0, 0, 0]
    return columns * [1, 1, 1, 1, 1, 1, distance_factor]


@pytest.mark.parametrize("delimiter", "\t ")
@pytest.mark.parametrize("heading", HEADINGS)
def test_each_heading_is_followed_in_any_order(tmp_path, heading, delimiter):
    rows = [[*row[:2], *row[:1:-1]] for row in table(heading)]
    found = read(tmp_path, rows, delimiter, toll_factor=2, distance_factor=1)
    np.testing.assert_allclose(found, wanted(1) + np.outer(2 * LINKS[:, 8], np.arange(7) == 6))


def outcomes(folder, seeds):
    changes = [edit for edit in edits.EDITS if edit not in (edits.add_row, edits.move_row)]
    for edit, seed in itertools.product([*changes, delete_column], seeds):
        rng = random.Random(seed)
        rows, factor = table(rng.choice(HEADINGS)), rng.randint(0, 1)
        edit(rng, rows)
        try:
            found = read(folder, rows, rng.choice("\t "), distance_factor=factor)
        except ValueError as error:
            yield "refused", edit.__name__, rows, error
        else:
            yield (
                "right" if np.allclose(found, wanted(factor)) else "misread",
                edit.__name__,
                rows,
                found,
            )


def test_an_edited_network_is_read_rightly_or_refused(tmp_path):
    found = list(outcomes(tmp_path, range(100)))
    assert not [outcome for outcome in found if outcome[0] == "misread"]
    assert sum(outcome[:2] == ("right", "move_column") for outcome in found) > 80


def test_an_empty_cell_keeps_its_column(tmp_path):
    rows = table(HEADINGS[0])
    rows[2][3] = ""
    np.testing.assert_allclose(read(tmp_path, rows, "\t"), wanted(0))
    with pytest.raises(ValueError, match="line 7: the cell for 'length' is empty"):
        read(tmp_path, rows, "\t", distance_factor=1)


@pytest.mark.parametrize("capacity", ["0", ""])
@pytest.mark.parametrize("time", ["0.0", ""])
def test_a_link_with_no_capacity_and_no_time_is_free(tmp_path, capacity, time):
    rows = table(HEADINGS[0])
    rows[2][2], rows[2][4] = capacity, time
    assert read(tmp_path, rows, "\t")[1, 2:5].tolist() == [0, 0, 0]


def test_a_heading_that_is_half_understood_must_be_in_the_usual_order(tmp_path):
    rows = table(HEADINGS[0].replace("free_flow_time", "Dauer"))
    np.testing.assert_allclose(read(tmp_path, rows, "\t"), wanted(0))
    rows[0][2:4] = "length", "capacity"
    with pytest.raises(
        ValueError, match=r"no free flow time column.*'length' out of its usual place"
    ):
        read(tmp_path, rows, "\t")
