"""What R, MATLAB, Octave, NumPy, pandas and ledgers print or save, beyond a plain table."""

import gzip

import numpy as np
import pandas as pd
import pytest

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import cells
from sqp_jax._tables.reading import read_table
from sqp_jax._tables.repair.constraints import from_file, weights_by_variable
from sqp_jax._tables.table import Table
from tests.tables.test_sparse_formats import BAND

R_TITLE = '3 x 3 sparse Matrix of class "dsCMatrix"'
R_SPARSE = f"{R_TITLE}/    a     b     c/a 1.0  0.50  .   /b 0.5  1.00 -0.25/c .   -0.25  1.00"
R_DENSE = "    a     b     c/a 1.0  0.50  0.00/b 0.5  1.00 -0.25/c 0.0 -0.25  1.00"
OCTAVE = "# Created by Octave 7.3.0/# name: n/# type: scalar/3///# name: C/# type: "
TRIPLETS = [(i + 1, j + 1, BAND[i, j]) for i in range(3) for j in range(i, 3)]


def marked(mark, lines):
    return "/".join(f"{mark} {line}" for line in lines.split("/"))


@pytest.fixture
def save(tmp_path):
    """A file with these lines, which slashes part."""

    def save(lines, name="table.txt"):
        (tmp_path / name).write_text(lines.replace("/", "\n") + "\n", encoding="utf-8")
        return str(tmp_path / name)

    return save


@pytest.mark.parametrize(
    "lines",
    [
        R_SPARSE,
        R_SPARSE.replace(" ", "\u00a0"),
        "Kinship/Row;Column;Nonzero/a;a;1/b;b;1/c;c;1/a;b;0,5/b;c;-0,25",
        f"> m/{R_TITLE}/   /[1,] 1.0  0.50  .   /[2,] 0.5  1.00 -0.25/[3,] .   -0.25  1.00",
        f"{R_TITLE}, with 5 entries/  i j     x/1 1 1  1.00/2 1 2  0.50/3 2 2  1.00/4 2 3 -0.25"
        "/5 3 3  1.00",
        marked("##", R_DENSE),
        marked("##", R_SPARSE),
        "``` r/round(cor(x), 2)/" + marked("#>", R_DENSE) + "/```",
        "## made on 2024 01 31/## by the desk/" + R_DENSE,
        "S =//   1.0e-03 *//  1000.0  500.0  0/  500.0  1000.0  -250.0/  0  -250.0  1000.0",
        "S = 1.0e+02 */ 0.0100 0.0050 0/ 0.0050 0.0100 -0.0025/ 0 -0.0025 0.0100",
        "S =//  1.0e+01 *//  Columns 1 through 2//  0.100 0.050/  0.050 0.100/  0 -0.025//"
        "  Column 3//  0/  -0.025/  0.100//>>",
        "1;0,5;0/0,5;1;0,25-/0;0,25-;1",
        "a,b,r/x,x,100%/y,y,100%/z,z,100%/x,y,50%/x,z,0%/y,z,25%-",
        "/".join(f"{i:.18e} {j:.18e} {x:.18e}" for i, j, x in TRIPLETS),
        "i,j,x/" + "/".join(f"{i}.0,{j},{x}" for i, j, x in TRIPLETS),
        "/".join(f"{i - 1:.3f};{j - 1:.3f};{x}".replace(".", ",") for i, j, x in TRIPLETS),
    ],
)
def test_each_listing_gives_the_matrix(save, lines):
    np.testing.assert_array_equal(read_table(save(lines), Dialect()).symmetric(), BAND)


