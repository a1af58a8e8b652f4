"""The nearest matrix beside its peers, each run until it is as accurate as we are."""

import dataclasses
import functools
import itertools
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import threadpoolctl

import sqp_jax as sj
from benchmarks import reference
from benchmarks.output import Target
from benchmarks.problems import (
    DATA,
    RANGES,
    factor_correlations,
    nearest,
    paper_instance,
    three_blocks,
)
from benchmarks.reference import Instance, relative_error
from benchmarks.timing import clock, eigh_seconds, in_eigh, race

# The accuracy that the default promises. SCS, which cannot be stopped at will, is held only to it.
PROMISED = 5e-6
_FINEST = 1e-9  # no peer is asked for a smaller error than this
BETAS = (2.0, 3.0, 4.0, 5.5)


@functools.cache
def best_threads(n: int) -> int:
    """How many BLAS threads make NumPy's projection fastest at this size."""
    A = paper_instance(n).Q
    most = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    def seconds(threads: int) -> float:
        with threadpoolctl.threadpool_limits(threads):
            return clock(lambda: reference.positive_part(A), 9).seconds

    return min({1, most}, key=seconds)


def numpy_race(
    method, instance: Instance, answer: np.ndarray, error: float, repeats: int = 3
) -> float:
    """The median time to reach `error`. The peer is told when it has, and pays for no test."""
    times = []
    with threadpoolctl.threadpool_limits(best_threads(len(answer))):
        while len(times) < repeats and sum(times) < 8:
            seconds, _, X = race(
                method(instance), lambda X: relative_error(X, answer) <= error, 600
            )
            times.append(seconds if relative_error(X, answer) <= error else np.inf)
    return float(np.median(times))


def scs(instance: Instance, answer: np.ndarray, error: float) -> float:
    """SCS's own time, without CVXPY's modelling, at the loosest tolerance that reaches `error`."""
    import cvxpy

    X = cvxpy.Variable(answer.shape, symmetric=True)
    rules = [X >> 0, X << instance.ceiling, instance.lower <= X, instance.upper >= X]
    for eps in (1e-6, 1e-7, 1e-8):
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(X - instance.Q)), rules)
        problem.solve("SCS", eps_abs=eps, eps_rel=eps, warm_start=False)
        if relative_error(X.value, answer) <= error:
            break
    return problem.solver_stats.solve_time + problem.solver_stats.setup_time


def peers(quick: bool) -> list[dict]:
    """(6.1) on the four ranges. Costs are in `eigh`.

    At n = 400 SCS takes minutes, and runs on the first range only.
    """
    n, rows = 100 if quick else 400, []
    for eigenvalues in RANGES:
        instance = paper_instance(n, eigenvalues)
        answer, unit = reference.exact(instance, 1e-10), eigh_seconds(n)
        error = relative_error(nearest(instance).x, answer)
        admms = {beta: functools.partial(reference.admm, beta=beta) for beta in BETAS}
        beta = min(BETAS, key=lambda b: numpy_race(admms[b], instance, answer, error, 1))
        rows.append(
            {
                "n": n,
                "range": str(eigenvalues),
                "error": error,
                "eigh ms": 1e3 * unit,
                "ours": in_eigh(functools.partial(nearest, instance), n),
                "ADMM at its best beta": numpy_race(admms[beta], instance, answer, error) / unit,
                "Dykstra": numpy_race(reference.dykstra, instance, answer, error) / unit,
                "CVXPY with SCS": scs(instance, answer, max(error, PROMISED)) / unit
                if quick or not rows
                else "not run",
            }
        )
    return rows


def default(quick: bool) -> list[dict]:
    """(6.1) by the default method, in each precision and as three blocks. Costs are in `eigh`.

    The error is against our own answer at `tol=1e-11`.
    """
    n, routes = 100 if quick else 400, {}
    for eigenvalues in RANGES:
        instance = paper_instance(n, eigenvalues)
        answer = nearest(instance, tol=1e-11).x
        single = dataclasses.replace(instance, Q=instance.Q.astype(np.float32))
        solves = {
            "float64": functools.partial(nearest, instance),
            "float32": functools.partial(nearest, single),
            "three blocks": functools.partial(sj.solve, three_blocks(instance)[0]),
        }
        for name, solve in solves.items():
            row = routes.setdefault(name, {"route": name, "largest error": 0.0})
            error = relative_error(jax.tree.leaves(solve().x)[-1], answer)
            row["largest error"], cost = max(row["largest error"], error), in_eigh(solve, n, 5)
            row[str(eigenvalues)] = Target(cost, 35)
    return list(routes.values())


