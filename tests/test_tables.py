"""The rerun of the paper's tables, at a small size."""

from benchmarks import tables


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
