"""Sparse tables from file to file, and inputs that are too large for the process."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from benchmarks.problems import kinship
from benchmarks.reference import correlation_instance, exact
from tests.tables.repair.test_targets import ALPHA, C, T

TABLE = sparse.csr_array(sparse.block_diag([C.to_numpy(), [[1, 0.5], [0.5, 1]]]))


@pytest.mark.slow
def test_a_sparse_result_stays_sparse(run):
    scipy.io.mmwrite("in.mtx", TABLE)
    sparse.save_npz("in.npz", TABLE)
    wanted = exact(correlation_instance(TABLE.toarray()))
    for command, load in {
        "in.mtx -o out.npz": sparse.load_npz,
        "in.npz -o out.mtx": scipy.io.mmread,
        "in.npz -o out.csv": lambda name: sparse.csr_array(np.loadtxt(name, delimiter=",")),
    }.items():
        assert run(f"repair {command}")[0] == 0 and run("check", command.split()[-1])[0] == 0
        found = load(command.split()[-1])
        assert found.nnz == TABLE.nnz and np.abs(found.toarray() - wanted).max() < 1e-6
    code, out, _ = run("check in.mtx --json")
    assert code == 1 and json.loads(out)["min_eigenvalue"] == pytest.approx(
        np.linalg.eigvalsh(C)[0]
    )


@pytest.mark.slow
def test_an_option_that_needs_the_whole_table_gets_it_unless_blocks_were_asked_for(run):
    scipy.io.mmwrite("in.mtx", TABLE)
    assert run("repair in.mtx --lower 0.1 -o out.mtx")[0] == 0
    assert scipy.io.mmread("out.mtx").toarray().min() == 0.1
    code, _, error = run("repair in.mtx --lower 0.1 --sparse -o other.mtx")
    assert code == 2 and "--sparse cannot go with" in error


@pytest.mark.slow
def test_a_list_with_more_variables_than_a_table_may_have(run):
    """Its constraints are lists too, and its result reads back with no option."""
    table = sparse.triu(sparse.block_diag([C.to_numpy(), kinship(15_000, largest=2)]), format="coo")
    pairs = {"id1": table.row, "id2": table.col}
    frame = pd.DataFrame({k: [f"p{i}" for i in v] for k, v in pairs.items()} | {"r": table.data})
    frame.sample(frac=1, random_state=0).to_csv("kin.csv", index=False)
    Path("keep.csv").write_text("p0,p1\n")
    Path("caps.csv").write_text(",p1,p2\np1,,-0.3\np2,,\n")
    code, _, error = run("repair kin.csv -o out.csv")
    assert code == 2 and "--absent zero" in error
    code, _, error = run("repair kin.csv --absent zero -o out.xlsx")
    assert code == 2 and "write .mtx" in error
    code, out, _ = run("repair kin.csv --absent zero --fixed keep.csv --upper caps.csv -o out.csv")
    assert code == 0 and "1 entry fixed, 1 bounded" in out and "Read caps.csv" in out
    found = pd.read_csv("out.csv", index_col=[0, 1])["nonzero"]
    found = {frozenset(pair): value for pair, value in found.items()}
    assert len(found) == table.nnz and found[frozenset(["p0", "p1"])] == 0.9
    assert found[frozenset(["p1", "p2"])] == pytest.approx(-0.3)
    assert run("check out.csv")[0] == 0


def test_a_target(run):
    C.to_csv("C.csv")
    T.iloc[::-1, ::-1].to_csv("T.csv")
    code, out, _ = run("repair C.csv --target T.csv -o out.csv --json")
    facts = json.loads(out)
    assert code == 0 and facts["alpha"] == pytest.approx(ALPHA, abs=1e-7)
    assert [reading["file"] for reading in facts["read"]] == ["C.csv", "T.csv"]
    assert "none.csv: No such file" in run("repair C.csv --target none.csv -o new.csv")[2]
    assert (
        "--rank cannot go with --target" in run("repair C.csv --target T.csv --rank 2 -o n.csv")[2]
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_process_is_heeded(tmp_path):
    """Only the first row of this table is there, so it is refused before it is read."""
    (tmp_path / "in.csv").write_text(("0.1," * 8999 + "1\n") * 3)
    command = f"ulimit -v 4000000; {sys.executable} -m sqp_jax repair in.csv -o out.csv"
    done = subprocess.run(["sh", "-c", command], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and "9000 variables needs at least 9.72 GB" in done.stderr
