"""The Maros-Meszaros QPs beside OSQP."""

import functools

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
