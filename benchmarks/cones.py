"""Problems on cones, posed through `solve`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import sqp_jax as sj
from benchmarks import reference
from benchmarks.timing import clock


class Conic(NamedTuple):
    problem: sj.Problem
    # From CVXPY's module: the same problem, and its variable.
    model: Callable


def _symmetric(rng: np.random.Generator, n: int) -> np.ndarray:
    A = rng.normal(size=(n, n))
    return (A + A.T) / 2


def toeplitz(n: int, seed: int = 0) -> Conic:
    """The semidefinite Toeplitz matrix nearest to a noisy autocovariance."""
    rng, lags = np.random.default_rng(seed), np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    Q = 0.95**lags * np.cos(0.7 * lags) + 0.2 * rng.normal(size=n)[lags] + 0.1 * _symmetric(rng, n)
    blocks = [
        sj.Block(lambda X: X - Q, lambda X: X, sj.PSDCone(), (n, n)),
        sj.Block(jnp.zeros_like, lambda t: -t[lags], sj.Free(), n),
    ]

    def model(cp):
        X = cp.Variable((n, n), PSD=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - Q)), [X[1:, 1:] == X[:-1, :-1]]), X

    return Conic(sj.Problem(blocks), model)


def theta(edges: np.ndarray, n: int) -> Conic:
    """Lovasz's number: the largest sum of entries at trace 1, with zeros on the edges."""
    i, j = edges.T
    block = sj.Block(
        lambda X: -jnp.ones_like(X),
        lambda X: jnp.append(X[i, j] + X[j, i], jnp.trace(X)),
        sj.PSDCone(),
        (n, n),
    )

    def model(cp):
        X = cp.Variable((n, n), PSD=True)
        return cp.Problem(cp.Maximize(cp.sum(X)), [X[i, j] == 0, cp.trace(X) == 1]), X

    return Conic(sj.Problem(block, np.append(np.zeros(len(i)), 1)), model)


def random_edges(n: int, density: float, seed: int = 0) -> np.ndarray:
    return np.argwhere(np.triu(np.random.default_rng(seed).random((n, n)) < density, 1))


def random_graph(n: int, seed: int = 0) -> Conic:
    return theta(random_edges(n, 0.3, seed), n)


def max_cut(n: int, seed: int = 0) -> Conic:
    """The bound of Goemans and Williamson, on a random graph whose nodes have about six edges."""
    (i, j), weights = random_edges(n, 6 / n, seed).T, np.zeros((n, n))
    weights[i, j] = weights[j, i] = 1
    gain = (np.diag(weights.sum(axis=1)) - weights) / 4

    def model(cp):
        X = cp.Variable((n, n), PSD=True)
        return cp.Problem(cp.Maximize(cp.sum(cp.multiply(gain, X))), [cp.diag(X) == 1]), X

    block = sj.Block(lambda X: -gain + jnp.zeros_like(X), jnp.diag, sj.PSDCone(), (n, n))
    return Conic(sj.Problem(block, np.ones(n)), model)


def complementarity(n: int, seed: int = 0) -> Conic:
    """X and F(X) = A X + X A' + Q semidefinite, with <X, F(X)> = 0. A is not symmetric."""
    rng = np.random.default_rng(seed)
    B, S = rng.normal(size=(2, n, n)) / np.sqrt(n)
    H, Q = B @ B.T / 2 + 0.1 * np.eye(n), _symmetric(rng, n)
    A, root = H + S - S.T, np.linalg.cholesky(H)

    def model(cp):
        X = cp.Variable((n, n), PSD=True)
        gap = 2 * cp.sum_squares(root.T @ X) + cp.trace(Q @ X)
        return cp.Problem(cp.Minimize(gap), [A @ X + X @ A.T + Q >> 0]), X

    block = sj.Block(lambda X: A @ X + X @ A.T + Q, None, sj.PSDCone(), (n, n))
    return Conic(sj.Problem(block), model)


def others(quick: bool) -> list[dict]:
    """Beside SCS, at the loosest tolerance that is as accurate, and without CVXPY's modelling.

    The error is against our own answer at `tol=1e-10`, which SCS must then approach.
    """
    import cvxpy

    rows = []
    for build, n in ((toeplitz, 100), (random_graph, 100), (complementarity, 30)):
        conic = build(n // 3 if quick else n)
        answer = np.asarray(sj.solve(conic.problem, tol=1e-10).x[0])
        ours, rooted = (
            clock(functools.partial(sj.solve, conic.problem, method=method), 3, 5)
            for method in (sj.AdaptiveSQP(newton=False), sj.AdaptiveSQP(mu=0.01))
        )
        error = reference.relative_error(ours.result.x[0], answer)
        for eps in (1e-5, 1e-6, 1e-7, 1e-8):
            peer, X = conic.model(cvxpy)
            peer.solve("SCS", eps_abs=eps, eps_rel=eps, time_limit_secs=8)
            if (reached := reference.relative_error(X.value, answer)) <= max(error, 5e-6):
                break
        rows.append(
            {
                "problem": build.__name__,
                "n": len(answer),
                "iterations": int(ours.result.iterations),
                "error": error,
                "first-order s": ours.seconds,
                "mu = 0.01 s": rooted.seconds,
                "SCS s": peer.solver_stats.solve_time + peer.solver_stats.setup_time,
                "its error": reached,
            }
        )
    return rows
