"""Large files are read by quicker paths, which must agree with the plain ones, or refused early."""

import csv
import gzip
import itertools
import random

import numpy as np
import openpyxl
import pytest

from sqp_jax._core import text
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats.guards import MAX_VARIABLES, SizeWatch
from sqp_jax._tables.reading import read_file, read_table
from sqp_jax._tables.repair.constraints import as_mask, from_file
from sqp_jax._tables.table import Table

N = 60
VALUES = np.triu(np.random.default_rng(0).integers(-9000, 9000, (N, N)), 1) / 10_000
VALUES = VALUES + VALUES.T + np.eye(N)
SPELLINGS = {
    "plain": lambda v: f"{v:.4f}",
    "comma": lambda v: f"{v:.4f}".replace(".", ","),
    "percent": lambda v: f"{v:.2%}",
    "spaced percent": lambda v: f"{v:.2%}".replace(".", ",").replace("%", "\u00a0%"),
    "minus": lambda v: f"{v:.4f}".replace("-", "\u2212"),
    "accounts": lambda v: f"({-v:.4f})" if v < 0 else f"{v:.4f}",
}


def write(path, rows, seed):
    pick = random.Random(seed).choice
    with path.open("w", newline="", encoding="utf-8") as file:
        quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(file, delimiter=pick(",;\t "), quoting=quoting).writerows(rows)
    return str(path)


def long_rows(names, spell):
    pairs = itertools.combinations(range(N), 2)
    return [
        ["a", "b", "n", "r"],
        *([names[i], names[j], 250, spell(VALUES[i, j])] for i, j in pairs),
    ]


@pytest.mark.parametrize("arrow", [True, False])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_long_lists_and_long_rows_in_any_spelling(tmp_path, monkeypatch, spelling, arrow):
    monkeypatch.setattr("sqp_jax._tables.formats.blocks.has_arrow", lambda: arrow)
    monkeypatch.setattr("sqp_jax._tables.formats.delimited._BLOCK", 5000)
    spell = SPELLINGS[spelling]
    for seed in range(6):
        names = [f"v{k}" + ", Inc" * (seed == 3 and k == 30) for k in range(N)]
        listed = long_rows(names, spell)
        listed.insert(700, [])
        table = [
            ["", *names],
            *([a, *map(spell, row)] for a, row in zip(names, VALUES, strict=True)),
        ]
        for rows in (table, listed):
            path = write(tmp_path / "large.csv", rows, seed)
            found = read_table(path, Dialect())
            assert found.labels == tuple(names)
            np.testing.assert_array_equal(np.nan_to_num(found.symmetric(), nan=1), VALUES)
        assert read_file(path, Dialect()).middle is not None


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["v0", "v59", 250, "high"], "row 901, column 4 is not a number"),
        (["v0", "", 250, 0.5], "row 901, column 2 is blank"),
        (["v0", "v1", 250, 0.5], "rows 2 and 901 give different values"),
        (["v0", "v59", 250, 0, 5], "row 901, column 5 has a number"),
        (["v17", "v4o", 250, 0.5], "only row 901 names 'v4o'"),
    ],
)
def test_a_fault_in_the_middle_of_a_long_list_is_named(tmp_path, row, message):
    rows = long_rows([f"v{k}" for k in range(N)], SPELLINGS["plain"])
    rows[900] = row
    (tmp_path / "long.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "long.csv", Dialect())


def test_a_long_mask(tmp_path):
    names = [f"v{k}" for k in range(N)]
    rows = [[a, b, word] for a, b, _, word in long_rows(names, lambda v: "ja" if v > 0 else "nein")]
    matrix = Table(VALUES, tuple(names), "matrix")
    for listed in (rows, [row[:2] for row in rows if row[2] != "nein"]):
        mask = as_mask(matrix, from_file(matrix, "fixed", write(tmp_path / "mask.csv", listed, 0)))
        np.testing.assert_array_equal(mask, np.eye(N) < VALUES)


def first_rows(n, corner, label, extra=""):
    header = ",".join([*corner, *(label(k) for k in range(n))]) + extra * bool(corner)
    rows = [
        ",".join([*[label(k)] * len(corner), *["0.5"] * n]) + ",7" * bool(extra) for k in range(3)
    ]
    return "\n".join([header] * bool(label(0)) + rows + [""]).encode()


@pytest.mark.parametrize(
    "layout",
    [
        ([], lambda k: ""),
        ([], "v{}".format),
        ([""], "v{}".format),
        (["label"], lambda k: str(k + 1)),
        (["sector", "name"], "v{}".format, ",Total"),
    ],
)
def test_the_first_rows_show_whether_a_table_is_over_the_limit(layout):
    SizeWatch("table").add(first_rows(MAX_VARIABLES, *layout))
    with pytest.raises(ValueError, match="over the limit"):
        SizeWatch("table").add(first_rows(MAX_VARIABLES + 1, *layout))


def test_a_triangle_is_refused_by_its_last_row(tmp_path, monkeypatch):
    rows = [",".join(["0.5"] * k) for k in (*range(1, 1000), 13_000)]
    (tmp_path / "triangle.csv").write_text("\n".join(rows))
    monkeypatch.setattr("sqp_jax._tables.reading.decode", None)
    with pytest.raises(ValueError, match="over the limit"):
        read_table(tmp_path / "triangle.csv", Dialect())


def test_a_packed_file_is_refused_by_its_rate_only_if_its_stated_size_agrees(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_TRIAL", 2**20)
    pieces, watch = [], SizeWatch("packed")
    monkeypatch.setattr(watch, "add", pieces.append)
    data = bytes(2**24) + np.random.default_rng(0).bytes(2**22)
    (path := tmp_path / "packed.gz").write_bytes(gzip.compress(data, 1))
    with path.open("rb") as file:
        assert text.read_bytes(file, len(data), "packed") == data
    with path.open("rb") as file, pytest.raises(ValueError, match="over the limit"):
        text.read_bytes(file, len(data) - 1, "packed", watch)
    assert len(pieces) < 3


def test_formats_far_from_a_table_add_no_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in ([1, 0.5], [0.5, 1]):
        book.active.append(row)
    for cell in ("XFD1", "XFD1048576"):
        book.active[cell].number_format = "0.00"
    book.save(path := str(tmp_path / "book.xlsx"))
    assert len(read_file(path, Dialect()).rows) == 2
    assert read_table(path, Dialect()).values.tolist() == [[1, 0.5], [0.5, 1]]
