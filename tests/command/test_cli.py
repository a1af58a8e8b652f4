"""The `sqp-jax` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems import paper_instance
from benchmarks.reference import exact, relative_error
from sqp_jax._command.cli import main
from tests.models.test_traffic import NET, TRIPS

BROKEN = ",a,b,c\na,1,0.9,0.9\nb,0.9,1,-0.9\nc,0.9,-0.9,1\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, for its exit code and its output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    Path("in.csv").write_text(BROKEN)

    def run(command, *more):
        return main([*command.split(), *map(str, more)]), *capsys.readouterr()

    return run


def test_from_a_spreadsheet_to_a_spreadsheet_and_a_picture(run):
    pd.read_csv("in.csv", index_col=0).to_excel("in.xlsx")
    assert run("check in.xlsx")[0] == 1
    code, out, _ = run("repair in.xlsx --output out.xlsx --plot out.png")
    assert code == 0 and "Smallest eigenvalue: -0.8 before" in out
    repaired = pd.read_excel("out.xlsx", index_col=0)
    assert repaired.loc["b", "c"] == pytest.approx(-0.5, abs=1e-6)
    np.linalg.cholesky(repaired)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(run("check out.xlsx --json")[1])["valid"]


def test_constraints_from_files(run):
    Path("keep.csv").write_text(",b,a\nb,0,1\na,1,0\n")
    Path("weights.csv").write_text("name,weight\nc,5\na,1\n")
    code, out, _ = run(
        "repair in.csv -o out.csv --fixed keep.csv --weights weights.csv "
        "--lower -0.1 --min-eigenvalue 0.02 --json"
    )
    X = pd.read_csv("out.csv", index_col=0).to_numpy()
    assert code == 0 and json.loads(out)["status"] == "CONVERGED"
    assert X[0, 1] == 0.9 and X.min() >= -0.1 and np.linalg.eigvalsh(X)[0] >= 0.02


def test_nothing_is_overwritten_and_a_failure_writes_nothing(run):
    code, _, err = run("repair in.csv -o in.csv")
    assert code == 2 and "--force" in err
    Path("all.csv").write_text("1,1,1\n" * 3)
    code, _, err = run("repair in.csv -o in.csv --force --fixed all.csv --plot out.png")
    assert code == 3 and "(b, c)" in err
    assert Path("in.csv").read_text() == BROKEN and sorted(os.listdir()) == ["all.csv", "in.csv"]
    assert run("repair in.csv -o in.csv --force")[0] == run("check in.csv")[0] == 0


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("1,0.5\n0.4,1\n", "", "bad.csv is not symmetric: row 1, column 2 is 0.5"),
        ("4,1\n1,9\n", "", "--covariance"),
        (
            ",x,y\nx,4,1\ny,1,-9\n",
            "--covariance",
            "bad.csv: row 'y', column 'y' is a negative variance",
        ),
        ("1,0\n0,1\n", "--fixed none.csv", "none.csv: No such file"),
        ("1,0\n0,1\n", "--plot out.gif", "extension must be"),
        ("1,0\n0,1\n", "--tol -1", "tol"),
    ],
)
def test_bad_input_gets_one_line(run, content, flags, message):
    Path("bad.csv").write_text(content)
    code, out, err = run(f"repair bad.csv -o out.csv {flags}")
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err
    assert not Path("out.csv").exists()


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    code, _, err = run("repair in.csv -o out.xlsx")
    assert code == 2 and "'excel' extra" in err


@pytest.mark.parametrize(
    "name", ["high02", "tec03", "bhwi01", "mmb13", "mmb13_covariance", "fing97", "usgs13"]
)
def test_real_matrices_are_repaired_and_pass_check(run, data, name):
    flags, path = "--covariance" * ("covariance" in name), data / "correlation" / f"{name}.csv"
    assert run(f"check {flags}", path)[0] == 1
    assert run(f"repair {flags} -o out.csv", path)[0] == run(f"check {flags} out.csv")[0] == 0
    np.linalg.cholesky(np.loadtxt("out.csv", delimiter=","))


def test_nearest(run):
    instance = paper_instance(20)
    for name in ("Q", "lower", "upper", "ceiling"):
        np.save(name, getattr(instance, name))
    command = "nearest Q.npy --lower lower.npy --upper upper.npy --ceiling ceiling.npy -o X.txt"
    assert run(f"{command} --max-iterations 1")[0] == 3 and not Path("X.txt").exists()
    assert run(command)[0] == 0
    assert relative_error(np.loadtxt("X.txt"), exact(instance)) < 5e-6


def test_traffic(run):
    Path("net.tntp").write_text(NET)
    Path("trips.tntp").write_text(TRIPS)
    code, out, _ = run("--json traffic net.tntp trips.tntp -o flows.csv")
    assert code == 0 and abs(json.loads(out)["relative_gap"]) < 1e-5
    np.testing.assert_allclose(pd.read_csv("flows.csv")["flow"], [100, 100, 100, 250], rtol=1e-5)


def test_demo(run):
    code, out, _ = run("demo")
    assert code == 0 and out.count("CONVERGED") == 2 and "FAILED" not in out


def test_pipes_and_a_second_run_that_compiles_nothing(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    command = [sys.executable, "-m", "sqp_jax", "repair", "-", "--output", "-"]
    first, second = (
        subprocess.run(
            command, input=BROKEN, env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert first.stdout == second.stdout and first.stdout.startswith(",a,b,c\na,1.0,0.49999")
    assert "cache hit for 'jit__solve" in second.stderr and "cache hit" not in first.stderr


def test_help_and_version_do_not_load_jax():
    for flag, expected in (("--help", "exit codes"), ("--version", "sqp-jax 0.")):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "sqp_jax", flag],
            capture_output=True,
            text=True,
            check=True,
        )
        assert expected in done.stdout and " jax" not in done.stderr
