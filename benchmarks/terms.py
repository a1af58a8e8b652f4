"""Nonsmooth terms and many blocks, beside direct ADMM, CVXPY with SCS, and scikit-learn.

Accuracy is the relative distance from a solve at tol = 1e-11. That ADMM reaches the same point is
the independent check of it.
"""

import functools
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import sqp_jax as sj
from benchmarks import direct_admm
from benchmarks.families import graphical
from benchmarks.output import Target
from benchmarks.timing import clock, race

# Multiples of a rough beta, half a decade apart. The likeliest come first, to cut the others short.
_BETAS = 10 ** np.array([0, -0.5, 0.5, -1, 1, -1.5, 1.5, -2, 2, -2.5, -3])
_PEER_TOL, _TOLERANCES = 1e-6, (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


def covariance(n: int, samples: int, hidden: int = 0, decades: float = 0) -> np.ndarray:
    """Of a sparse graph with some hidden variables. The deviations spread over so many decades."""
    rng, size = np.random.default_rng(0), n + hidden
    K = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < 3 / n), 1)
    K[:n, n:] = 2 * rng.normal(size=(n, hidden)) / np.sqrt(n)
    K += K.T + (0.5 - np.linalg.eigvalsh(K + K.T)[0]) * np.eye(size)
    Y = rng.multivariate_normal(np.zeros(size), np.linalg.inv(K), samples)[:, :n]
    return np.cov((Y / Y.std(0) * 10 ** rng.uniform(-decades, decades, n)).T, bias=True)


class Model(NamedTuple):
    problem: sj.Problem
    # From beta to ADMM's iterates, a rough beta, and from `cvxpy` to its problem and variables.
    admm: Callable
    beta: float
    in_cvxpy: Callable


def latent_lasso(n: int) -> Model:
    S, alpha, gamma = covariance(n, 10 * n, hidden=5), 0.35 / n**0.5, 0.4

    def in_cvxpy(cp):
        Z, L = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), PSD=True)
        cost = cp.sum(cp.multiply(S, Z - L)) - cp.log_det(Z - L) + alpha * cp.sum(cp.abs(Z))
        return cp.Problem(cp.Minimize(cost + gamma * cp.trace(L))), (Z - L, Z, L)

    admm = functools.partial(direct_admm.graphical_lasso, S, alpha, gamma)
    return Model(graphical.problem(S, alpha, gamma), admm, 0.3, in_cvxpy)


def robust_pca(n: int, deviation: float = 0) -> Model:
    """A rank of n / 20, outliers in a twentieth of the entries, and noise of this deviation."""
    rng, rank, weight = np.random.default_rng(0), n // 20, n**-0.5
    M = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n)) / np.sqrt(rank)
    M += rng.uniform(-10, 10, (n, n)) * (rng.random((n, n)) < 0.05)
    M, noise = M + deviation * rng.normal(size=(n, n)), n * deviation or None
    parts = [{"term": sj.NuclearNorm()}, {"term": sj.L1Norm(weight)}]
    parts += [{"domain": sj.Ball(noise)}] if noise else []
    blocks = [sj.Block(None, lambda X: X, shape=M.shape, **part) for part in parts]

    def in_cvxpy(cp):
        L, N = cp.Variable((n, n)), cp.Variable((n, n)) if noise else 0
        cost = cp.Minimize(cp.normNuc(L) + weight * cp.sum(cp.abs(M - L - N)))
        return cp.Problem(cost, [cp.norm(N, "fro") <= noise] if noise else []), (L, M - L - N)

    admm = functools.partial(direct_admm.robust_pca, M, weight, noise)
    return Model(sj.Problem(blocks, M), admm, 0.3, in_cvxpy)


MODELS = {
    "latent lasso": latent_lasso,
    "robust PCA": robust_pca,
    "robust PCA with noise": functools.partial(robust_pca, deviation=0.01),
}


def _error_from(problem: sj.Problem) -> Callable:
    answer = sj.solve(problem, tol=1e-11)
    assert answer.converged
    answer = [np.asarray(x) for x in answer.x]

    def error(x) -> float:
        pairs = list(zip(answer, map(np.asarray, x), strict=False))
        return (
            sum(np.sum((a - b) ** 2) for a, b in pairs) / sum(np.sum(a**2) for a, _ in pairs)
        ) ** 0.5

    return error


def _admm_to(error: Callable, goal: float, run: Callable, beta: float, most: int) -> tuple:
    return direct_admm.best_beta(run, lambda x: error(x) <= goal, beta * _BETAS, most)