def duality_gap(instance: Instance, solution: sj.Solution) -> float:
    """A check that needs no second solver: the gap, or the cones' violation if that is larger."""
    X, multipliers = np.asarray(solution.x), np.asarray(solution.multiplier)
    signs, bounds = (1, -1), (0.0, instance.ceiling)
    cones = list(zip(signs, bounds, multipliers, strict=False))
    Y = np.clip(instance.Q + sum(s * L for s, _, L in cones), instance.lower, instance.upper)
    bound = np.sum((Y - instance.Q) ** 2) / 2 - sum(s * np.sum(L * (Y - B)) for s, B, L in cones)
    lowest = min(
        np.linalg.eigvalsh(A)[0] / np.linalg.norm(X) for s, B, L in cones for A in (s * (X - B), L)
    )
    return max(abs(2 * bound / np.sum((X - instance.Q) ** 2) - 1), -lowest)


_FRESH = """
import sys, time
import jax
jax.config.update("jax_enable_x64", True)
from benchmarks.problems import nearest, paper_instance
from benchmarks.nearness import Instance, duality_gap
from benchmarks.timing import clock, eigh_seconds, peak_bytes
instance = paper_instance(int(sys.argv[1]))
if len(instance.Q) <= 2000:
    ours = clock(lambda: nearest(instance), 5, 10)
else:  # once, and with all arguments traced, which takes the most memory
    arrays = instance.Q, instance.lower, instance.upper, instance.ceiling
    solve = jax.jit(lambda *a: nearest(Instance(*a[:3], ceiling=a[3]))).lower(*arrays).compile()
    ours = clock(lambda: solve(*arrays), 1, compiled=True)
peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", peak_bytes())
unit, gap = eigh_seconds(len(instance.Q)), duality_gap(instance, ours.result)
print(ours.seconds, ours.first, ours.result.iterations, unit, peak, gap)
"""


def scaling(quick: bool) -> list[dict]:
    """(6.1) on the hardest range, each size in a new process."""
    rows = []
    for n in (100, 200) if quick else (100, 400, 800, 1600, 5000):
        out = subprocess.run(
            [sys.executable, "-c", _FRESH, str(n)], capture_output=True, check=True
        )
        seconds, first, iterations, unit, peak, gap = map(float, out.stdout.split())
        rows.append(
            {
                "n": n,
                "seconds": seconds,
                "eigh": Target(seconds / unit, 55) if n == 1600 else seconds / unit,
                "iterations": int(iterations),
                "compile s": first if n <= 800 else "lost in the noise",
                "peak GB": Target(peak / 1e9, 12) if n == 5000 else peak / 1e9,
                "gap": gap,
            }
        )
    return rows


def correlation(quick: bool) -> list[dict]:
    """Nearest correlation, in `eigh`, beside Newton's method in NumPy."""
    matrices, bank = (
        {"five factors": factor_correlations(200 if quick else 1000)},
        DATA / "correlation" / "bccd16.npz",
    )
    if bank.exists() and not quick:
        matrices["bccd16"] = np.load(bank)["A"]
    rows = []
    for name, C in matrices.items():
        instance, unit = reference.correlation_instance(C), eigh_seconds(len(C))
        ours = clock(functools.partial(sj.nearest_correlation, C), 5, 15)
        row = {
            "matrix": name,
            "n": len(C),
            "seconds": ours.seconds,
            "ours": ours.seconds / unit,
            "gap": duality_gap(instance, ours.result),
        }
        answer = sj.nearest_correlation(C, tol=1e-11).x
        error = max(relative_error(ours.result.x, answer), _FINEST)
        theirs = numpy_race(reference.qi_sun, instance, answer, error)
        rows.append(row | {"Qi-Sun in NumPy": theirs / unit})
    return rows


