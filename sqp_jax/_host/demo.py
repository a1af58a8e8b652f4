"""The main job on two examples, with the answers checked in NumPy."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sqp_jax._core.solution import Solution, Status
from sqp_jax._models.matrices.instances import random_instance
from sqp_jax._models.matrices.nearest import nearest_correlation, nearest_matrix

# Each check is a description, a value, and the most that the value may be.
Check = tuple[str, float, float]


def run_demo() -> tuple[str, dict[str, Any]]:
    """The report in words, and as data."""
    lines, examples = [], []
    for title, solve, verify in (_paper_example(), _published_example()):
        times = []
        for _ in range(2):
            start = time.perf_counter()
            solution = jax.block_until_ready(solve())
            times.append(time.perf_counter() - start)
        status, checks = Status(int(solution.status)).name, verify(solution)
        lines += [
            title,
            f"  {status} after {solution.iterations} iterations, in {times[1]:.3f} s "
            f"(first call, with compiling: {times[0]:.1f} s)",
        ]
        lines += [
            f"  {'ok    ' if value <= most else 'FAILED'} {what}: {value:.1e}"
            for what, value, most in checks
        ]
        passed = bool(solution.converged) and all(value <= most for _, value, most in checks)
        figures = {what: float(value) for what, value, _ in checks}
        examples.append(
            {
                "title": title,
                "status": status,
                "seconds": times[1],
                "checks": figures,
                "passed": passed,
            }
        )
    return "\n".join(lines), {"examples": examples, "passed": all(e["passed"] for e in examples)}


def _below_zero(matrix: np.ndarray) -> float:
    return float(max(-np.linalg.eigvalsh(matrix)[0], 0))


def _paper_example() -> tuple[str, Callable[[], Solution], Callable[[Solution], list[Check]]]:
    Q, M, lower, upper = map(np.asarray, random_instance(jax.random.key(0), 200))

    def verify(solution: Solution) -> list[Check]:
        X, (below, above) = np.asarray(solution.x), np.asarray(solution.multiplier)
        # Any semidefinite multipliers give a lower bound on the objective.
        Y = np.clip(Q + below - above, lower, upper)
        bound = np.sum((Y - Q) ** 2) / 2 - np.sum(below * Y) - np.sum(above * (M - Y))
        slack = 1e-6 * float(np.linalg.norm(X))
        return [
            ("entries outside their bounds by", np.maximum(lower - X, X - upper).max(), 0),
            (
                "eigenvalues of X and M - X below 0 by",
                max(_below_zero(X), _below_zero(M - X)),
                slack,
            ),
            (
                "eigenvalues of the multipliers below 0 by",
                max(_below_zero(below), _below_zero(above)),
                1e-10,
            ),
            ("relative duality gap", abs(2 * bound / np.sum((X - Q) ** 2) - 1), 2e-6),
        ]

    title = "Problem (6.1) at n = 200: the nearest X to Q with 0 <= X <= M, inside entrywise bounds"
    return title, lambda: nearest_matrix(Q, lower=lower, upper=upper, ceiling=M), verify


def _published_example() -> tuple[str, Callable[[], Solution], Callable[[Solution], list[Check]]]:
    C = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    published = [-0.8084124981, 0.1915875019, 0.1067750490, -0.6562326948]

    def verify(solution: Solution) -> list[Check]:
        X = np.asarray(solution.x)
        return [
            ("diagonal away from 1 by", np.abs(np.diag(X) - 1).max(), 0),
            ("eigenvalues below 0 by", _below_zero(X), 3e-6),
            (
                "entries away from the published answer by",
                np.abs(X[[0, 0, 0, 1], [1, 2, 3, 2]] - published).max(),
                3e-6,
            ),
        ]

    title = "The invalid 4 x 4 correlation matrix from the example for NAG's routine g02aa"
    return title, lambda: nearest_correlation(C), verify