def beside_admm(quick: bool) -> list[dict]:
    n, rows = 40 if quick else 300, []
    for name, build in MODELS.items():
        model = build(n)
        solve = functools.partial(sj.solve, model.problem)
        first, error = clock(solve, 1), _error_from(model.problem)
        goal = error(first.result.x)
        count, beta = _admm_to(error, goal, model.admm, model.beta, 1000)
        # The two take turns, so that both see any drift in the machine's speed.
        ours, theirs = np.median(
            [
                (
                    clock(solve, 1, compiled=True).seconds,
                    race(model.admm(beta), lambda x, e=error, g=goal: e(x) <= g, 100)[0],
                )
                for _ in range(5)
            ],
            axis=0,
        ).tolist()
        rows.append(
            {
                "problem": name,
                "n": n,
                "iterations": int(first.result.iterations),
                "error": goal,
                "s": ours,
                "compiling s": first.first,
                "ADMM's beta": beta,
                "its iterations": count,
                "its s": theirs,
                "ratio": Target(ours / theirs, 2),
            }
        )
    return rows


def _as_accurate(problem: sj.Problem, error: Callable, goal: float) -> tuple[float, float]:
    """Our seconds and error, at the loosest tolerance that reaches the goal."""
    for tol in _TOLERANCES:
        ours = clock(functools.partial(sj.solve, problem, tol=tol))
        if error(ours.result.x) <= goal:
            break
    return ours.seconds, error(ours.result.x)


def beside_scs(quick: bool) -> list[dict]:
    import cvxpy as cp

    n, rows = 20 if quick else 100, []
    for name, build in MODELS.items():
        model = build(n)
        (problem, variables), error = model.in_cvxpy(cp), _error_from(model.problem)
        start = time.perf_counter()
        problem.solve(cp.SCS, eps=_PEER_TOL)
        seconds, goal = time.perf_counter() - start, error([v.value for v in variables])
        ours, reached = _as_accurate(model.problem, error, goal)
        rows.append(
            {
                "problem": name,
                "n": n,
                "error": reached,
                "s": ours,
                "SCS's error": goal,
                "its s": seconds,
                "in SCS itself": problem.solver_stats.solve_time,
                "times as fast": Target(seconds / ours, 10, at_least=True),
            }
        )
    return rows


def _by_scikit_learn(S: np.ndarray, alpha: float) -> tuple[float, np.ndarray | None]:
    from sklearn.covariance import graphical_lasso

    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            X = graphical_lasso(S, alpha, tol=_PEER_TOL, enet_tol=1e-8, max_iter=200)[1]
    except FloatingPointError:
        X = None
    return time.perf_counter() - start, X


def lasso(quick: bool) -> list[dict]:
    """The plain graphical lasso, with the diagonal left free as scikit-learn leaves it."""
    n, rows = 20 if quick else 100, []
    for name, samples, decades, alpha in (
        ("plain", 5 * n, 0, 0.1),
        ("small penalty", 5 * n, 0, 1e-3),
        ("few samples", n // 2, 0, 0.1),
        ("few samples, small penalty", n // 2, 0, 1e-3),
        ("raw units", 5 * n, 2, 0.1),
        ("all three", n // 2, 1, 1e-3),
    ):
        S, weights = covariance(n, samples, decades=decades), alpha * (1 - np.eye(n))
        problem = graphical.problem(S, weights)
        ours, error = clock(functools.partial(sj.solve, problem)), _error_from(problem)
        X, iterations = np.asarray(ours.result.x[0]), int(ours.result.iterations)
        run, rough = (
            functools.partial(direct_admm.graphical_lasso, S, weights, None),
            (n / np.trace(X)) ** 2,
        )
        count, beta = _admm_to(error, error(ours.result.x), run, rough, max(2000, 2 * iterations))
        seconds, theirs = _by_scikit_learn(S, alpha)
        rows.append(
            {
                "covariance": name,
                "n": n,
                "iterations": iterations,
                "ADMM's": count if beta else f"over {count}",
                "ratio": Target(iterations / count, 3),
                "s": ours.seconds,
                "error": error(ours.result.x),
                "scikit-learn's s": seconds,
                "its error": "it fails" if theirs is None else error([theirs]),
            }
        )
    return rows


_AGENTS = """
import time, jax, numpy as np, sqp_jax as sj
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
data = rng.normal(size=({count}, 15, 10)), rng.normal(size=({count}, 10))
blocks = [sj.Block(lambda x, B=B, q=q: B @ x @ B - q, lambda x: x, shape=10) for B, q in zip(*data)]
problem, method, start = sj.Problem(blocks, np.ones(10)), sj.{method}, time.perf_counter()
assert sj.solve(problem, method=method, tol={tol}).converged
print(time.perf_counter() - start)
"""


def many_blocks(quick: bool) -> list[dict]:
    """The first call, in a new process, on agents that share one total."""
    rows = []
    for method, tol in (
        ("AdaptiveSQP(newton=False)", 1e-6),
        ("AdaptiveSQP()", 1e-6),
        ("InexactSQP()", 1e-3),
    ):
        counts, seconds = (2, 10) if quick else (2, 10, 200), []
        for count in counts:
            code = _AGENTS.format(count=count, method=method, tol=tol)
            seconds.append(float(subprocess.check_output([sys.executable, "-c", code])))
        times = {f"{count} blocks, s": took for count, took in zip(counts, seconds, strict=True)}
        rows.append({"method": method, **times, "ratio": Target(seconds[-1] / seconds[0], 2.5)})
    return rows
