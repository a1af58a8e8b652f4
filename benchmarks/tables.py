"""Rerun Tables 1-4 of the paper, and other readings of its experiment.

Run as `python -m benchmarks.tables`.
"""

import argparse
import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.problems import RANGES, nearest, paper_instance, three_blocks
from benchmarks.reference import Instance, exact, relative_error
from sqp_jax._base import spectral

METHODS = {
    "InexactSQP": sj.InexactSQP(),
    "PartialSplitting (reconstruction)": sj.PartialSplitting(),
    "ParallelSplitting (reconstruction)": sj.ParallelSplitting(),
    "ExactSQP": sj.ExactSQP(),
    "default": None,
}
# The iterations that the paper prints: by range, then method, then n = 100, 200, 300 and 400.
PRINTED = (
    ((185, 212, 256, 271), (623, 529, 618, 641), (736, 620, 722, 747)),
    ((81, 77, 87, 100), (296, 310, 283, 286), (358, 362, 330, 333)),
    ((87, 91, 94, 89), (303, 339, 321, 335), (343, 393, 380, 393)),
    ((81, 78, 88, 99), (196, 304, 356, 389), (213, 325, 377, 417)),
)


@contextlib.contextmanager
def counting() -> Iterator[list[int]]:
    """Count the matrices decomposed. A callback adds some microseconds to each decomposition."""
    tally, decompose = [0], spectral.decompose

    def counted(matrices: jax.Array):
        count = int(np.prod(matrices.shape[:-2]))
        values, vectors = decompose(matrices)
        jax.debug.callback(lambda _: tally.__setitem__(0, tally[0] + count), values.ravel()[0])
        return values, vectors

    jax.clear_caches()
    with mock.patch.object(spectral, "decompose", counted):
        yield tally
    jax.clear_caches()


def paper_run(instance: Instance, method, **options) -> sj.Solution:
    """The paper's start and stopping rule, or for no method the default front end."""
    if method is None:
        solution = nearest(instance, **options)
        return dataclasses.replace(solution, x=(solution.x,))
    problem, start = three_blocks(instance)
    return sj.solve(
        problem, method=method, init=start, **{"criterion": "step", "tol": 1e-5, **options}
    )


def _spread(values: list[float]) -> str:
    low, high = min(values), max(values)
    return f"{low:.0f}" if low == high else f"{low:.0f} to {high:.0f}"


@functools.cache
def _answer(n: int, eigenvalues: tuple[float, float], seed: int) -> np.ndarray:
    return exact(paper_instance(n, eigenvalues, seed), 1e-8)


def tables(sizes: list[int], seeds: int, names: list[str]) -> Iterator[dict]:
    with counting() as tally:
        for n in sizes:
            for name in names:
                rank, method = list(METHODS).index(name), METHODS[name]
                # A loose tolerance compiles the solver at little cost.
                paper_run(paper_instance(n), method, tol=0.9).x[0].block_until_ready()
                for table, eigenvalues in enumerate(RANGES):
                    runs = []
                    for seed in range(seeds):
                        instance, answer = (
                            paper_instance(n, eigenvalues, seed),
                            _answer(n, eigenvalues, seed),
                        )
                        jax.effects_barrier()
                        tally[0], start = 0, time.perf_counter()
                        solution = jax.block_until_ready(
                            paper_run(instance, method, tol=1e-5 if method else 1e-6)
                        )
                        seconds = time.perf_counter() - start
                        jax.effects_barrier()
                        error = (
                            relative_error(solution.x[0], answer) if solution.converged else np.nan
                        )
                        runs.append((int(solution.iterations), tally[0], seconds, error))
                    iterations, decompositions, seconds, errors = zip(*runs, strict=True)
                    printed = (
                        PRINTED[table][rank][n // 100 - 1]
                        if rank < 3 and n in (100, 200, 300, 400)
                        else ""
                    )
                    yield {
                        "table": table + 1,
                        "n": n,
                        "method": name,
                        "printed": printed,
                        "iterations": _spread(iterations),
                        "decompositions": _spread(decompositions),
                        "seconds": float(np.median(seconds)),
                        "error": float(np.max(errors)),
                    }


def readings(n: int) -> Iterator[dict]:
    """Iterations, and in brackets the true error, of `InexactSQP` under other readings."""

    def averaged(instance: Instance) -> Instance:
        other = paper_instance(n, seed=99).Q
        mixed = (instance.Q + other) / 2
        np.fill_diagonal(mixed, np.diag(instance.Q))
        return dataclasses.replace(instance, Q=mixed)

    variants = {
        "as in the tables": {},
        "eta = 0.1, taking sigma for eta": {"method": sj.InexactSQP(eta=0.1)},
        "gamma = 1": {"method": sj.InexactSQP(gamma=1)},
        "R = 5, enlarged as (2.2) asks": {"method": sj.InexactSQP(r=5)},
        "R = 20, as if the factor 1/2 were absent": {"method": sj.InexactSQP(r=20)},
        "beta = 3, R = 18": {"method": sj.InexactSQP(beta=3, r=18)},
        "stopping at 1e-4": {"tol": 1e-4},
        "stopping at 1e-3": {"tol": 1e-3},
        "Q symmetrised by averaging": {"change": averaged},
    }
    for name, variant in variants.items():
        row = {"reading": name}
        for table, eigenvalues in enumerate(RANGES, 1):
            instance = variant.get("change", lambda same: same)(paper_instance(n, eigenvalues))
            solution = paper_run(
                instance, variant.get("method", sj.InexactSQP()), tol=variant.get("tol", 1e-5)
            )
            error = relative_error(solution.x[0], exact(instance, 1e-8))
            row[f"table {table}"] = f"{solution.iterations} ({error:.0e})"
        yield row


def main() -> None:
    from benchmarks import output

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[100, 200, 300, 400, 800])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), help="the starts of names")
    parser.add_argument("--no-readings", action="store_true")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = [name for name in METHODS if name.startswith(tuple(arguments.methods))]
    parts = {
        "tables": tables(arguments.sizes, arguments.seeds, names),
        "readings": [] if arguments.no_readings else readings(100),
    }
    results = {}
    for title, rows in parts.items():
        for row in rows:
            results.setdefault(title, []).append(row)
            print(output.markdown([row]).splitlines()[-1], flush=True)
            output.save(arguments.output, "tables", results)


if __name__ == "__main__":
    main()
