"""Generated problems with known answers: how many are solved, and is any verdict false?

Run as `python -m benchmarks.sweep`. The general problems are made here, and the others in
`benchmarks.families`. The exit code is 1 if any verdict is false or any answer holds a NaN.
"""

import argparse
import collections
import itertools
import sys
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.families import (
    barriers,
    conic,
    control,
    games,
    graphical,
    loadings,
    nearness,
    operators,
    programmes,
    semidefinite,
    singular,
    terms,
    traffic,
)

KINDS = ("strict", "singular", "linear", "skew", "rotation")
SIZES = ((4, 10), (15, 40), (50, 100))
# For each family, the error beyond which CONVERGED is false, in multiples of `tol`. A distance from
# a planted matrix may exceed the residual, whereas a traffic equilibrium's gap is the residual.
FAMILIES = {
    "programmes": (programmes, 100),
    "singular": (singular, 100),
    "operators": (operators, 100),
    "barriers": (barriers, 100),
    "games": (games, 100),
    "nearness": (nearness, 100),
    "semidefinite": (semidefinite, 10),
    "conic": (conic, 100),
    "control": (control, 10),
    "terms": (terms, 100),
    "graphical": (graphical, 100),
    "loadings": (loadings, 10),
    "traffic": (traffic, 2),
}
OUTCOMES = ("solved", "unfinished", "false", "NaN")
Tally = dict[str, collections.Counter]


class Planted(NamedTuple):
    """Find x >= 0 with A x = b for f(x) = M x + q. Undoing `rows` and `columns` makes it tame."""

    M: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    x: np.ndarray


def plant(seed: int, kind: str, m: int, n: int, decades: float = 3) -> Planted:
    """Rows and columns are scaled up or down by as many as so many `decades`."""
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
    r, c = (10 ** rng.uniform(-decades, decades, count) for count in (m, n))
    return Planted(c[:, None] * M * c, c * q, r[:, None] * A * c, r * (A @ x), r, c, x / c)


def _affine(M: jax.Array, q: jax.Array, x: jax.Array) -> jax.Array:
    return M @ x + q


def solve(p: Planted, method: sj.Method, **options) -> sj.Solution:
    block = sj.Block(jax.tree_util.Partial(_affine, p.M, p.q), p.A)
    return sj.solve(sj.Problem(block, p.b), method=method, **options)


def is_right(p: Planted, kind: str, solution: sj.Solution) -> bool:
    """The KKT conditions in the tame units, and the planted x where it is the only answer."""
    x, multiplier = np.asarray(solution.x[0]), np.asarray(solution.multiplier)
    tol = 100 * (1e-4 if x.dtype == np.float32 else 1e-6)
    force = (p.M @ x + p.q - p.A.T @ multiplier) / p.columns
    errors = [np.minimum(x * p.columns, force), (p.A @ x - p.b) / p.rows]
    if kind in ("strict", "skew"):
        errors.append((x - p.x) * p.columns / 10)
    return max(np.abs(error).max() for error in errors) <= tol


def _outcome(solution: sj.Solution, right: bool) -> str:
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(solution.x)):
        return "NaN"
    if solution.status == sj.Status.MAX_ITERATIONS:
        return "unfinished"
    return "solved" if right else "false"


class Run(NamedTuple):
    kind: str
    # One of the `OUTCOMES`.
    outcome: str
    solution: sj.Solution


def general_runs(
    seeds: range, sizes: Iterable[tuple[int, int]], method: sj.Method, **options
) -> Iterator[Run]:
    for size, kind, seed in itertools.product(sizes, KINDS, seeds):
        p = plant(seed, kind, *size)
        solution = solve(p, method, **options)
        right = solution.converged and is_right(p, kind, solution)
        yield Run(kind, _outcome(solution, right), solution)


def family_runs(
    family: ModuleType,
    seeds: range,
    sizes: Iterable,
    most_error: float,
    kinds: Iterable[str] = (),
    **options,
) -> Iterator[Run]:
    """The same for one of `benchmarks.families`: for some of its `kinds`, or by default for all."""
    for size, kind, seed in itertools.product(sizes, kinds or family.KINDS, seeds):
        case = family.generate(seed, kind, size)
        solution = family.solve(case, **options)
        right = solution.status == getattr(case, "status", sj.Status.CONVERGED)
        if right and solution.converged:
            right = family.error(case, solution) <= most_error
        yield Run(kind, _outcome(solution, right), solution)


def _tally(runs: Iterable[Run]) -> Tally:
    tally = collections.defaultdict(collections.Counter)
    for run in runs:
        tally[run.kind][run.outcome] += 1
    return tally


def sweep(
    seeds: range, sizes: Iterable[tuple[int, int]], method: sj.Method = sj.AdaptiveSQP()
) -> Tally:
    """For each kind of general problem, how often each of the `OUTCOMES` occurred."""
    return _tally(general_runs(seeds, sizes, method))


def sweep_family(
    family: ModuleType, seeds: range, sizes: Iterable, most_error: float, **options
) -> Tally:
    """The same for one of `benchmarks.families`."""
    return _tally(family_runs(family, seeds, sizes, most_error, **options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["general", *FAMILIES])
    parser.add_argument("--seeds", type=int, help="for each kind and size: 40 general, or 15")
    parser.add_argument("--mu", type=float, help="keep the root, with this weight")
    parser.add_argument("--first-order", action="store_true", help="pass newton=False")
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    method = sj.AdaptiveSQP(arguments.mu, newton=False if arguments.first_order else None)
    tol = 1e-4 if arguments.float32 else 1e-6

    print("| family | kind | solved | unfinished | false verdicts | NaN |\n" + "|---" * 6 + "|")
    faults = 0
    for name in arguments.only or ["general", *FAMILIES]:
        if name == "loadings" and (arguments.mu or (not arguments.only and arguments.first_order)):
            continue  # these fits have a method of their own
        if name == "general":
            tally = sweep(range(arguments.seeds or 40), SIZES, method)
        else:
            (family, slack), seeds = FAMILIES[name], range(arguments.seeds or 15)
            tally = sweep_family(family, seeds, family.SIZES, slack * tol, method=method)
        for kind, counts in tally.items():
            print("|", name, "|", kind, *(f"| {counts[o]}" for o in OUTCOMES), "|", flush=True)
            faults += counts["false"] + counts["NaN"]
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
