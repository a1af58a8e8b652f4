"""The reader of SDPA's sparse format, and the command that uses it."""

import gzip

import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.families.conic import unpack

# The least x + 2 y with [[x, 1], [1, y]] semidefinite, x <= 1 and y >= -3, is 3, at (1, 1).
PLAIN = """2
2
2 -2
1 2
0 1 1 2 -1
0 2 1 1 -1
0 2 2 2 -3
1 1 1 1 1
1 2 1 1 -1
2 1 2 2 1
2 2 2 2 1
"""
DRESSED = """"a title, with 3 numbers: 1 2"
* caf\xe9

 2 = mDIM
 2=nBLOCK
 (2, -2) = bLOCKsTRUCT
{+1.0D0,
 0.2e+1}
0\t1\t2\t1\t-1.
* a remark
0,2,1,1,-1 * and another
""" + PLAIN.split("\n", 6)[-1].rstrip()


def read(tmp_path, data):
    (path := tmp_path / "a.dat-s").write_bytes(data if isinstance(data, bytes) else data.encode())
    return sj.read_sdpa(path)


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        DRESSED,
        DRESSED.encode("latin-1"),
        DRESSED.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r").encode("utf-16"),
        gzip.compress(DRESSED.encode(), mtime=0),
        PLAIN + "0 1 2 1 -1\n",
    ],
    ids=["plain", "dressed", "latin", "windows", "wide", "gzip", "mirrored"],
)
def test_every_way_of_writing_gives_the_same_data(tmp_path, data):
    c, A, b, cones = read(tmp_path, data)
    assert c.tolist() == [1, 2] and cones == {"l": 2, "s": [2]}
    np.testing.assert_array_equal(A.toarray(), [[1, 0], [0, -1], [-1, 0], [0, 0], [0, -1]])
    np.testing.assert_array_equal(b, [1, 3, 0, 2**0.5, 0])


def test_random_matrices_come_back_whole(tmp_path):
    rng, sizes = np.random.default_rng(0), [4, -3, 1, 5, -1]
    stacks = [rng.normal(size=(4, abs(n), abs(n))) for n in sizes]
    stacks = [F + F.mT if n > 0 else F * np.eye(-n) for F, n in zip(stacks, sizes, strict=True)]
    lines = [
        f"{k} {block} {i + 1} {j + 1} {F[k, i, j]:.17g}"
        for block, F in enumerate(stacks, 1)
        for k, i, j in np.argwhere(np.triu(F))
    ]
    _, A, b, _ = read(
        tmp_path, "\n".join(["3", "5", str(sizes)[1:-1], "1 2 3", *rng.permutation(lines)])
    )
    x = rng.normal(size=3)
    slack = np.split(b - A @ x, [3, 4, 14, 15])
    found = (
        unpack(slack[2]),
        np.diag(slack[0]),
        unpack(slack[3]),
        unpack(slack[4]),
        np.diag(slack[1]),
    )
    for matrix, F in zip(found, stacks, strict=True):
        np.testing.assert_allclose(matrix, np.tensordot(x, F[1:], 1) - F[0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 1 1 1 1", "1 1 1 3 1", r"line 8: entry \(1, 3\) is outside block 1"),
        ("1 1 1 1 1", "1 1 0 0 1", "line 8: .* outside block 1"),
        ("1 1 1 1 1", "1 3 1 1 1", "line 8: the block must be from 1 to 2"),
        ("1 1 1 1 1", "3 1 1 1 1", "line 8: the matrix must be from 0 to 2"),
        ("1 1 1 1 1", "1 2 1 2 1", "line 8: .* off the diagonal of block 2"),
        ("1 1 1 1 1", "1 1 1.5 1 1", "line 8: the row must be a whole number"),
        ("1 1 1 1 1", "1 1 1 1 nan", "line 8: the value must be a finite number"),
        ("1 1 1 1 1", "1 1 1 1 1e999", "line 8: the value must be a finite number"),
        ("1 1 1 1 1", "1 1 1 1 1,5", "line 8: an entry has 5 numbers"),
        ("1 1 1 1 1", "1 1 1 1 2*3", "line 8: the value must be a finite number"),
        ("1 1 1 1 1", "0 1 2 1 4", "line 8: .* already given on line 5"),
        ("1 1 1 1 1", "0 1 1 2 -1", "line 8: .* already given on line 5"),
        ("2 2 2 2 1\n", "2 2 2", "line 11: .* cut short"),
        ("2 1 2 2 1\n2 2 2 2 1\n", "", "line 9: .* cut short"),
        ("2 2 2 2 1\n", "2 2 2 2 1\n*INTEGER\n*1\n", "line 12: .* not supported"),
        (PLAIN, "", "line 1: the file is cut short"),
        (PLAIN, "2\n2\n2", "line 3: the file is cut short"),
        ("\n1 2\n", "\n1\n", "line 5: this looks like an entry"),
        ("\n1 2\n", "\n1 2 3\n", "line 4: the list of costs must have 2 numbers"),
        ("2 -2", "2 0", "line 3: block 2 has size 0"),
        ("2 -2", "2 two", "line 3: .* but is 'two'"),
        ("2 -2", "3000000 -2", "line 3: .* memory"),
        ("2\n2\n2 -2", "1e15\n2\n2 -2", "line 1: .* memory"),
        ("2\n2\n2 -2", "0\n2\n2 -2", "line 1: .* at least 1"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"a.dat-s, {message}"):
        read(tmp_path, PLAIN.replace(old, new))


def test_a_gzipped_file_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path, gzip.compress(PLAIN.encode())[:-6])
