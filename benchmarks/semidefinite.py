"""The Lovász number and the max-cut bound, beside SCS at equal accuracy.

Both are programmes min <C, X> subject to A(X) = b, for a semidefinite X. SCS is called directly, on
the dual, which is the form in which it is fastest. Accuracy is computed here in NumPy, in the same
way for both solvers.
"""

import functools
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse

import sqp_jax as sj
from benchmarks import cones
from benchmarks.output import Target
from benchmarks.timing import clock

# SCS runs at this tolerance, and we take the loosest of the others that is at least as accurate.
_PEER_TOL, _TOLERANCES = 1e-6, (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8)


class Programme(NamedTuple):
    C: np.ndarray
    # Each row is a symmetric matrix, flattened.
    A: scipy.sparse.csr_array
    b: np.ndarray
    problem: sj.Problem

    def error(self, X: np.ndarray, y: np.ndarray) -> float:
        """The largest relative error in the rows, in the two cones, and in the duality gap."""
        norm, S = np.linalg.norm, self.C - (self.A.T @ y).reshape(X.shape)
        outside = [norm(np.minimum(np.linalg.eigvalsh(M), 0)) / norm(M) for M in (X, S)]
        gap = abs(np.vdot(self.C, X) / (self.b @ y) - 1)
        return float(max(norm(self.A @ X.ravel() - self.b) / norm(self.b), *outside, gap))


def lovasz(n: int) -> Programme:
    edges = cones.random_edges(n, 0.3)
    (i, j), m = edges.T, len(edges)
    rows = np.concatenate([np.arange(m), np.arange(m), np.full(n, m)])
    columns = np.concatenate([i * n + j, j * n + i, np.arange(n) * (n + 1)])
    A = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (m + 1, n * n))
    return Programme(-np.ones((n, n)), A, np.eye(1, m + 1, m)[0], cones.theta(edges, n).problem)


def max_cut(n: int) -> Programme:
    problem = cones.max_cut(n).problem
    A = scipy.sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) * (n + 1))), (n, n * n))
    return Programme(
        np.asarray(problem.blocks[0].operator(np.zeros((n, n)))), A, np.ones(n), problem
    )


def by_scs(programme: Programme) -> tuple[float, int, float]:
    """Its seconds, iterations and error."""
    import scs

    n = len(programme.C)
    # SCS takes one triangle of a matrix, scaled so that inner products are kept.
    i, j = np.triu_indices(n)
    scale = np.where(i == j, 1, np.sqrt(2))
    A = scipy.sparse.csc_matrix(programme.A[:, i * n + j].multiply(scale).T)
    data = {"A": A, "b": programme.C[i, j] * scale, "c": -programme.b}
    start = time.perf_counter()
    found = scs.solve(data, {"s": [n]}, eps_abs=_PEER_TOL, eps_rel=_PEER_TOL, verbose=False)
    seconds, X = time.perf_counter() - start, np.zeros((n, n))
    X[i, j] = X[j, i] = found["y"] / scale
    return seconds, found["info"]["iter"], programme.error(X, found["x"])


def beside_scs(quick: bool) -> list[dict]:
    n, rows = 60 if quick else 500, []
    for build in (lovasz, max_cut):
        programme = build(n)
        seconds, iterations, goal = by_scs(programme)
        solve = functools.partial(sj.solve, programme.problem)
        # A loose tolerance compiles the solver at little cost.
        solve(tol=0.9).x[0].block_until_ready()
        for tol in _TOLERANCES:
            ours = clock(functools.partial(solve, tol=tol), 1, compiled=True)
            error = programme.error(
                np.asarray(ours.result.x[0]), np.asarray(ours.result.multiplier)
            )
            if error <= goal:
                break
        rows.append(
            {
                "problem": build.__name__,
                "n": n,
                "tol": tol,
                "iterations": int(ours.result.iterations),
                "error": error,
                "s": ours.seconds,
                "SCS iterations": iterations,
                "its error": goal,
                "its s": seconds,
                "times as fast": Target(seconds / ours.seconds, 3, at_least=True),
            }
        )
    return rows
