"""The Maros-Meszaros QPs beside OSQP, and batches of small QPs beside qpax."""

import functools

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.problems import DATA, QP, maros_meszaros
from benchmarks.timing import clock

# The published optima have eight digits, so smaller errors cannot be told apart.
_FINEST = 1e-7


def _osqp(problem: QP, eps: float) -> np.ndarray:
    import osqp

    solver = osqp.OSQP()
    bounds = (np.where(np.abs(b) >= 1e20, np.copysign(np.inf, b), b) for b in problem[3:5])
    solver.setup(
        problem.P,
        problem.q,
        problem.A,
        *bounds,
        eps_abs=eps,
        eps_rel=eps,
        max_iter=10**6,
        verbose=False,
    )
    return solver.solve(raise_error=False).x


def run(quick: bool) -> list[dict]:
    """OSQP is timed, set-up included, at the loosest tolerance that matches our error."""
    rows = []
    for name, problem in (
        list(maros_meszaros(DATA).items())[: 3 if quick else None] if DATA.is_dir() else []
    ):
        ours = clock(functools.partial(sj.solve_qp, *problem[:5]))
        error = max(problem.errors(ours.result.x))
        for eps in 10.0 ** -np.arange(3, 11):
            theirs = clock(functools.partial(_osqp, problem, eps), 3)
            if max(problem.errors(theirs.result)) <= max(error, _FINEST):
                break
        rows.append(
            {
                "problem": name,
                "status": sj.Status(int(ours.result.status)).name,
                "iterations": int(ours.result.iterations),
                "error": error,
                "ours ms": 1e3 * ours.seconds,
                "OSQP ms": 1e3 * theirs.seconds,
                "ours / OSQP": ours.seconds / theirs.seconds,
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
        data, none = (P, q, G, rng.uniform(0.1, 1, (count, 2 * n))), np.zeros((0, n))

        def ours(P, q, G, h, tol=1e-6):
            return sj.solve_qp(P, q, G, None, h, tol=tol).x

        def theirs(P, q, G, h, tol=1e-6, none=none):
            return qpax.solve_qp(P, q, none, none[:, 0], G, h, solver_tol=tol)[0]

        answer, row = (
            jax.vmap(functools.partial(ours, tol=1e-11))(*data),
            {"n": n, "members": count},
        )
        for name, solve in (("our", ours), ("qpax's", theirs)):
            timing = clock(functools.partial(jax.jit(jax.vmap(solve)), *data), 3)
            row[f"{name} s"] = timing.seconds
            row[f"{name} error"] = float(np.abs(timing.result - answer).max())
        rows.append(row | {"ours / qpax": row["our s"] / row["qpax's s"]})
    return rows
