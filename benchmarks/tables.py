"""Rerun Tables 1-4 of the paper, and other readings of its experiment.

Run as `python -m benchmarks.tables`.
"""

import argparse
import contextlib
import csv
import dataclasses
import functools
import itertools
import json
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import sqp_jax as sj
from benchmarks import output
from benchmarks.problems import RANGES, nearest, paper_instance, three_blocks
from benchmarks.reference import Instance, exact, relative_error
from benchmarks.table_plot import plot_tables

# The paper's methods decompose at every step, as they do in the paper.
METHODS = {
    "InexactSQP": sj.InexactSQP(keep_basis=False),
    "PartialSplitting (reconstruction)": sj.PartialSplitting(keep_basis=False),
    "ParallelSplitting (reconstruction)": sj.ParallelSplitting(keep_basis=False),
    "ExactSQP": sj.ExactSQP(keep_basis=False),
    "AdaptiveSQP(mu=0.01)": sj.AdaptiveSQP(mu=0.01),
    "default": None,
}
MEASURES = ("iterations", "decompositions", "seconds", "error")
PRINTED_SIZES = (100, 200, 300, 400)
# The iterations that the paper prints: by range, then method, then size.
PRINTED = (
    ((185, 212, 256, 271), (623, 529, 618, 641), (736, 620, 722, 747)),
    ((81, 77, 87, 100), (296, 310, 283, 286), (358, 362, 330, 333)),
    ((87, 91, 94, 89), (303, 339, 321, 335), (343, 393, 380, 393)),
    ((81, 78, 88, 99), (196, 304, 356, 389), (213, 325, 377, 417)),
)


@contextlib.contextmanager
def counting() -> Iterator[list[int]]:
    """Count the matrices decomposed. A callback adds some microseconds to each decomposition."""
    tally, eigh = [0], jnp.linalg.eigh

    def counted(matrices: jax.Array, **options):
        count = int(np.prod(matrices.shape[:-2]))
        values, vectors = eigh(matrices, **options)
        jax.debug.callback(lambda _: tally.__setitem__(0, tally[0] + count), values.ravel()[0])
        return values, vectors

    jax.clear_caches()
    with mock.patch.object(jnp.linalg, "eigh", counted):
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


class Case(NamedTuple):
    n: int
    seed: int
    table: int
    method: str


def cases(sizes: list[int], seeds: int, names: list[str]) -> Iterator[Case]:
    """The runs to make. `ExactSQP` is in no printed table, and is too slow for the larger sizes."""
    for n in sizes:
        repeats = range(seeds if n in PRINTED_SIZES else min(seeds, 2))
        for seed, table, name in itertools.product(repeats, range(1, len(RANGES) + 1), names):
            if name != "ExactSQP" or n == min(sizes):
                yield Case(n, seed, table, name)


@functools.lru_cache(maxsize=1)
def _solved(n: int, table: int, seed: int) -> tuple[Instance, np.ndarray]:
    instance = paper_instance(n, RANGES[table - 1], seed)
    return instance, exact(instance, 1e-9)


def measure(wanted: Iterable[Case]) -> Iterator[dict]:
    compiled = set()
    with counting() as tally:
        for case in wanted:
            method, (instance, answer) = (
                METHODS[case.method],
                _solved(case.n, case.table, case.seed),
            )
            if (case.n, case.method) not in compiled:
                # A loose tolerance compiles the solver at little cost.
                jax.block_until_ready(paper_run(instance, method, tol=0.9))
                compiled.add((case.n, case.method))
            jax.effects_barrier()
            tally[0], start = 0, time.perf_counter()
            solution = paper_run(instance, method, tol=1e-5 if method else 1e-6)
            jax.block_until_ready(solution)
            seconds = time.perf_counter() - start
            jax.effects_barrier()
            yield case._asdict() | {
                "iterations": int(solution.iterations),
                "decompositions": tally[0],
                "seconds": seconds,
                "error": relative_error(solution.x[0], answer) if solution.converged else np.nan,
            }


