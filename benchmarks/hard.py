"""Nearness problems that strain the default method: awkward ceilings, and stress tests."""

import dataclasses
import functools

import numpy as np

import sqp_jax as sj
from benchmarks.output import Target
from benchmarks.problems import factor_correlations, nearest, paper_instance
from benchmarks.timing import in_eigh


def _row(name: str, solve, n: int, target: float | None = None) -> dict:
    solution = solve()
    status, cost = sj.Status(int(solution.status)), in_eigh(solve, n, 5)
    return {
        "case": name,
        "status": status.name,
        "iterations": int(solution.iterations),
        "eigh": Target(cost, target) if target else cost,
    }


def ceilings(quick: bool) -> list[dict]:
    """(6.1) under ceilings of each condition number, without weights and with them."""
    n, rng = 100 if quick else 300, np.random.default_rng(0)
    basis, paper = np.linalg.qr(rng.normal(size=(n, n)))[0], paper_instance(n)
    H = np.triu(rng.uniform(0.5, 2, (n, n)))
    H, rows = H + np.triu(H, 1).T, []
    spectra = {f"condition {c:g}": 1.25 * np.geomspace(1, c, n) for c in (1, 2, 4, 20, 1e4)}
    spectra["singular"] = np.append(np.zeros(3), np.geomspace(2, 8, n - 3))
    ceilings = {name: basis * values @ basis.T for name, values in spectra.items()}
    for name, M in (ceilings | {"scalar": 1.6}).items():
        instance = dataclasses.replace(paper, ceiling=(M + np.transpose(M)) / 2)
        for label, weights in (("", None), (", weights", H)):
            solve = functools.partial(nearest, instance, weights=weights, max_iterations=300)
            rows.append(_row(name + label, solve, n))
    return rows


def stressed(C: np.ndarray, size: int, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with its first variables held at one correlation, and the mask that holds them."""
    fixed = np.zeros(C.shape, bool)
    fixed[:size, :size] = True
    return np.where(fixed & ~np.eye(len(C), dtype=bool), correlation, C), fixed


def stress(quick: bool) -> list[dict]:
    """The five-factor matrix with a block held, or weighted. Costs are in `eigh`."""
    n = 150 if quick else 500
    C, rows = factor_correlations(n), []
    cases = [
        (n // 10, 0.9, 40),
        (n // 10, 0.99, 120),
        (n // 10, 0.999, None),
        (n // 10, 1, 40),
        (3, 1, 40),
    ]
    solve = functools.partial(sj.nearest_correlation, max_iterations=1000)
    for size, correlation, target in cases:
        held, fixed = stressed(C, size, correlation)
        name = f"{size} variables fixed at {correlation:g}"
        rows.append(_row(name, functools.partial(solve, held, fixed=fixed), n, target))
    weighted = functools.partial(solve, C, weights=np.where(stressed(C, n // 5, 0)[1], 100.0, 1.0))
    return [*rows, _row(f"weight 100 on {n // 5} variables", weighted, n, 60)]
