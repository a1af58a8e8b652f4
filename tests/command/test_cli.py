"""The `sqp-jax` command."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems import factor_correlations, paper_instance
from benchmarks.reference import correlation_instance, exact, relative_error
from tests.command.conftest import BROKEN
from tests.traffic.test_tntp import NET, TRIPS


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


@pytest.mark.slow
def test_traffic_factors_and_pictures(run):
    Path("net.tntp").write_text(NET)
    Path("trips.tntp").write_text(TRIPS)
    Path("nodes.tntp").write_text("Node X Y ;\n1 0 0 ;\n2 3 0 ;\n3 1 1 ;\n4 2 1 ;\n")
    command = "traffic net.tntp trips.tntp -o flows.csv --plot map.png --nodes nodes.tntp"
    code, out, _ = run(f"{command} --toll-factor 2 --distance-factor 0.5")
    assert code == 0 and "Wrote flows.csv and map.png" in out
    assert pd.read_csv("flows.csv")["cost"][1] == 2 * 7 + 0.5 * 3
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_generated_matrices_are_repaired_and_pass_check(run):
    for flags, deviations in (("", np.ones(30)), ("--covariance", np.logspace(-3, 3, 30))):
        np.savetxt("C.csv", factor_correlations(30, days=40) * np.outer(deviations, deviations))
        assert run(f"check {flags} C.csv")[0] == 1
        assert run(f"repair {flags} --force -o out.csv C.csv")[0] == 0
        assert run(f"check {flags} out.csv")[0] == 0
        np.linalg.cholesky(np.loadtxt("out.csv", delimiter=","))


FOUR = ",oil,gas,gold,corn\noil,1,.9,.7,.1\ngas,.9,1,-.4,.2\ngold,.7,-.4,1,.3\ncorn,.1,.2,.3,1\n"


@pytest.mark.parametrize(
    "mask",
    [
        ",oil,gas,gold,corn\noil,,,,\ngas,,,1,\ngold,,,,\ncorn,,,,\n",
        ",oil,gas,gold,corn\noil\ngas\ngold,,1\ncorn\n",
        ",,,\n,,1,\n,,,\n,,,\n",
        ",gold,gas\ngold,0,0\ngas,1,0\n",
        ",gold\ngas,1\n",
        "gas,gold\n",
        "first,second\ngold,gas\n",
        "row,column,fixed\ngold,gas,1\noil,gas,0\n",
    ],
)
def test_a_mask_in_any_layout_fixes_its_own_pair(run, mask):
    Path("in.csv").write_text(FOUR)
    Path("keep.csv").write_text(mask)
    code, out, err = run("repair in.csv -o out.csv --fixed keep.csv --upper 80")
    assert code == 0, err
    same = pd.read_csv("out.csv", index_col=0) == pd.read_csv("in.csv", index_col=0)
    assert np.argwhere(np.triu(same, 1)).tolist() == [[1, 2]]
    assert "Applied: 1 entry fixed" in out and "not percentages" in out


@pytest.mark.parametrize(
    "weights", ["oil,gas,gold,corn\n1,1,.01,1\n", "1,1,.01,1\n", "gold,.01\n", "1\n1\n.01\n1\n"]
)
def test_weights_in_any_layout(run, weights):
    Path("in.csv").write_text(FOUR)
    Path("w.csv").write_text(weights)
    assert run("repair in.csv -o out.csv --weights w.csv")[0] == 0
    C, w = pd.read_csv("in.csv", index_col=0).to_numpy(), np.sqrt([1, 1, 0.01, 1])
    wanted = exact(correlation_instance(C, H=np.outer(w, w)), beta=0.05)
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col=0), wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [(",a,b\na,,\nb,,\n", "keep.csv"), (",a,b\na,0,0\nb,0,0\n", "nothing"), ("a,b\na,z\n", "'z'")],
)
def test_a_useless_constraint_file_is_an_error(run, content, message):
    Path("keep.csv").write_text(content)
    code, _, err = run("repair in.csv -o out.csv --fixed keep.csv")
    assert code == 2 and message in err


@pytest.mark.slow
def test_the_report_says_what_was_read_and_written(run):
    Path("in.csv").write_text("Table 2\n" + BROKEN + "Source: our own survey\n")
    code, out, _ = run("repair in.csv -o out.csv --lower -9e-1 --decimals 3 --equal a,b=a,c")
    assert code == 0 and "Table 2" in out and "Source: our own" in out and "Wrote out.csv" in out
    assert Path("out.csv").read_text().splitlines()[1].startswith("a,1.000,0.")
    facts = json.loads(run("repair in.csv -o out.csv --force --json")[1])
    assert facts["written"] == ["out.csv"] and "Table 2" in json.dumps(facts["read"])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_a_full_disk_is_named(tmp_path):
    (tmp_path / "in.csv").write_text("1,0\n0,1\n")
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "sqp_jax", "check", tmp_path / "in.csv"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr == "sqp-jax: standard output: No space left on device\n"


@pytest.mark.slow
def test_an_interrupt_while_compiling_exits_with_130_and_no_output(tmp_path):
    np.save(tmp_path / "in.npy", factor_correlations(300))
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    command = [sys.executable, "-m", "sqp_jax", "repair", tmp_path / "in.npy", "--lower", "-0.5"]
    # A shell's background job ignores SIGINT, and a child would inherit that, but not a handler.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        [*command, "-o", tmp_path / "out.csv"], env=environment, stderr=subprocess.PIPE, text=True
    )
    signal.signal(signal.SIGINT, inherited)
    with process:
        assert any("MLIR module conversion jit(_solve" in line for line in process.stderr)
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
    assert [path.name for path in tmp_path.iterdir() if path.is_file()] == ["in.npy"]


@pytest.mark.slow
def test_demo(run):
    code, out, _ = run("demo")
    assert code == 0 and out.count("CONVERGED") >= 3 and "FAILED" not in out


@pytest.mark.slow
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
