"""What each heuristic of the default method earns: switch it off, and count the work.

Run as `python -m benchmarks.ablation`. It solves a part of each family of the sweep once for each
of `benchmarks.heuristics`, and times nothing.
"""

import argparse
import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np

import sqp_jax as sj
from benchmarks import output, sweep
from benchmarks.hard import stressed
from benchmarks.heuristics import HEURISTICS
from benchmarks.problems import RANGES, factor_correlations, nearest, paper_instance, three_blocks
from benchmarks.sweep import Run

# An unfinished solve is charged this many iterations.
_LIMIT = {"max_iterations": 20_000}
# The nearness form reports each round once, so its history gives the count of rounds.
_BY_ROUNDS = {"history": True, "max_iterations": 3000}
# A step on the nearness form's linear model costs about this share of a decomposition.
_MODEL_STEP = 1 / 6


def _family(name: str, seeds: int, sizes: list, **options) -> Iterator[Run]:
    family, slack = sweep.FAMILIES[name]
    tol = 1e-6 if jax.config.jax_enable_x64 else 1e-4
    return sweep.family_runs(family, range(seeds), sizes, slack * tol, **options)


def _unchecked(solution: sj.Solution) -> Run:
    """A run on a problem whose answer is not planted, so that only its work is of interest."""
    return Run("", "solved" if solution.converged else "unfinished", solution)


def _general(method: sj.Method) -> Iterator[Run]:
    yield from sweep.general_runs(range(12), [(15, 40)], method, **_LIMIT)
    kinds = ["exponential", "pole"]
    yield from _family("operators", 12, [12], kinds=kinds, method=method, **_LIMIT)


def _first_order() -> Iterator[Run]:
    method = sj.AdaptiveSQP(newton=False)
    yield from _general(method)
    yield from _family("programmes", 8, [12], method=method, **_LIMIT)


def _ordered() -> Iterator[Run]:
    method = sj.AdaptiveSQP(mu=0.01)
    yield from sweep.general_runs(range(4), [(15, 40)], method, **_LIMIT)
    for n, eigenvalues in itertools.product((30, 250), RANGES):
        problem = three_blocks(paper_instance(n, eigenvalues))[0]
        yield _unchecked(sj.solve(problem, method=method, **_LIMIT))


def _interior_point() -> Iterator[Run]:
    yield from _family("programmes", 30, [12, 40])
    yield from _family("operators", 20, [12], kinds=["exponential"], **_LIMIT)


def _nearness() -> Iterator[Run]:
    instances = [paper_instance(60, eigenvalues) for eigenvalues in RANGES]
    instances += [
        dataclasses.replace(paper, Q=s * paper.Q) for paper in instances[:2] for s in (10, 100)
    ]
    # As at a large n, few of these bounds are active. The last ceilings leave little room.
    wide = {"lower": 2 * np.eye(60) - 1, "upper": np.ones((60, 60))}
    loose = [dataclasses.replace(paper, **wide) for paper in instances[4:]]
    loose += [dataclasses.replace(paper, Q=3 * paper.Q, **wide) for paper in instances[:4]]
    instances += loose + [dataclasses.replace(i, ceiling=1.05 * np.eye(60)) for i in loose[:2]]
    yield from (_unchecked(nearest(instance, **_BY_ROUNDS)) for instance in instances)
    C = factor_correlations(60, days=40)
    for size, correlation in itertools.product((6, 20), (0.9, 0.99)):
        held, fixed = stressed(C, size, correlation)
        for H in (np.ones_like(C), 1 + 99.0 * fixed[::-1, ::-1]):
            yield _unchecked(sj.nearest_correlation(held, fixed=fixed, weights=H, **_BY_ROUNDS))
    kinds = [kind for kind in sweep.nearness.KINDS if kind != "plain"]
    yield from _family("nearness", 5, [14], kinds=kinds, **_BY_ROUNDS)


def _diagonal() -> Iterator[Run]:
    yield from _family("nearness", 30, [40], kinds=["plain"])
    for seed, size in itertools.product(range(10), (1, 10, 1e3, 1e6)):
        noise = np.random.default_rng(seed).uniform(-size, size, (40, 40))
        yield _unchecked(sj.nearest_correlation((noise + noise.T) / 2))


_PROBLEMS = {
    "first-order": _first_order,
    "ordered": _ordered,
    "interior-point": _interior_point,
    "nearness": _nearness,
    "diagonal": _diagonal,
    "loadings": lambda: _family("loadings", 8, [(60, 12)]),
    "traffic": lambda: _family("traffic", 8, [(5, 8)], **_LIMIT),
}


def _work(solution: sj.Solution) -> float:
    """Iterations or, for the nearness form, decompositions."""
    if solution.history is None:
        return max(int(solution.iterations), 1)
    rounds = np.count_nonzero(~np.isnan(solution.history))
    return rounds + (int(solution.iterations) - rounds) * _MODEL_STEP


def _measure(form: str, constants: dict) -> tuple[list[str], np.ndarray]:
    """The outcome and the work of each solve."""
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for path, value in constants.items():
            stack.enter_context(mock.patch(f"sqp_jax.{path}", value))
        runs = list(_PROBLEMS[form]())
    return [run.outcome for run in runs], np.array([_work(run.solution) for run in runs])


def rows(form: str, names: list[str]) -> Iterator[dict]:
    """A row for the form as it is, and one for each of these heuristics switched off."""
    usual = None
    for name in ["nothing", *names]:
        outcomes, work = _measure(form, HEURISTICS[form].get(name, {}))
        usual = work if usual is None else usual
        yield {
            "form": form,
            "without": name,
            "problems": len(work),
            "unfinished": outcomes.count("unfinished"),
            "false or NaN": outcomes.count("false") + outcomes.count("NaN"),
            "mean work ratio": float(np.exp(np.mean(np.log(work / usual)))),
            "worst ratio": float(np.max(work / usual)),
        }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=HEURISTICS, default=list(HEURISTICS))
    parser.add_argument("--without", nargs="+", help="the names of heuristics; by default all")
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    for form in arguments.only:
        names = [name for name in HEURISTICS[form] if name in (arguments.without or [name])]
        for count, row in enumerate(rows(form, names)):
            print(*output.markdown([row]).splitlines()[2 if count else 0 :], sep="\n", flush=True)
        print()


if __name__ == "__main__":
    main()
