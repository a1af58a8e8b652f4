"""The paper's method on (6.2)-(6.5), and what keeping the eigenbasis gains."""

import contextlib
import functools
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np

import sqp_jax as sj
from benchmarks import cones, reference
from benchmarks.gpu.front_ends import three_blocks as solve_three_blocks
from benchmarks.nearness import BETAS, numpy_race
from benchmarks.output import Target
from benchmarks.problems import RANGES, nearest, paper_instance, three_blocks
from benchmarks.tables import counting
from benchmarks.timing import clock, eigh_seconds, in_turns
from sqp_jax._core.sets import psd
from sqp_jax._jax.devices import accelerator_branches

# Each method, with the most decompositions and the most time, in `eigh`, that it should take.
METHODS = {
    "AdaptiveSQP(mu=0.01)": (sj.AdaptiveSQP(mu=0.01), 40, 250),
    "InexactSQP()": (sj.InexactSQP(), 150, 2000),
}


@functools.cache
def _answer(n: int, eigenvalues: tuple[float, float]) -> np.ndarray:
    return np.asarray(nearest(paper_instance(n, eigenvalues), tol=1e-11).x)


def _rows(n: int, name: str) -> Iterator[dict]:
    method, most_decompositions, most_cost = METHODS[name]
    answers = [_answer(n, eigenvalues) for eigenvalues in RANGES]
    with counting() as tally:
        for eigenvalues, answer in zip(RANGES, answers, strict=True):
            problem, start = three_blocks(paper_instance(n, eigenvalues))
            init = start if isinstance(method, sj.InexactSQP) else None
            solve = functools.partial(sj.solve, problem, method=method, init=init)
            if eigenvalues == RANGES[0]:  # a loose tolerance compiles the solver at little cost
                jax.block_until_ready(solve(tol=0.9))
            before, tally[0] = eigh_seconds(n), 0
            timing = clock(functools.partial(solve, tol=1e-6), 1, compiled=True)
            cost = 2 * timing.seconds / (before + eigh_seconds(n))
            yield {
                "method": name,
                "range": str(eigenvalues),
                "n": n,
                "iterations": int(timing.result.iterations),
                "error": reference.relative_error(timing.result.x[2], answer),
                "decompositions": Target(tally[0], most_decompositions),
                "eigh": Target(cost, most_cost),
            }


def paper(quick: bool) -> list[dict]:
    """At the default `tol`. The counts of decompositions include those of the verdict."""
    return [row for name in METHODS for row in _rows(100 if quick else 400, name)]


def larger(quick: bool) -> list[dict]:
    return [row for name in METHODS for row in _rows(150 if quick else 1000, name)]


def peers(quick: bool) -> list[dict]:
    """On the first range, at the accuracy of `AdaptiveSQP(mu=0.01)`. Costs are in `eigh`."""
    n = 100 if quick else 1000
    ours, instance, answer = (
        next(_rows(n, next(iter(METHODS)))),
        paper_instance(n),
        _answer(n, RANGES[0]),
    )
    race = functools.partial(
        numpy_race, instance=instance, answer=answer, error=ours["error"], repeats=1
    )
    unit = eigh_seconds(n)
    admm = min(race(functools.partial(reference.admm, beta=beta)) for beta in BETAS)
    costs = {"ADMM at its best beta": admm / unit, "Dykstra": race(reference.dykstra) / unit}
    return [{"n": n, "error": ours["error"], "ours": ours["eigh"].value, **costs}]


@contextlib.contextmanager
def _keeping(keep: bool) -> Iterator[None]:
    """Keep the eigenbasis of every cone, or of none."""
    jax.clear_caches()
    with mock.patch.object(psd, "MIN_KEPT_ORDER", 1 if keep else np.inf):
        yield
    jax.clear_caches()


def _gain(function, *arguments) -> float:
    """How many times faster a solve is with kept bases."""
    runs = {}
    for keep in (False, True):
        with _keeping(keep):
            compiled = jax.jit(lambda *given: function(*given)).lower(*arguments).compile()
        runs[keep] = functools.partial(compiled, *arguments)
        assert np.all(runs[keep]().converged)
    seconds = in_turns(runs, 3)
    return seconds[False] / seconds[True]


def orders(quick: bool) -> list[dict]:
    """The gain on one small cone, which decides the order from which a basis is kept."""
    return [
        {
            "n": n,
            "max-cut": _gain(
                functools.partial(sj.solve, method=sj.AdaptiveSQP(newton=False)),
                cones.max_cut(n).problem,
            ),
        }
        for n in ((32,) if quick else (12, 20, 32, 64))
    ]


def batch(quick: bool) -> list[dict]:
    """The gain under `vmap`. An accelerator's members decompose together, if one of them must."""
    count, n, rows = 16 if quick else 256, 32, []
    keys = jax.random.split(jax.random.key(0), count)
    data = jax.vmap(lambda key: sj.random_instance(key, n))(keys)
    solve = jax.vmap(functools.partial(solve_three_blocks, sj.AdaptiveSQP(mu=0.01)))
    for together in (False, True):
        row = {"branches": "accelerator" if together else "CPU", "members": count, "n": n}
        with accelerator_branches(together):
            row["times as fast"] = _gain(solve, *data)
            for keep in (False, True):
                with _keeping(keep), counting() as tally:
                    jax.block_until_ready(jax.jit(solve)(*data))
                    jax.effects_barrier()
                row["decompositions a member" if keep else "with no basis kept"] = tally[0] / count
        rows.append(row)
    return rows
