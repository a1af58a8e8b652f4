"""What one invalid member costs a batch, on the branches of each kind of device."""

import functools

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.output import Target
from benchmarks.timing import clock
from sqp_jax._jax.devices import accelerator_branches


def member(Q, M, lower, upper, method=sj.AdaptiveSQP()) -> sj.Solution:
    return sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M, method=method)


def instances(count: int, n: int) -> tuple:
    keys = jax.random.split(jax.random.key(0), count)
    return jax.vmap(lambda key: sj.random_instance(key, n))(keys)


def _planted(centre: jax.Array, method: sj.Method) -> sj.Solution:
    """Two blocks on the orthant, which every method accepts."""
    A = np.random.default_rng(0).normal(size=(2, 20, 70)) / 8
    blocks = [sj.Block(lambda x, i=i: x + x**3 - centre[i], A[i]) for i in range(2)]
    return sj.solve(sj.Problem(blocks, np.ones(20)), method=method)


def invalid_member(quick: bool) -> list[dict]:
    """The time of a batch with one NaN member, over that of a clean one."""
    centres = np.random.default_rng(0).normal(size=(16, 2, 70))
    A, matrices = np.random.default_rng(1).normal(size=(40, 70)), instances(16, 16)
    works = {
        "solve_qp": (lambda c: sj.solve_qp(np.eye(70), c[0], A, -1, 1), [centres]),
        "nearest_matrix": (member, matrices),
        "nearest_correlation": (sj.nearest_correlation, matrices[:1]),
        "InexactSQP on (6.1)": (functools.partial(member, method=sj.InexactSQP()), matrices),
    }
    methods = [sj.AdaptiveSQP(), sj.InexactSQP(), sj.ExactSQP(), sj.ProximalADM()]
    methods += [sj.LogQuadraticADM(), sj.PartialSplitting(), sj.ParallelSplitting()]
    for method in methods[: 2 if quick else None]:
        works[type(method).__name__] = (functools.partial(_planted, method=method), [centres])
    rows = []
    for name, (function, (first, *rest)) in works.items():
        row, spoiled = {"work": name}, np.array(first)
        spoiled[3, 0, 0] = np.nan
        for path in ("CPU", "accelerator"):
            with accelerator_branches(path == "accelerator"):
                solve = jax.jit(jax.vmap(function))
                clean, mixed = (
                    clock(functools.partial(solve, np.asarray(a), *rest), 7, 1.5)
                    for a in (first, spoiled)
                )
            assert mixed.result.status[3] == sj.Status.INVALID_INPUT
            row[f"{path} branches"] = Target(mixed.seconds / clean.seconds, 1.5)
        rows.append(row)
    return rows