@pytest.mark.parametrize("name", ["C.mat", "C.txt"])
@pytest.mark.parametrize(
    ("lines", "wanted"),
    [
        ("matrix/# rows: 2/# columns: 2/ 1 NA/ 0.5 1", [[1, np.nan], [0.5, 1]]),
        ("diagonal matrix/# rows: 2/# columns: 2/4/9", [[4, 0], [0, 9]]),
        ("int32 matrix/# ndims: 2/ 2 2/ 1/ 3/ 2/ 4", [[1, 2], [3, 4]]),
        ("sparse matrix/# nnz: 1/# rows: 2/# columns: 2/1 1 4", [[4, 0], [0, 0]]),
    ],
)
def test_octaves_text(save, name, lines, wanted):
    table = read_table(save(OCTAVE + lines, name), Dialect(role="matrix"))
    np.testing.assert_array_equal(table.values, wanted)
    assert "left out 'n'" in table.reading.notes[0]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (R_SPARSE.replace("3 x 3", "4 x 4"), "says that it has 4 rows"),
        (R_SPARSE + "/ ........suppressing 9 columns and 9 rows in show()", "left out part"),
        (OCTAVE + "matrix/# rows: 2/# columns: 2/ 1 0.5/ 0.5", "asks for 4 numbers"),
        (OCTAVE + "complex matrix/# rows: 1/# columns: 1/ (1,0)", "no matrix"),
        ("1,1,1/1.0,2,.5/2,2,1/3,3,1/4,4,1", "'1' and '1.0' may be one variable or two"),
    ],
)
def test_a_listing_that_is_not_whole_or_not_clear_is_refused(save, lines, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(lines), Dialect())


def test_constraints_may_have_such_indices(save):
    path = save("1.0e+00 3.0e+00 5.0e-01/2.0e+00 3.0e+00 2.5e-01")
    found = from_file(Table(np.eye(4), None, "matrix", origin=1), "upper", path)
    assert found.values[:2, 2].tolist() == [0.5, 0.25] and np.isnan(found.values).sum() == 14


def test_whole_weights_are_not_taken_for_indices(save):
    matrix = Table(np.eye(3), None, "matrix", origin=1)
    assert from_file(matrix, "weights", save("2.0,3.0,4.0")).values.tolist() == [[2, 3, 4]]


@pytest.mark.parametrize(
    "lines", ["0,1,2/4,2,1/2,4,2/1,2,4", "7,8,9/4.0,2.0,1.0/2.0,4.0,2.0/1.0,2.0,4.0"]
)
def test_whole_entries_under_numbers_are_no_list(save, lines):
    assert read_table(save(lines), Dialect(role="covariances")).values[0].tolist() == [4, 2, 1]


def test_what_a_last_minus_is_not(save):
    assert not any(map(cells.is_number, ["250.-", "A-", "-1-", "1--", "(1-)"]))
    assert read_table(save(",1-,2-/1-,1.0,0.5/2-,0.5,1.0"), Dialect()).labels == ("1-", "2-")


@pytest.mark.parametrize("name", ["a.parquet.gzip", "a.parquet.gz", "a.pq", "a"])
@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_parquet_is_known_by_its_contents(tmp_path, name, wrap):
    frame = pd.DataFrame(BAND, list("xyz"), list("xyz"))
    (tmp_path / name).write_bytes(wrap(frame.to_parquet(compression="gzip")))
    table = read_table(tmp_path / name, Dialect())
    assert table.labels == tuple("xyz") and table.values.tolist() == BAND.tolist()


@pytest.mark.parametrize("index", [range(4, -1, -1), range(5), range(10, 0, -2), range(1, 6)])
def test_parquet_keeps_an_index_that_is_a_range(tmp_path, index):
    path, labels = str(tmp_path / "a.parquet"), np.random.default_rng(0).permutation(index).tolist()
    weights = pd.DataFrame({"weight": [1.0, 2, 3, 4, 5]}, pd.RangeIndex.from_range(index))
    weights.to_parquet(path)
    matrix = Table(np.eye(5), tuple(labels), "matrix")
    found = weights_by_variable(matrix, from_file(matrix, "weights", path))
    assert found.tolist() == weights["weight"][labels].tolist()
    values = np.eye(5) + np.outer(labels, labels) / 200
    frame = pd.DataFrame(values, labels, labels).loc[weights.index].set_axis(weights.index)
    frame.rename(columns=str).to_parquet(path)
    np.testing.assert_array_equal(read_table(path, Dialect(role="matrix")).values, values)
