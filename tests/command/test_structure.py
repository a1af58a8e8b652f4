"""The flags for shrinking, loadings and the costs between zones."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.traffic.test_tntp import NET, TRIPS


@pytest.mark.slow
def test_shrinking(run):
    code, out, _ = run("repair in.csv --shrink -o out.csv --json")
    assert code == 0 and json.loads(out)["alpha"] == pytest.approx(4 / 9)
    assert run("repair in.csv --max-condition 10 -o out.csv --force")[0] == 0
    assert np.linalg.cond(pd.read_csv("out.csv", index_col=0)) == pytest.approx(10)


@pytest.mark.parametrize(
    ("flag", "name"),
    [("--rank", "L.csv"), pytest.param("--factors", "L.xlsx", marks=pytest.mark.slow)],
)
def test_loadings_are_written_with_their_labels(run, flag, name):
    code, out, _ = run(f"repair in.csv {flag} 2 -o out.csv --loadings {name} --json")
    facts = json.loads(out)
    assert code == 0 and facts["written"] == ["out.csv", name] and facts["alpha"] is None
    assert facts["is_global"] == (flag == "--rank") and "stationary" in facts["notes"][0]
    L = (pd.read_csv if name.endswith("csv") else pd.read_excel)(name, index_col=0)
    assert list(L) == ["factor 1", "factor 2"]
    pd.testing.assert_frame_equal(L @ L.T, pd.read_csv("out.csv", index_col=0), atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--rank 2 --fixed in.csv", "--rank cannot go with --fixed"),
        ("--max-condition 9 --move-variances", "--max-condition cannot go with --move-variances"),
        ("--loadings L.csv", "--loadings needs --rank or --factors"),
        ("--rank 2 --loadings ./out.csv", "must not name the same file"),
        ("--rank 2 --loadings in.csv", "the file exists"),
        ("--factors 4", "from 1 to 3"),
    ],
)
def test_flags_that_cannot_be_met_are_refused(run, flags, words):
    code, _, error = run(f"repair in.csv -o out.csv {flags}")
    assert code == 2 and words in error and not Path("out.csv").exists()


@pytest.mark.slow
def test_zone_times(run):
    Path("net.tntp").write_text(NET)
    Path("trips.tntp").write_text(TRIPS)
    assert run("traffic net.tntp trips.tntp -o flows.csv --zone-times times.csv")[0] == 0
    costs, times = pd.read_csv("flows.csv")["cost"], pd.read_csv("times.csv", index_col=0)
    np.testing.assert_allclose(times, [[0, costs[:3].sum()], [costs[3], 0]])
    assert list(times.index) == [1, 2]
    _, out, error = run("traffic net.tntp trips.tntp --zone-times -")
    assert out == Path("times.csv").read_text() and "CONVERGED" in error
