"""Completion, linear constraints and density matrices."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import sqp_jax as sj
from benchmarks.output import Target
from benchmarks.problems import factor_correlations, nearest, paper_instance
from benchmarks.reference import relative_error
from benchmarks.timing import clock, eigh_seconds


def completion(quick: bool) -> list[dict]:
    """Half the entries unknown.

    `inverse` is its largest entry at an unknown place, over its largest of all, found in NumPy.
    """
    n, rng = 150 if quick else 500, np.random.default_rng(0)
    unknown, unit, rows = np.triu(rng.random((n, n)) < 0.5, 1), eigh_seconds(n), []
    unknown |= unknown.T
    matrices = {
        "five factors": factor_correlations(n, days=4 * n, missing=0),
        "sample of noise": np.corrcoef(rng.normal(size=(n, 2 * n))),
    }
    for name, C in matrices.items():
        ours = clock(functools.partial(sj.complete_matrix, C, ~unknown), 3)
        inverse = np.abs(np.linalg.inv(ours.result.x))
        rows.append(
            {
                "matrix": name,
                "n": n,
                "iterations": int(ours.result.iterations),
                "inverse": inverse[unknown].max() / inverse.max(),
                "seconds": ours.seconds,
                "eigh": Target(ours.seconds / unit, 100),
            }
        )
    return rows


def linear(quick: bool) -> list[dict]:
    """Ten portfolios' variances held 10% above where they would be."""
    n, rng = 100 if quick else 400, np.random.default_rng(0)
    w, rows = rng.dirichlet(np.ones(n), 10), []
    stack, C = w[:, :, None] * w[:, None, :], factor_correlations(n)
    works = {
        "(6.1)": functools.partial(nearest, paper_instance(n)),
        "correlation with bounds": functools.partial(sj.nearest_correlation, C, lower=-0.8),
        "plain correlation": functools.partial(sj.nearest_correlation, C),
    }
    for name, solve in works.items():
        free = clock(solve, 3)
        variances = 1.1 * np.einsum("kij,ij->k", stack, free.result.x)
        held = clock(
            functools.partial(solve, constraints=sj.LinearConstraint(stack, variances, variances)),
            3,
        )
        rows.append(
            {
                "problem": name,
                "status": sj.Status(int(held.result.status)).name,
                "iterations": int(held.result.iterations),
                "without s": free.seconds,
                "with s": held.seconds,
                "ratio": Target(held.seconds / free.seconds, 2),
            }
        )
    return rows


def _density(rho: jax.Array) -> sj.Solution:
    return sj.nearest_matrix(rho, constraints=sj.LinearConstraint(jnp.trace, 1, 1))


def density(quick: bool) -> list[dict]:
    """Noisy states at n = 16, beside a loop over one CVXPY problem, timed on 16 members."""
    import cvxpy

    count, rng = 128 if quick else 1024, np.random.default_rng(0)
    G, noise = rng.normal(size=(2, count, 16, 16)) + 1j * rng.normal(size=(2, count, 16, 16))
    states = G[..., :3] @ G[..., :3].conj().mT
    states = states / np.einsum("kii->k", states)[:, None, None] + 0.01 * (noise + noise.conj().mT)
    ours = clock(functools.partial(sj.solve_batch, _density, states), 3)
    X, given = cvxpy.Variable((16, 16), hermitian=True), cvxpy.Parameter((16, 16), complex=True)
    peer = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(X - given)), [X >> 0, cvxpy.trace(X) == 1]
    )
    seconds, errors = [], []
    for given.value, found in zip(states[:17], ours.result.x, strict=False):
        start = time.perf_counter()
        peer.solve("SCS", eps_abs=1e-6, eps_rel=1e-6)
        seconds.append(time.perf_counter() - start)
        errors.append(relative_error(found, X.value))
    return [
        {
            "members": count,
            "converged": int(ours.result.converged.sum()),
            "solves a second": count / ours.seconds,
            "times CVXPY": np.mean(seconds[1:]) * count / ours.seconds,
            "largest difference": max(errors),
        }
    ]
