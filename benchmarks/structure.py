"""Shrinking, factors, sparse tables and Toeplitz matrices."""

import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

import sqp_jax as sj
from benchmarks.output import Target
from benchmarks.problems import factor_correlations, kinship, noisy_toeplitz
from benchmarks.timing import clock, in_eigh


def shrinking(quick: bool) -> list[dict]:
    """The target keeps the leading 20 variables. `lowest` is the least eigenvalue, in NumPy."""
    n = 300 if quick else 2000
    C, target, rows = factor_correlations(n), np.eye(n), []
    target[:20, :20] = factor_correlations(n, missing=0)[:20, :20]
    C[:20, :20] = target[:20, :20]
    cases = {
        "the identity": {},
        "the identity, condition 1000": {"max_condition": 1e3},
        "a block": {"target": target},
        "a block, condition 1000": {"target": target, "max_condition": 1e3},
    }
    for name, arguments in cases.items():
        solve = functools.partial(sj.shrink_correlation, C, **arguments)
        found, cost = solve(), in_eigh(solve, n, 1 if len(arguments) == 2 else 2)
        rows.append(
            {
                "target": name,
                "n": n,
                "alpha": float(found.alpha),
                "lowest": np.linalg.eigvalsh(found.x)[0],
                "decompositions": int(found.iterations),
                "eigh": Target(cost, 2),
            }
        )
    return rows


def factors(quick: bool) -> list[dict]:
    """Ten factors, beside statsmodels' `corr_nearest_factor` with its defaults."""
    from statsmodels.stats.correlation_tools import corr_nearest_factor

    n, rng, rows = 200 if quick else 1000, np.random.default_rng(0), []
    L = rng.normal(size=(n, 10)) * np.geomspace(1, 0.2, 10)
    L *= rng.uniform(0.4, 0.95, (n, 1)) / np.linalg.norm(L, axis=1, keepdims=True)
    noise = np.triu(rng.normal(0, 0.05, (n, n)), 1)
    matrices = {
        "ten factors and noise": np.where(np.eye(n), 1, L @ L.T + noise + noise.T),
        "five factors, with gaps": factor_correlations(n),
    }
    for name, C in matrices.items():
        ours = clock(functools.partial(sj.factor_correlation, C, 10), 5)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = time.perf_counter()
            theirs = corr_nearest_factor(C, 10).corr.to_matrix()
            seconds = time.perf_counter() - start
        distance, their_distance = (np.sum((X - C) ** 2) for X in (ours.result.x, theirs))
        rows.append(
            {
                "matrix": name,
                "iterations": int(ours.result.iterations),
                "our s": ours.seconds,
                "its s": seconds,
                "ratio": Target(seconds / ours.seconds, 10, at_least=True),
                "our objective": float(distance),
                "its objective / ours - 1": float(their_distance / distance - 1),
            }
        )
    return rows


_FRESH = """
import sys, time
import sqp_jax as sj
from benchmarks.problems import kinship
from benchmarks.timing import peak_bytes
table, seconds = kinship(int(sys.argv[1])), []
for _ in range(2):
    start = time.perf_counter()
    report = sj.repair_correlation(table, sparse=True)
    seconds.append(time.perf_counter() - start)
    assert report.converged and report.min_eigenvalue_after > 0
    del report
print(table.nnz, *seconds, peak_bytes())
"""


def sparse(quick: bool) -> list[dict]:
    """Shuffled families of 1 to 50, each size in a new process. The first call compiles."""
    rows = []
    for n in (2000, 20_000) if quick else (20_000, 200_000):
        out = subprocess.run(
            [sys.executable, "-c", _FRESH, str(n)], capture_output=True, check=True
        )
        entries, first, second, peak = map(float, out.stdout.split())
        rows.append(
            {
                "variables": n,
                "entries": int(entries),
                "first call s": Target(first, 60),
                "second call s": second,
                "peak GB": Target(peak / 1e9, 2),
            }
        )
    return rows


_COMMAND = """
import sys
from benchmarks.timing import peak_bytes
from sqp_jax._command.cli import main
assert main(sys.argv[1:]) == 0
print(peak_bytes())
"""


def sparse_files(quick: bool) -> list[dict]:
    """The same table from file to file, by the command in a new process, with no compiled cache."""
    table, rows = kinship(n := 5000 if quick else 200_000).tocoo(), []
    names = np.array([f"person{k}" for k in range(n)], object)
    pairs = pd.DataFrame({"a": names[table.row], "b": names[table.col], "kinship": table.data})
    cases = {
        "list.csv": functools.partial(pairs.to_csv, index=False),
        "table.mtx": functools.partial(scipy.io.mmwrite, a=table, symmetry="symmetric"),
        "table.npz": functools.partial(scipy.sparse.save_npz, matrix=table.tocsr()),
    }
    for name, write in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, name))
            flags = ["--absent", "zero", "--sparse", "--output", str(path.with_stem("valid"))]
            command = [sys.executable, "-c", _COMMAND, "repair", str(path), *flags]
            settings, start = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}, time.perf_counter()
            out = subprocess.run(command, capture_output=True, check=True, env=settings)
            seconds, peak = time.perf_counter() - start, float(out.stdout.split()[-1])
        figures = {"seconds": Target(seconds, 60), "peak GB": Target(peak / 1e9, 2)}
        rows.append({"file": name, "variables": n, **figures})
    return rows


def toeplitz(quick: bool) -> list[dict]:
    """The nearest Toeplitz correlation matrix, as the manual poses it."""
    ties, rows = sj.LinearConstraint(lambda X: X[1:, 1:] - X[:-1, :-1], 0, 0), []
    for n in (12, 40) if quick else (12, 40, 200):
        solves = [
            functools.partial(sj.nearest_correlation, noisy_toeplitz(n, seed), constraints=ties)
            for seed in range(8)
        ]
        band = np.eye(n) + 0.8 * (np.eye(n, k=1) + np.eye(n, k=-1))
        banded = sj.nearest_correlation(band, constraints=ties)
        counts = [int(solve().iterations) for solve in solves]
        rows.append(
            {
                "n": n,
                "median iterations": int(np.median(counts)),
                "most of 8": Target(max(counts), 500),
                "tridiagonal": Target(int(banded.iterations), 500),
                "eigh, on the first": in_eigh(solves[0], n, 3),
            }
        )
    return rows