def _place(row: dict) -> tuple[int, int, int]:
    return int(row["table"]), int(row["n"]), list(METHODS).index(row["method"])


def summarise(runs: list[dict]) -> dict[str, list[dict]]:
    """The four tables, with a row for each size and method, and the spread over the seeds."""

    def spread(group: list[dict], key: str) -> str:
        values = [run[key] for run in group]
        low, high = output.spell(np.min(values)), output.spell(np.max(values))
        return low if low == high else f"{low} to {high}"

    tables = {}
    for (table, n, rank), members in itertools.groupby(sorted(runs, key=_place), _place):
        group, in_paper = list(members), rank < len(PRINTED[0]) and n in PRINTED_SIZES
        row = {
            "n": n,
            "method": group[0]["method"],
            "printed": PRINTED[table - 1][rank][PRINTED_SIZES.index(n)] if in_paper else "",
        }
        row |= {key: spread(group, key) for key in MEASURES}
        low, high = RANGES[table - 1]
        tables.setdefault(f"Table {table}: eigenvalues in ({low:g}, {high:g})", []).append(row)
    return tables


def write_rows(path: Path, runs: list[dict], earlier: Iterable[dict] = ()) -> None:
    """The summary as a CSV file, with a row for each table, size and method.

    `earlier` rows are kept where there is no new one. Times are left out, as runs differ in them.
    """
    fresh = [
        {"table": table, **row}
        for table in {run["table"] for run in runs}
        for group in summarise([run for run in runs if run["table"] == table]).values()
        for row in group
    ]
    rows = {_place(row): row for row in (*earlier, *fresh)}
    columns = ["table", "n", "method", "printed", *(key for key in MEASURES if key != "seconds")]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows[place] for place in sorted(rows))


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
                instance,
                variant.get("method", sj.InexactSQP())._with(keep_basis=False),
                tol=variant.get("tol", 1e-5),
            )
            error = relative_error(solution.x[0], exact(instance, 1e-8))
            row[f"table {table}"] = f"{solution.iterations} ({error:.0e})"
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[*PRINTED_SIZES, 800])
    parser.add_argument("--seeds", type=int, default=3, help="other sizes than printed get two")
    parser.add_argument("--methods", nargs="+", default=list(METHODS), help="the starts of names")
    parser.add_argument("--no-readings", action="store_true")
    parser.add_argument("--resume", action="store_true", help="keep the runs already recorded")
    parser.add_argument("--update", type=Path, help="a CSV file in which to replace the rows run")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = [name for name in METHODS if name.startswith(tuple(arguments.methods))]
    if not names:
        parser.error(f"--methods matches none of {', '.join(METHODS)}")

    record = arguments.output / "tables.json"
    earlier = json.loads(record.read_text()) if arguments.resume and record.exists() else {}
    runs, others = earlier.get("runs", []), earlier.get("Other readings", [])
    if not (others or arguments.no_readings):
        others = list(readings(PRINTED_SIZES[0]))

    def save() -> None:
        results = summarise(runs) | ({"Other readings": others} if others else {})
        output.save(arguments.output, "tables", results, runs=runs)
        write_rows(arguments.output / "tables.csv", runs)

    done = {Case(*(run[key] for key in Case._fields)) for run in runs}
    wanted = cases(arguments.sizes, arguments.seeds, names)
    save()
    for run in measure(case for case in wanted if case not in done):
        runs.append(run)
        print(output.markdown([run]).splitlines()[-1], flush=True)
        save()
    rows = arguments.update or arguments.output / "tables.csv"
    if arguments.update:
        write_rows(rows, runs, list(csv.DictReader(rows.read_text().splitlines())))
    plot_tables(rows, arguments.output / "tables.png")
    print(f"Written to {arguments.output}")


if __name__ == "__main__":
    main()
