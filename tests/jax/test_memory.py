"""Work that would not fit in the process's memory is refused before it starts."""

import gzip

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import sqp_jax as sj
from sqp_jax._jax import memory


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/7", "jobs/memory.max"), ("4:memory:/jobs/7", "memory/jobs/memory.limit_in_bytes")],
)
def test_a_control_group_limits_the_groups_below_it(tmp_path, monkeypatch, line, file):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / "status").write_text("Name:\tpython\nVmRSS:\t    1000 kB\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("5000000\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    assert (memory.capacity(), memory.available()) == (5_000_000, 5_000_000 - 1_024_000)


def test_a_sparse_table_is_not_made_dense_in_vain():
    table = sparse.eye_array(2_000_000, format="csr")
    with pytest.raises(ValueError, match=r"2000000 variables needs at least .* sparse=True"):
        sj.repair_correlation(table)
    with pytest.raises(ValueError, match="C, which is made dense here"):
        sj.nearest_correlation(table)


@pytest.fixture
def scarce(monkeypatch):
    """Leaves the process a megabyte, which is some twelve matrices of order 100."""
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available", lambda touched=1: 1e6)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", np.save),
        ("a.npz", np.savez_compressed),
        ("a.mat", lambda path, C: scipy.io.savemat(path, {"C": C})),
        ("a.mtx", scipy.io.mmwrite),
        ("a.mtx", lambda path, C: scipy.io.mmwrite(path, sparse.coo_array(C))),
        ("a.csv", lambda path, C: np.savetxt(path, C, "%g", ",")),
        (
            "a.csv",
            lambda path, C: path.write_text("".join(f"v{k},v{k + 1},0\n" for k in range(len(C)))),
        ),
    ],
)
def test_each_format_is_refused_by_the_need_of_its_repair(tmp_path, scarce, name, write):
    write(tmp_path / name, np.eye(100))
    with pytest.raises(ValueError, match=rf"{name}: a dense table of 10\d variables needs"):
        sj.repair_correlation(tmp_path / name)


def test_text_that_could_not_be_held_is_refused(tmp_path, scarce):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"\n" * 400_000))
    with pytest.raises(ValueError, match="has the memory to read"):
        sj.repair_correlation(tmp_path / "a.csv.gz")


def test_only_a_table_that_needs_a_solve_must_have_room_for_one(scarce):
    assert sj.repair_correlation(np.eye(90)).converged
    with pytest.raises(ValueError, match="90 variables needs"):
        sj.repair_correlation(np.eye(90) + np.eye(90, k=1) + np.eye(90, k=-1))


@pytest.mark.slow
def test_the_compiler_knows_the_need_of_any_solve(scarce):
    assert sj.complete_matrix(np.eye(30), np.eye(30, dtype=bool)).converged
    with pytest.raises(ValueError, match="this solve needs at least"):
        sj.complete_matrix(np.eye(120), np.eye(120, dtype=bool))
