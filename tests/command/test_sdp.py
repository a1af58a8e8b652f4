"""The `sdp` command."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.programmes.test_sdpa import PLAIN


@pytest.mark.slow
def test_each_format_holds_the_answer(run):
    Path("a.dat-s").write_text(PLAIN)
    for name in "x.csv", "x.npz", "x.sol":
        code, out, _ = run("sdp a.dat-s --json --output", name)
        facts = json.loads(out)
        assert code == 0 and facts["written"] == [name] and facts["blocks"] == [2, -2]
        assert [facts["objective"], facts["dual_objective"]] == pytest.approx([3, 3], abs=1e-5)
    np.testing.assert_allclose(
        np.loadtxt("x.csv", delimiter=",", skiprows=1), [[1, 1], [2, 1]], atol=1e-5
    )
    np.testing.assert_allclose(np.load("x.npz")["multiplier"], [1, 0, 2, -(8**0.5), 2], atol=1e-4)
    entries = {tuple(row[:4]): row[4] for row in np.loadtxt("x.sol", skiprows=1)}
    found = [entries[key] for key in [(1, 1, 1, 2), (1, 2, 2, 2), (2, 1, 1, 2), (2, 2, 1, 1)]]
    np.testing.assert_allclose(found, [1, 4, -2, 1], atol=1e-4)

    for old, new, words in (
        ("0 2 1 1 -1", "0 2 1 1 1", "infeasible"),
        ("\n1 2\n", "\n1 -2\n", "bound"),
    ):
        Path("b.dat-s").write_text(PLAIN.replace(old, new))
        code, _, errors = run("sdp b.dat-s --output y.csv")
        assert code == 3 and words in errors and not Path("y.csv").exists()


def test_bad_input_loses_nothing(run):
    Path("a.dat-s").write_text(PLAIN[:-5])
    assert run("sdp a.dat-s --output in.csv")[::2] == (
        2,
        "sqp-jax: in.csv: the file exists; --force replaces it\n",
    )
    code, _, errors = run("sdp a.dat-s --output x.csv")
    assert code == 2 and "a.dat-s, line 11" in errors and not Path("x.csv").exists()
