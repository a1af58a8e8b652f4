"""Tables as people save them, and as we write them."""

import csv
import itertools
import random

import numpy as np
import openpyxl
import pytest
import scipy.io

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.output import writing
from sqp_jax._tables.output.atomic import write_whole
from sqp_jax._tables.reading import read_table
from sqp_jax._tables.table import Table

VALUES = np.array(
    [[1, -0.25, 0.123, np.nan], [-0.25, 1, 0.9, 0.5], [0.123, 0.9, 1, -0.7], [np.nan, 0.5, -0.7, 1]]
)
LABELS = (
    ["café", "b, inc", "NA", "S&P 500"],
    ["2019", "2021", "2020", "7"],
    ["0.25", "1", "2.5", "10"],
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **dialect):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(str(tmp_path / name), Dialect(**dialect))

    return read


def saved(seed):
    """The table with a random mix of habits, and the labels that it should be read with."""
    pick = random.Random(seed).choice
    delimiter, labels, sides = (
        pick(",;\t "),
        pick(LABELS),
        pick(["both", "rows", "columns", "none"]),
    )
    comma, percent, quoted, part = (
        pick([0, 0, 1]),
        pick([0, 0, 1]),
        pick([0, 0, 1]),
        pick(["all", "all", "lower", "upper"]),
    )
    encoding = pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    minus, gap = (
        pick(["-", "\u2212" if encoding != "cp1252" else "-"]),
        pick(["NA", "" if delimiter != " " else "NaN"]),
    )

    def spell(i, j):
        if (part == "lower" and j > i) or (part == "upper" and j < i):
            return ""
        text = f"{100 * VALUES[i, j]:.1f}%" if percent else f"{VALUES[i, j]:g}"
        return gap if np.isnan(VALUES[i, j]) else text.replace("-", minus).replace(".", ".,"[comma])

    order = pick([[0, 1, 2, 3], [2, 0, 3, 1]]) if sides == "both" and delimiter != " " else range(4)
    side = sides in ("both", "rows")
    rows = [[labels[i]] * side + [spell(i, j) for j in range(4)] for i in order]
    rows = [[""] * side + labels] * (sides in ("both", "columns")) + rows
    padding = [""] * pick([0, 2])
    rows = (
        pick([[], [["Correlations of returns"], []], [[], ["Desk 3, as of 2024"]]])
        + rows
        + pick([[], [[], []]])
    )
    lines = [
        delimiter.join(f'"{c}"' if (quoted and c) or delimiter in c else c for c in row + padding)
        for row in rows
    ]
    return pick(["\n", "\r\n", "\r"]).join(lines).encode(
        encoding
    ), None if sides == "none" else tuple(labels)


def test_any_mix_of_habits_reads_like_a_clean_file(read):
    for seed in range(1500):
        content, labels = saved(seed)
        try:
            table = read(content)
            assert table.labels == labels
            np.testing.assert_array_equal(table.symmetric(), VALUES)
        except (AssertionError, ValueError) as error:
            pytest.fail(f"{content!r}: {error}")


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ('"a" "b"\n"a" 1 0.5\n"b" 0.5 1\n', ("a", "b")),
        ("1\n0.5,1\n", None),
        ("sep=;\nname;a;b\na;1;0,5\nb;0,5;1\n\nSource: the desk\n", ("a", "b")),
        ("  1.00e+00   5.00e-01\n  5.00e-01   1.00e+00\n", None),
        (",,\n,,\n,1,0.5\n,0.5,1\n", None),
        ("a, b\n1, .5\n.5, 1\n", ("a", "b")),
    ],
)
def test_other_layouts(read, content, labels):
    table = read(content)
    assert table.labels == labels and table.symmetric().tolist() == [[1, 0.5], [0.5, 1]]


