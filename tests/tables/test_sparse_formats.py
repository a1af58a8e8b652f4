"""Files that leave out their zeros, held to the matrices that SciPy and pandas wrote into them."""

import gzip
import io
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.output import writing
from sqp_jax._tables.reading import read_matrix, read_table
from sqp_jax._tables.repair.constraints import as_mask, as_weights, from_file
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table
from tests.tables.test_files import AWKWARD

BAND = np.array([[1, 0.5, 0], [0.5, 1, -0.25], [0, -0.25, 1]])
BANNER = "%%MatrixMarket matrix "


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.mtx"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return save


def random_matrix(seed):
    """Its last variable may have no entry at all, so only a stated size shows that it is there."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 8)
    upper = np.triu(rng.integers(-9, 10, (n, n)) * (rng.random((n, n)) < 0.4))
    return upper + upper.T


def written_by(write, *arguments, **options):
    write(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_each_form_of_matrix_market(save, field, symmetry):
    wrappers = {
        "a.mtx": bytes,
        "a.mtx.gz": gzip.compress,
        "a.txt": lambda data: data.replace(b"\n", b"\r\n").rstrip(),
        "a": lambda data: data.decode().encode("utf-16"),
    }
    for seed, (name, wrap) in itertools.product(range(12), wrappers.items()):
        whole = random_matrix(seed)
        wanted = {"real": whole / 7 * 10.0 ** (seed - 6), "integer": whole, "pattern": whole != 0}
        for kind in (sparse.coo_array, np.asarray)[: 1 if field == "pattern" else 2]:
            matrix = kind(1 * wanted[field])
            data = written_by(scipy.io.mmwrite, matrix, field=field, symmetry=symmetry)
            found = read_table(save(wrap(data), name), Dialect(role="matrix"))
            np.testing.assert_array_equal(found.values, wanted[field])


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_each_form_of_save_npz(save, form):
    for seed, kind in itertools.product(range(8), (sparse.coo_array, sparse.coo_matrix)):
        wanted = random_matrix(seed).astype([float, np.float32, np.int8, bool][seed % 4])
        data = written_by(sparse.save_npz, kind(wanted).asformat(form), compressed=seed % 2)
        np.testing.assert_array_equal(
            read_table(save(data, "a.npz"), Dialect(role="matrix")).values, wanted
        )


@pytest.mark.parametrize(
    "text",
    [
        "coordinate real general\n3 3 5\n1 1 1\n2 2 1\n3 3 1\n1 2 .5\n2 3 -.25\n",
        "coordinate real symmetric\n\n% a\n3 3 5\n1 1 +1\n% b\n2 2 1\n\n3 3 1\n2 1 5D-1\n3 2 -.25 ",
        "Coordinate Integer Symmetric\n3 3 5\n1 1 1\n2 2 1\n3 3 1\n2 1 0.5\n3 2 -0.25\n",
    ],
)
def test_matrix_market_as_people_and_fortran_write_it(save, text):
    np.testing.assert_array_equal(read_table(save(BANNER + text), Dialect()).values, BAND)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n2 2 1\n1 2 0,5\n", "line 3 must hold .* '1 2 0,5'"),
        ("coordinate real general\n2 2 1\n1 2 0.5 0.1\n", "line 3 must hold"),
        ("coordinate pattern general\n2 2 1\n1 2 0\n", "line 3 must hold a row and a column, but"),
        ("coordinate real symmetric\n2 2 2\n1 2 .5\n2 1 .5\n", r"entry \(1, 2\) twice"),
        ("coordinate real general\n2 2 2\n1 2 .5\n", "Truncated"),
        ("coordinate real general\n% a\n2 2 1\n0 2 .5\n", "Line 4.*out of bounds"),
        ("coordinate real general\n1 2 .5\n", "line 2 must hold the size"),
        ("coordinate complex hermitian\n1 1 1\n1 1 1 0\n", "real numbers"),
        ("coordinate real general\n2 3 1\n1 1 1\n", "square"),
        ("array real symmetric\n2 2\n1\n.5\n", "asks for 3 numbers, but it has 2"),
        ("array real general\n0 0\n", "shape"),
        ("array real general\n20000 20000\n1\n", "over the limit"),
        ("coordinate real general\n9999999999999 9999999999999 1\n1 1 1\n", "GB of memory"),
        ("\n2 2 1\n1 2 .5\n", "must start with"),
    ],
)
def test_faults_that_scipy_would_pass_over_are_refused(save, text, message):
    with pytest.raises(ValueError, match=f"table.mtx.*{message}"):
        read_table(save(BANNER + text), Dialect())


def test_damaged_indices_are_refused(save):
    parts = {"format": "csr", "shape": (2, 2), "data": [1.0], "indices": [7], "indptr": [0, 1, 1]}
    with pytest.raises(ValueError, match="cannot be read"):
        read_table(save(written_by(np.savez, **parts), "a.npz"), Dialect())


def test_sparse_files_of_constraints(save):
    matrix = Table(BAND, ("a", "b", "c"), "matrix")
    mask = from_file(matrix, "fixed", save(BANNER + "coordinate pattern general\n3 3 1\n2 1\n"))
    assert np.argwhere(as_mask(matrix, mask)).tolist() == [[0, 1], [1, 0]]
    path = save(BANNER + "coordinate real symmetric\n3 3 1\n2 1 .3\n")
    assert from_file(matrix, "upper", path).values[0].tolist() == [0, 0.3, 0]
    assert np.isnan(from_file(matrix, "upper", path + ":absent=unknown").values).sum() == 7
    weights = from_file(matrix, "weights", save(BANNER + "array real general\n3 1\n1\n4\n9\n"))
    assert as_weights(matrix, weights)[1].tolist() == [2, 4, 6]
    with pytest.raises(ValueError, match=r"has shape \(2, 2\)"):
        from_file(matrix, "fixed", save(BANNER + "coordinate pattern general\n2 2 1\n2 1\n"))


@pytest.mark.parametrize(
    "text",
    [
        "i,j,x\n1,1,1\n1,2,.5\n2,2,1\n2,3,-.25\n3,3,1\n",
        "a,b,r\nx,y,.5\nz,y,-.25\n",
        "a,b,r\nx,y,.5\ny,x,.5\ny,z,-.25\nz,y,NA\n",
        ",x,y,z\nx,1,,\ny,.5,1,\nz,,-.25,1\n",
        "x 1 .5 .\ny .5 1 -.25\nz . -.25 1\n",
    ],
)
def test_a_pair_that_is_left_out_is_unknown_unless_it_is_said_to_be_zero(save, text):
    path = save(text, "table.csv")
    unknown, zero = (read_table(path + said, Dialect()) for said in ("", ":absent=zero"))
    order = np.ix_(*[np.argsort(zero.labels)] * 2)
    assert np.isnan(unknown.symmetric()[order][0, 2]) and unknown.reading.unknown == 1
    assert np.nan_to_num(zero.symmetric()[order], nan=1).tolist() == BAND.tolist()
    assert zero.reading.unknown == 0 and "are 0" in zero.reading.notes[0]


@pytest.mark.parametrize("text", ["a,b,r\nx,y,.5\ny,z,NA\n", ",x,y,z\nx,1,,\ny,.5,1,\nz,,NA,1\n"])
def test_a_pair_that_is_said_to_be_unknown_stays_so(save, text):
    table = read_table(save(text, "table.csv"), Dialect(absent="zero"))
    assert np.isnan(table.symmetric()[1, 2]) and table.symmetric()[0, 2] == 0
    assert table.reading.unknown == 1


def test_a_long_list_in_any_order_is_never_made_dense(save):
    """No label stands in both columns, and there are too many for a table."""
    order = np.random.default_rng(0).permutation(50_000)
    path = save("".join(f"a{k}\tb{k}\t{k / 1e5}\n" for k in order), "twins.tsv")
    with pytest.raises(ValueError, match=r"over the limit.*--absent zero"):
        read_matrix(path, Dialect())
    table = read_matrix(path, Dialect(absent="zero"))
    i, j = table.names.positions("test", ["a7", "b7"])
    assert len(table) == 100_000 and table.matrix().tocsr()[j, i] == 7e-5


@pytest.mark.parametrize("labels", [AWKWARD, ("6", "NA", "a", "A", "1.0", "1"), None], ids=str)
@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".mtx", ".npz", ".mat", ".xlsx"])
def test_a_sparse_result_reads_back_exactly(save, suffix, labels):
    values = np.diag([1, 0, 3, 1e-20, 1 / 3, 0])
    values[0, 4] = values[4, 0] = -np.pi
    table = SparseTable.of("table", Table(values, labels, "table", origin=1))
    path = save(writing.encode_sparse("a" + suffix, table, None, as_list=True), "a" + suffix)
    found = read_table(path, Dialect(role="covariances"))
    np.testing.assert_array_equal(found.values, values)
    assert found.labels == labels or (labels is None and found.labels == tuple("123456"))
    peers = {
        ".mtx": scipy.io.mmread,
        ".npz": sparse.load_npz,
        ".mat": lambda path: scipy.io.loadmat(path)["matrix"],
    }
    if suffix in peers:
        np.testing.assert_array_equal(peers[suffix](path).toarray(), values)
    if suffix == ".csv":
        assert pd.read_csv(path)["nonzero"].tolist() == pytest.approx([*np.diag(values), -np.pi])
