"""Generated QPs whose iterates go far beyond their data, in random units.

P is singular, and the objective falls along a direction in its null space. A distant bound stops
that fall, or nothing does. Or else two rows conflict, while the objective draws x far away.
"""

from typing import NamedTuple

import numpy as np

import sqp_jax as sj
from benchmarks.families import random_units, widest_ratio

KINDS = ("distant optimum", "ray", "distant conflict")
SIZES = (4, 12, 30)


class Case(NamedTuple):
    """`tame` is the same problem as `arguments`, for x / `lengths`. Its P is B B'."""

    arguments: tuple
    tame: tuple
    lengths: np.ndarray
    optimum: float
    status: sj.Status


def _along_a_ray(rng, n, distance):
    """B, q, A, upper and a solution that lies `distance` along the ray. All are whole numbers."""
    ray = rng.integers(-2, 3, n).astype(float)
    ray[0] = 1
    B, A = rng.integers(-3, 4, (n, rng.integers(1, n))), rng.integers(-3, 4, (n, n))
    B[0] -= (ray @ B).astype(int)
    # The first rows stay level along the ray, and the others fall. The last is the distant bound.
    level = np.arange(n) < n // 2
    A[level, 0] -= (A[level] @ ray).astype(int)
    A[A @ ray > 0] *= -1
    A[-1] = np.eye(n)[0]
    x, y = rng.integers(-2, 3, n), rng.integers(0, 3, n) * level
    y[-1] = rng.integers(1, 4)
    upper = (A @ x + rng.integers(0, 4, n) * (y == 0)).astype(float)
    upper[-1] += distance
    return B, -B @ (B.T @ x) - A.T @ y, A, upper, x + distance * ray


def _in_conflict(rng, n, distance):
    """The last row is minus the sum of some others, and its bound is 1 to 3 too low."""
    A, upper = rng.integers(-3, 4, (n // 2 + 1, n)), rng.integers(0, 3, n // 2 + 1).astype(float)
    centre = rng.uniform(0.5, 2, n) * distance
    centre[0], A[:, 0] = distance, 0
    centre[1:] = np.round(centre[1:] / distance) * distance
    A[:, 0] = -(A @ centre) / distance
    chosen = np.r_[True, rng.random(n // 2 - 1) < 0.5, False]
    A[-1], upper[-1] = -chosen.astype(int) @ A, -upper[chosen].sum() - rng.integers(1, 4)
    return np.eye(n), -centre, A, upper, centre


def generate(seed: int, kind: str, n: int) -> Case:
    """One seed in three keeps the tame units."""
    rng = np.random.default_rng([seed, KINDS.index(kind), n])
    spread = np.log10(widest_ratio()) / 2 if seed % 3 else 0
    if kind == "distant conflict":
        B, q, A, upper, x = _in_conflict(
            rng, n, 10 ** np.round(rng.uniform(1, 3 * spread - 5 if spread else 4))
        )
        status = sj.Status.INFEASIBLE
    else:
        B, q, A, upper, x = _along_a_ray(rng, n, 10 ** np.round(rng.uniform(1, spread or 3)))
        status = sj.Status.CONVERGED
    if kind == "ray":
        upper[-1], status = np.inf, sj.Status.UNBOUNDED
    lengths, rows, cost = (random_units(rng, count, spread) for count in (n, len(A), ()))
    P = cost * (B @ B.T) / np.outer(lengths, lengths)
    arguments = P, cost * q / lengths, rows[:, None] * A / lengths, None, rows * upper
    return Case(arguments, (B, q, A, upper), lengths, np.sum((B.T @ x) ** 2) / 2 + q @ x, status)


def solve(case: Case, **options) -> sj.Solution:
    return sj.solve_qp(*case.arguments, **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The objective's relative error, or the worst violation of a row, in the tame units."""
    (B, q, A, upper), x = case.tame, np.asarray(solution.x, float) / case.lengths
    value = np.sum((B.T @ x) ** 2) / 2 + q @ x
    violation = (A @ x - upper) / (1 + np.abs(A) @ np.abs(x))
    size = 1 + abs(case.optimum) + 1e-2 * np.abs(q) @ np.abs(x)
    return max(abs(value - case.optimum) / size, violation.max())