def _member(Q: jax.Array, M: jax.Array, lower: jax.Array, upper: jax.Array) -> sj.Solution:
    return sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M)


def batch(quick: bool) -> list[dict]:
    """(6.1), beside a NumPy Dykstra loop that is timed on a few members."""
    sizes = [(128, 32)] if quick else [(1024, 32), (64, 100)]
    return [row for count, n in sizes for row in _batch(count, n)]


def _batch(count: int, n: int) -> list[dict]:
    keys = jax.random.split(jax.random.key(0), count)
    data = jax.vmap(lambda key: sj.random_instance(key, n))(keys)
    routes = {
        "jit(vmap(...))": jax.jit(jax.vmap(_member)),
        "solve_batch": functools.partial(sj.solve_batch, _member),
    }
    timings = {name: clock(functools.partial(route, *data), 3) for name, route in routes.items()}
    loop = []
    members = zip(*map(np.asarray, (timings["solve_batch"].result.x, *data)), strict=True)
    for X, Q, M, lower, upper in itertools.islice(members, 1024 // n):
        instance = Instance(Q, lower, upper, ceiling=M)
        answer = reference.exact(instance)
        loop.append(numpy_race(reference.dykstra, instance, answer, relative_error(X, answer), 1))
    return [
        {
            "route": name,
            "n": n,
            "members": count,
            "converged": int(np.sum(t.result.converged)),
            "solves a second": count / t.seconds,
            "times Dykstra": Target(gain, 65, at_least=True)
            if (gain := np.mean(loop) * count / t.seconds) and (name, n) == ("solve_batch", 32)
            else gain,
        }
        for name, t in timings.items()
    ]


def repair(quick: bool) -> list[dict]:
    """`repair_correlation` beside statsmodels' `corr_nearest`."""
    from statsmodels.stats.correlation_tools import corr_nearest

    C = factor_correlations(100)
    answer = reference.exact(reference.correlation_instance(C), 1e-11, beta=1)
    ours = clock(lambda: sj.repair_correlation(C), 15)
    error = relative_error(ours.result.matrix, answer)
    rows = []
    # Its default runs 100 n iterations, or stops early by chance. Then it is given just enough.
    steps = race(
        reference.dykstra(reference.correlation_instance(C)),
        lambda X: relative_error(X, answer) <= error,
        60,
    )[1]
    for label, factor in (("its defaults", 100), ("stopped at our accuracy", steps / 100))[quick:]:
        with warnings.catch_warnings(), threadpoolctl.threadpool_limits(best_threads(100)):
            warnings.simplefilter("ignore")
            start = time.perf_counter()
            X = corr_nearest(C, n_fact=factor)
            seconds = time.perf_counter() - start
        rows.append(
            {
                "corr_nearest with": label,
                "its s": seconds,
                "its error": relative_error(X, answer),
                "our s": ours.seconds,
                "our error": error,
                "ratio": seconds / ours.seconds,
            }
        )
    return rows


def gradient(quick: bool) -> list[dict]:
    """`value_and_grad` in Q at n = 200. Its memory does not grow with the iterations."""
    instance, rows = paper_instance(100 if quick else 200), []
    probe = np.random.default_rng(0).normal(size=instance.Q.shape)
    for tol, limit in ((1e-6, 200), (1e-10, 20_000)):

        def loss(Q: jax.Array, tol: float = tol, limit: int = limit) -> jax.Array:
            solution = nearest(
                Instance(Q, instance.lower, instance.upper, ceiling=instance.ceiling),
                tol=tol,
                max_iterations=limit,
            )
            return (probe * solution.x).sum(), solution.iterations

        both = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(instance.Q).compile()
        forward, backward = (
            clock(functools.partial(f, instance.Q), 9) for f in (jax.jit(loss), both)
        )
        rows.append(
            {
                "n": len(probe),
                "tol": tol,
                "iterations": int(forward.result[1]),
                "forward s": forward.seconds,
                "value_and_grad s": backward.seconds,
                "in eigh": in_eigh(functools.partial(both, instance.Q), len(probe)),
                "over forward": backward.seconds / forward.seconds,
                "working MB": both.memory_analysis().temp_size_in_bytes / 1e6,
            }
        )
    return rows
