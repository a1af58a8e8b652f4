"""Random badly scaled problems with planted answers: how many are solved, and is any verdict false?

Run as `python -m benchmarks.sweep`.
"""

import argparse
import collections
import functools
from typing import NamedTuple

import jax
import numpy as np

import sqp_jax as sj

KINDS = ("strict", "singular", "linear", "skew", "rotation")


class Planted(NamedTuple):
    """Find x >= 0 with A x = b for f(x) = M x + q. Undoing `rows` and `columns` makes it tame."""

    M: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    x: np.ndarray


def plant(seed: int, kind: str, m: int, n: int) -> Planted:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.uniform(0.2, 1))
    B, S = rng.normal(size=(2, n, n)) / np.sqrt(n)
    M = {
        "strict": B @ B.T + 0.1 * np.eye(n),
        "singular": B[:, : n // 4] @ B[:, : n // 4].T,
        "linear": np.zeros((n, n)),
        "skew": 0.1 * B @ B.T + 0.1 * np.eye(n) + S - S.T,
        "rotation": S - S.T,
    }[kind]
    x = np.where(rng.random(n) < 0.4, 0, rng.uniform(0.1, 2, n))
    # One zero in ten has no force on it, so that some solutions are degenerate.
    pressure = np.where((x == 0) & (rng.random(n) < 0.9), rng.uniform(0.1, 2, n), 0)
    q = A.T @ rng.normal(size=m) + pressure - M @ x
    r, c = 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-3, 3, n)
    return Planted(c[:, None] * M * c, c * q, r[:, None] * A * c, r * (A @ x), r, c, x / c)


def _affine(M: jax.Array, q: jax.Array, x: jax.Array) -> jax.Array:
    return M @ x + q


def solve(p: Planted, method: sj.Method) -> sj.Solution:
    block = sj.Block(jax.tree_util.Partial(_affine, p.M, p.q), p.A)
    return sj.solve(sj.Problem(block, p.b), method=method)


def is_right(p: Planted, kind: str, solution: sj.Solution, tol: float = 1e-4) -> bool:
    """The KKT conditions in the tame units, and the planted x where it is the only answer."""
    x, multiplier = np.asarray(solution.x[0]), np.asarray(solution.multiplier)
    force = (p.M @ x + p.q - p.A.T @ multiplier) / p.columns
    errors = [np.minimum(x * p.columns, force), (p.A @ x - p.b) / p.rows]
    if kind in ("strict", "skew"):
        errors.append((x - p.x) * p.columns / 10)
    return max(np.abs(error).max() for error in errors) <= tol


def sweep(
    seeds: range, sizes: list[tuple[int, int]], method: sj.Method = sj.AdaptiveSQP()
) -> dict[str, collections.Counter]:
    """For each kind of problem, how many were solved, ran out of iterations, or were misjudged."""
    tally = collections.defaultdict(collections.Counter)
    for m, n in sizes:
        for kind in KINDS:
            for p in map(functools.partial(plant, kind=kind, m=m, n=n), seeds):
                solution = solve(p, method)
                if solution.status == sj.Status.MAX_ITERATIONS:
                    tally[kind]["unfinished"] += 1
                else:
                    right = solution.converged and is_right(p, kind, solution)
                    tally[kind]["solved" if right else "false"] += 1
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--mu", type=float, help="keep the root, with this weight")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tally = sweep(
        range(arguments.seeds), [(4, 10), (15, 40), (50, 100)], sj.AdaptiveSQP(arguments.mu)
    )
    print("| operator | solved | unfinished | false verdicts |\n|---|---|---|---|")
    for kind, counts in tally.items():
        print(f"| {kind} | {counts['solved']} | {counts['unfinished']} | {counts['false']} |")


if __name__ == "__main__":
    main()
