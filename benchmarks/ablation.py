"""What each heuristic of the default method earns: switch it off, and count the work.

Run as `python -m benchmarks.ablation`. It reaches into private constants, and times nothing.
"""

import argparse
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import sqp_jax as sj
from benchmarks import output, sweep
from benchmarks.hard import stressed
from benchmarks.problems import (
    DATA,
    RANGES,
    factor_correlations,
    maros_meszaros,
    nearest,
    paper_instance,
)

_FIRST_ORDER = sj.AdaptiveSQP(newton=False)
# For each heuristic, the constants of `sqp_jax._methods` that switch it off.
_GENERAL = {
    "restarts": {"general.restarts._MOST_RESTARTS": 1},
    "the penalty rule": {"general.penalty._SMOOTHING": 0},
    "its smoothing": {"general.penalty._SMOOTHING": 1},
    "its residual balance": {"general.penalty._MOST_IMBALANCE": 1},
    "its rule for a still side": {"general.penalty._STILL": 1},
    "Anderson acceleration": {"general.acceleration._JUMP_BUDGET": 0},
    "its safeguard": {"general.acceleration._SAFEGUARD": np.inf},
}
_NEARNESS = {
    "the linear model": {"nearness.admm._MOST_MODEL_STEPS": 0},
    "its adaptive goal": {
        "nearness.stacked.Stacked.goal_power": 0,
        "nearness.factored.Factored.goal_power": 0,
    },
    "its trust radius": {"nearness.safeguard._REACH": np.inf},
    "its preconditioner": {"nearness.factored._LEAST_DIAGONAL": np.inf},
    "its damping": {"nearness.safeguard._DAMPING_FALL": np.inf},
    "the penalty rule": {"nearness.penalty._LARGEST_CHANGE": 1},
    "its upper limit": {"nearness.penalty._HIGH": 1e3},
    "that limit's growth with a distant Q": {"nearness.penalty._FAR": 1e30},
    "its limit from the active share": {"nearness.penalty._GENERIC_ROUNDS": 0},
    "its fall after a failure": {"nearness.safeguard._PENALTY_FALL": 1},
}


def _general() -> Iterator[tuple[sj.Solution, int]]:
    for kind, seed in itertools.product(sweep.KINDS, range(20)):
        solution = sweep.solve(sweep.plant(seed, kind, 15, 40), _FIRST_ORDER)
        yield solution, int(solution.iterations)


def _programmes() -> Iterator[tuple[sj.Solution, int]]:
    """The Maros-Meszaros problems that take the most iterations."""
    for name, problem in maros_meszaros(DATA).items():
        if name in ("QAFIRO", "DUAL1", "QPCBLEND", "QSC205"):
            solution = sj.solve_qp(*problem[:5], method=_FIRST_ORDER)
            yield solution, int(solution.iterations)


def _nearness() -> Iterator[tuple[sj.Solution, float]]:
    """The work is in decompositions, of which a model step costs about a sixth."""
    options, C = {"history": True, "max_iterations": 3000}, factor_correlations(60, days=40)
    instances = [paper_instance(60, eigenvalues) for eigenvalues in RANGES]
    instances += [
        dataclasses.replace(paper, Q=s * paper.Q) for paper in instances[:2] for s in (10, 100)
    ]
    # As at a large n, few bounds are active. The last ceilings leave little room.
    wide = {"lower": 2 * np.eye(60) - 1, "upper": np.ones((60, 60))}
    loose = [dataclasses.replace(paper, **wide) for paper in instances[4:]]
    loose += [dataclasses.replace(paper, Q=3 * paper.Q, **wide) for paper in instances[:4]]
    instances += loose + [dataclasses.replace(i, ceiling=1.05 * np.eye(60)) for i in loose[:2]]
    solutions = [nearest(instance, **options) for instance in instances]
    for size, correlation in itertools.product((6, 20), (0.9, 0.99)):
        held, fixed = stressed(C, size, correlation)
        for H in (np.ones_like(C), 1 + 99.0 * fixed[::-1, ::-1]):
            solutions.append(sj.nearest_correlation(held, fixed=fixed, weights=H, **options))
    for solution in solutions:
        history = np.asarray(solution.history)
        rounds = len(np.unique(history[np.isfinite(history)]))
        yield solution, rounds + (int(solution.iterations) - rounds) / 6


def _row(name: str, constants: dict, run: Callable[[], Iterator]) -> dict:
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for path, value in constants.items():
            stack.enter_context(mock.patch(f"sqp_jax._methods.{path}", value))
        solutions, work = zip(*run(), strict=True)
    return {
        "without": name,
        "unfinished": sum(not solution.converged for solution in solutions),
        "typical work": float(np.exp(np.mean(np.log(work)))),
        "most work": float(max(work)),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    suites = {"general": (_general, _GENERAL), "nearness": (_nearness, _NEARNESS)}
    suites |= {"qp": (_programmes, _GENERAL)} if DATA.is_dir() else {}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=suites, default=list(suites))
    for run, heuristics in map(suites.get, parser.parse_args().only):
        rows = [_row(name, off, run) for name, off in ({"nothing": {}} | heuristics).items()]
        print(output.markdown(rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