def test_an_ambiguous_file_names_the_flag_that_settles_it(read):
    content = "1,500;1,200\n1,200;2,500\n"
    with pytest.raises(ValueError, match=r"row 1, column 1: '1,500' .*--decimal"):
        read(content)
    assert read(content, decimal=",").values[0, 0] == 1.5
    assert read(content, decimal=".").values[0, 0] == 1500
    content = "0.5,0.2\n1,0.3\n0.3,1\n"
    with pytest.raises(ValueError, match=r"not square.*--labels"):
        read(content)
    assert read(content, labels="columns").labels == ("0.5", "0.2")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,0.5,0.1\n0.5,1\n0.1,0.2,1\n", "row 2, column 3: the row has 2 cells"),
        ("1,0.5,0.1\n0.5,1,0.2,0.3\n0.1,0.2,1\n", "row 2, column 4: the row has 4 cells"),
        ("1,0.5,0.1\n0.5,1,0.2\n", "not square"),
        ("1,0.5\n0.5,1\n0.1,0.2\n", "not square"),
        (",a,b,c\na,1,0.5,0.1\nb,0.5,1,0.2\n", "not square"),
        ("1,0.5,0.1\n0.5,1,x\n0.1,0.2,1\n", "row 2, column 3 is not a number: 'x'"),
        ("1,0.5,0.1\nx,1,0.2\n0.1,0.2,1\n", "row 2, column 1 is not a number: 'x'"),
        ("x,0.5,0.1\n0.5,1,0.2\n0.1,0.2,1\n", "row 1, column 1 is not a number: 'x'"),
        (",0.5,0.1\n0.5,1,0.2\n0.1,0.2,1\n", "may be labels; say --labels"),
        ("4,2,x\n2,3,1\nx,1,5\n", "row 1, column 3 is not a number: 'x'"),
        ("1;0.5\n0,5;1\n", "mixes decimal points and commas"),
        (",a,a\na,1,0\nb,0,1\n", "columns 1 and 2 have the same label, 'a'"),
        (",a,b\na,1,0\nc,0,1\n", "column 2, 'b', has no row"),
        ("", "no table"),
        (b"\x00\x01\x02\xff" * 9, "no table|not text"),
        ("0," * 20_000, "over the limit"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_text_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*({message})"):
        read(content)


AWKWARD = ("=1+1", "-x", "'=y", 'say "a, b"', "größe", "@me")


@pytest.mark.parametrize(
    ("suffix", "labels"),
    list(itertools.product(writing.TABLE_FORMATS, [AWKWARD, tuple("654321"), None])),
    ids=str,
)
def test_what_we_write_reads_back_exactly(read, suffix, labels):
    values = np.random.default_rng(0).normal(size=(6, 6)) * np.logspace(-20, 20, 6)[None]
    table = read(writing.encode_table("x" + suffix, Table(values, labels, "")), "x" + suffix)
    np.testing.assert_array_equal(table.values, values)
    assert table.labels == (None if suffix == ".npy" else labels)


def test_labels_are_never_formulas(tmp_path):
    table = Table(np.eye(6), AWKWARD, "")
    rows = csv.reader(writing.encode_table("x.csv", table).decode("utf-8-sig").splitlines())
    assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    (tmp_path / "x.xlsx").write_bytes(writing.encode_table("x.xlsx", table))
    cell = openpyxl.load_workbook(tmp_path / "x.xlsx").active["B1"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), str(tmp_path / "book.xlsx")
    for row in (
        ["Risk report"],
        [],
        [None, None, 2020, 2021],
        [None, 2020, 1, None],
        [None, 2021, "50%", 1],
    ):
        book.active.append(row)
    book.save(path)
    table = read_table(path, Dialect())
    assert table.labels == ("2020", "2021") and table.symmetric()[0, 1] == 0.5
    book.create_sheet("notes").append(["Exported on 2026-01-31"])
    book.save(path)
    assert read_table(path, Dialect()).labels == ("2020", "2021")
    book["notes"].append([1])
    book.active["D4"] = "=C5"
    book.save(path)
    with pytest.raises(ValueError, match="'Sheet', 'notes'; choose one with --sheet"):
        read_table(path, Dialect())
    with pytest.raises(ValueError, match="cell D4 is a formula with no saved value"):
        read_table(path, Dialect(sheet="Sheet"))


def test_a_workbooks_labels_match_however_their_accents_are_coded(tmp_path):
    book, path = openpyxl.Workbook(), str(tmp_path / "in.xlsx")
    for row in ([None, "caf\u00e9", "b"], ["cafe\u0301", 1, 0.5], ["b", 0.5, 1]):
        book.active.append(row)
    book.save(path)
    assert read_table(path, Dialect()).labels == ("caf\u00e9", "b")


def test_binary_files_are_checked_before_they_are_loaded(read, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}]], object))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        )
    np.savez(tmp_path / "two.npz", a=np.eye(2), b=np.eye(3))
    scipy.io.savemat(tmp_path / "one.mat", {"C": np.eye(2), "n": 2, "note": "text"})
    for name, message in (
        ("objects.npy", "never loaded"),
        ("huge.npy", "over the limit"),
        ("two.npz", "--sheet"),
    ):
        with pytest.raises(ValueError, match=message):
            read_table(str(tmp_path / name), Dialect())
    assert read_table(str(tmp_path / "two.npz"), Dialect(sheet="b")).values.shape == (3, 3)
    assert read_table(str(tmp_path / "one.mat"), Dialect()).values.shape == (2, 2)
    for suffix in (".npy", ".npz", ".mat", ".xlsx"):
        with pytest.raises(ValueError, match="cannot be read"):
            read(b"not what it says", "damaged" + suffix)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(FileExistsError):
        write_whole({str(path): b"new"}, force=False)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_whole({str(path): b"new"}, force=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


LONG = ["a,b,0.1", "a,c,0.2", "b,c,0.3"]


@pytest.mark.parametrize(
    "lines",
    [
        [f"{line}," for line in ["x,y,r", *LONG]],
        ["x,y,r,state", *(f"{line},checked" for line in LONG)],
        ["r,x,y", *(f"{line[4:]},{line[:3]}" for line in LONG)],
    ],
)
def test_a_list_of_pairs_among_other_columns(tmp_path, lines):
    (tmp_path / "long.csv").write_text("\n".join(lines))
    table = read_table(tmp_path / "long.csv", Dialect())
    assert table.labels == tuple("abc")
    assert table.symmetric()[np.triu_indices(3, 1)].tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("0.1", "about 0.1", "about"), ("0.3", "0.3x", "0.3x"), ("b,c", "B,c", "one variable or two")],
)
def test_a_fault_at_either_end_of_a_list_of_pairs_is_refused(tmp_path, old, new, message):
    lines = ["x,y,r", LONG[0], "a,d,0.4", "b,d,0.5", *LONG[1:]]
    (tmp_path / "long.csv").write_text("\n".join(lines).replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "long.csv", Dialect())


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".xlsx"])
@pytest.mark.parametrize(
    "labels", [("5%", "2Y"), ("true", "inf", "X1Y", "1e3"), ("a;b",), ("a|b",), ("a\tb", "c")]
)
def test_labels_that_look_like_numbers_or_hold_delimiters_read_back(tmp_path, suffix, labels):
    path, values = str(tmp_path / f"table{suffix}"), 0.5 + np.eye(len(labels)) / 2
    write_whole({path: writing.encode_table(path, Table(values, labels, "table"))}, False)
    table = read_table(path, Dialect())
    assert table.labels == labels and np.array_equal(table.values, values)
