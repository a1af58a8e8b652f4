"""The Maros-Meszaros QPs beside OSQP and PIQP, and batches of small QPs beside qpax."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.output import Target
from benchmarks.problems import DATA, QP, cart_pole, maros_meszaros
from benchmarks.timing import clock, in_turns

# The published optima have eight digits, so smaller errors cannot be told apart.
_FINEST = 1e-7


def _limits(problem: QP) -> list[np.ndarray]:
    return [np.where(np.abs(b) >= 1e20, np.copysign(np.inf, b), b) for b in problem[3:5]]


def _osqp(problem: QP, eps: float) -> np.ndarray:
    import osqp

    solver = osqp.OSQP()
    settings = {"eps_abs": eps, "eps_rel": eps, "max_iter": 50_000, "verbose": False}
    solver.setup(*problem[:3], *_limits(problem), **settings)
    return solver.solve(raise_error=False).x


def _piqp(problem: QP, eps: float) -> np.ndarray:
    import piqp

    solver, (lower, upper) = piqp.SparseSolver(), _limits(problem)
    solver.settings.eps_abs = solver.settings.eps_rel = eps
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = eps
    equal, ranged = lower == upper, (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    A, G = problem.A[equal], problem.A[ranged]
    solver.setup(problem.P, problem.q, A, lower[equal], G, lower[ranged], upper[ranged])
    solver.solve()
    return solver.result.x.copy()


def _peer_ms(peer: Callable[[QP, float], np.ndarray], problem: QP, error: float) -> float | str:
    """The time, set-up included, at the loosest tolerance that matches our error."""
    for eps in 10.0 ** -np.arange(3, 11):
        if max(problem.errors(peer(problem, eps))) <= max(error, _FINEST):
            return 1e3 * clock(functools.partial(peer, problem, eps), 3).seconds
    return "not reached"


def run(quick: bool) -> list[dict]:
    problems, rows = (
        (maros_meszaros(DATA) if DATA.is_dir() else {}) | {"cart-pole": cart_pole()},
        [],
    )
    for name, problem in list(problems.items())[: 3 if quick else None]:
        ours = clock(functools.partial(sj.solve_qp, *problem[:5]), 3)
        error = float(max(problem.errors(ours.result.x)))
        rows.append(
            {
                "problem": name,
                "n": len(problem.q),
                "status": sj.Status(int(ours.result.status)).name,
                "iterations": int(ours.result.iterations),
                "error": Target(error, 1e-6),
                "ours ms": 1e3 * ours.seconds,
                "OSQP ms": _peer_ms(_osqp, problem, error),
                "PIQP ms": _peer_ms(_piqp, problem, error),
            }
        )
    return rows


def batch(quick: bool) -> list[dict]:
    """Strictly convex QPs under `jit(vmap(...))`. qpax is an interior-point method in JAX."""
    import qpax

    rng, rows = np.random.default_rng(0), []
    for count, n in [(128, 10)] if quick else [(1024, 10), (256, 50)]:
        B, G = rng.normal(size=(count, n, n)), rng.normal(size=(count, 2 * n, n))
        P, q = B @ B.mT / n + 0.1 * np.eye(n), rng.normal(size=(count, n))
        data = jax.device_put((P, q, G, rng.uniform(0.1, 1, (count, 2 * n))))
        none = np.zeros((0, n))

        def ours(P, q, G, h):
            return sj.solve_qp(P, q, G, None, h).x

        def theirs(P, q, G, h, tol=1e-6, none=none):
            return qpax.solve_qp(P, q, none, none[:, 0], G, h, solver_tol=tol)[0]

        exact = np.asarray(jax.jit(jax.vmap(theirs))(*data, np.full(count, 1e-11)))
        solvers = {
            "ours": functools.partial(jax.jit(jax.vmap(ours)), *data),
            "qpax": functools.partial(jax.jit(jax.vmap(theirs)), *data),
        }
        errors = {name: float(np.abs(solve() - exact).max()) for name, solve in solvers.items()}
        for tol in 10.0 ** -np.arange(7, 12):
            solvers["tight"] = functools.partial(solvers["qpax"], np.full(count, tol))
            if np.abs(solvers["tight"]() - exact).max() <= errors["ours"]:
                break
        seconds = in_turns(solvers)
        row = {"n": n, "members": count, "our s": seconds["ours"], "our error": errors["ours"]}
        row |= {"qpax's s": seconds["qpax"], "qpax's error": errors["qpax"]}
        row["ours / qpax"] = Target(seconds["ours"] / seconds["qpax"], 1.3)
        rows.append(row | {"at equal accuracy": seconds["ours"] / seconds["tight"]})
    return rows
