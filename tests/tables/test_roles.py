"""A cell or a heading that contradicts a file's role decides the matter, or the file is refused."""

import itertools

import numpy as np
import pytest

from sqp_jax._command.limits import read_limits
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.repair.constraints import from_file
from sqp_jax._tables.table import Table

MATRIX = Table(np.eye(3), ("oil", "gas", "gold"), "matrix")
SIDES = [
    ("min", "max"),
    ("Lower bound", "Upper bound"),
    ("LB", "UB"),
    ("floor", "cap"),
    (">=", "<="),
    ("\u2265", "\u2264"),
    ("at least", "at most"),
    ("Minimum correlation", "Maximum correlation"),
]
# Each has a lower bound of 0.2, and perhaps an upper one of 0.6.
DECIDED = [
    "a,b,type,bound/oil,gold,{1},0.6/oil,gas,{0},0.2",
    "a,b,type,bound/oil,gas,{0},0.2/oil,gas,{1},0.6",
    "{0},oil,gas,0.2/{1},oil,gold,0.6",
    "a,b,value,note/oil,gas,0.2,{0}/oil,gold,0.6,{1}",
    "a,b,{0},{1}/oil,gas,0.2,0.6",
]
REFUSED = [
    "a,b,{0}/oil,gas,0.2",
    "a,b,type,bound/oil,gas,{0},0.2",
    "{0}/oil,gas,0.2/oil,gold,0.2",
    "{0}/a,b,bound/oil,gas,0.2",
    "{0},oil,gas/oil,,0.2/gas,0.2,",
    "{0}//,oil,gas/oil,,0.2/gas,0.2,",
    "{0}/1,0.2,0.2/0.2,1,0.2/0.2,0.2,1",
    ",oil,gas,gold,type/oil,,0.2,0.2,{0}/gas,0.2,,0.2,{0}/gold,0.2,0.2,,{0}",
]


@pytest.fixture
def read(tmp_path):
    """The numbers off the diagonal in a file with these lines, which slashes part."""

    def read(role, lines, options=""):
        (tmp_path / "a.csv").write_text(lines.replace("/", "\n") + "\n", encoding="utf-8")
        values = from_file(MATRIX, role, f"{tmp_path}/a.csv{options}").values
        values = values if len(values) == 1 else values[~np.eye(3, dtype=bool)]
        return set(values[~np.isnan(values)].tolist())

    return read


@pytest.mark.parametrize("layout", DECIDED)
def test_one_file_may_hold_both_bounds(read, layout):
    for sides in SIDES:
        lines = layout.format(*sides)
        assert (read("lower", lines), read("upper", lines)) == ({0.2}, {0.6}), lines


@pytest.mark.parametrize("layout", REFUSED)
def test_one_bound_is_never_taken_for_the_other(read, layout):
    for sides, k in itertools.product(SIDES, (0, 1)):
        own, other = ("lower", "upper")[k], ("upper", "lower")[k]
        lines = layout.format(sides[k])
        assert read(own, lines) == {0.2}, lines
        with pytest.raises(ValueError, match=f"given for {other} bounds"):
            read(other, lines)


@pytest.mark.parametrize(
    ("role", "lines", "message"),
    [
        ("upper", "a,b,stressed_min/oil,gas,0.2", "headed as lower bounds"),
        ("upper", "a b min/oil gas 0.2", "headed as lower bounds"),
        ("upper", "a,b,weight/oil,gas,0.2", "headed as weights"),
        ("weights", "a,b,max/oil,gas,0.2", "headed as upper bounds"),
        ("fixed", "a,b,free/oil,gas,yes", "headed as free entries"),
        ("upper", "Lower bounds from the desk, 2024/oil,gas,0.2", "holds lower bounds"),
        ("upper", "Lower bounds for 2024/oil gas 0.2", "holds lower bounds"),
        ("upper", "max/oil,gold,0.6/min/oil,gas,0.2", "row 3, column 1 .* lower bounds"),
        ("fixed", "a,b,type,bound/oil,gas,max,1", "marks each row as something else"),
        ("upper", "a,b,type,bound/oil,gas,min,0.2/oil,gold,,0.6", "not clear whether row 3"),
    ],
)
def test_other_contradictions(read, role, lines, message):
    with pytest.raises(ValueError, match=message):
        read(role, lines)


@pytest.mark.parametrize(
    ("role", "lines", "wanted"),
    [
        ("upper", "a,b,side,bound/oil,gas,lo,0.2/oil,gold,hi,0.6", {0.6}),
        ("upper", "a,b,corr_min,corr_max/oil,gas,0.2,0.6", {0.6}),
        ("upper", "a,b,type,bound/oil,gas,min,0.2/oil,gold,=,0.6", {0.6}),
        ("upper", "a,b,priority,bound/oil,gas,low,0.2/oil,gold,high,0.6", {0.2, 0.6}),
        ("upper", "Lower triangle/,oil,gas/oil,,/gas,0.2,", {0.2}),
        ("upper", "Lower and upper bounds/a,b,min,max/oil,gas,0.2,0.6", {0.6}),
        ("upper", ",oil,gas,Min/oil,1,0.2,0.2/gas,0.2,1,0.2", {0.2}),
        ("upper", "> U/ oil gas/oil 1 0.2/gas 0.2 1/>", {0.2}),
        ("upper", "Fixed income/oil,gas,0.2", {0.2}),
        ("weights", "asset,cap/oil,2/gas,3", {2, 3}),
        ("fixed", "a,b,fixed,Lower bound/oil,gas,yes,0.2", {1}),
    ],
)
def test_words_that_contradict_nothing(read, role, lines, wanted):
    assert read(role, lines) == wanted


def test_the_user_may_insist(read):
    assert read("upper", "a,b,Lower bound/oil,gas,0.2", ":column=Lower bound") == {0.2}


def test_a_mark_in_the_middle_of_a_long_list(read):
    rows = ["oil,gold,max,0.6"] * 500
    assert read("upper", "/".join(["a,b,type,bound", *rows, "oil,gas,min,0.2", *rows])) == {0.6}


def test_limits_on_links_are_upper_bounds(tmp_path):
    ends, path = np.array([[1, 2], [2, 3]]), tmp_path / "limits.csv"
    path.write_text("link,type,limit\n1,min,5\n2,max,7\n")
    limits, reading = read_limits(str(path), ends, Dialect(role="limits"))
    assert limits.tolist() == [np.inf, 7] and "left out 1 row" in reading.notes[0]
    path.write_text("link,min_flow\n1,5\n")
    with pytest.raises(ValueError, match="headed as lower bounds"):
        read_limits(str(path), ends, Dialect(role="limits"))
