"""The rerun of the paper's tables, at a small size."""

import csv

import pytest

from benchmarks import tables


@pytest.mark.slow
def test_a_small_table_counts_the_work_and_finds_the_answer():
    name = "ParallelSplitting (reconstruction)"
    runs = list(tables.measure(tables.cases([6], 2, [name])))
    assert len(runs) == 8
    for run in runs:
        # Each iteration projects on two cones, and the first few search for a step length.
        assert 2 * run["iterations"] <= run["decompositions"] <= 2 * run["iterations"] + 300
        assert run["error"] < 1e-3
    (row,) = tables.summarise(runs)["Table 2: eigenvalues in (1.8, 2)"]
    low, high = sorted(run["iterations"] for run in runs if run["table"] == 2)
    assert (row["iterations"], row["printed"]) == (f"{low} to {high}", "")
    (row,) = tables.summarise([{**runs[1], "n": 300}])["Table 2: eigenvalues in (1.8, 2)"]
    assert row["printed"] == 330


def test_an_update_replaces_only_the_rows_that_were_run(tmp_path):
    def runs(iterations, *sizes):
        run = {"table": 1, "method": "default", "decompositions": 2, "seconds": 1.0, "error": 0.5}
        return [run | {"n": n, "iterations": iterations} for n in sizes]

    def read():
        return list(csv.DictReader(path.read_text().splitlines()))

    tables.write_rows(path := tmp_path / "rows.csv", runs(7, 100, 800))
    tables.write_rows(path, runs(9, 200, 800), read())
    found = [(row["n"], row["iterations"]) for row in read()]
    assert found == [("100", "7"), ("200", "9"), ("800", "9")]
