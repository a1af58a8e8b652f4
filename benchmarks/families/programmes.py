"""Generated QPs, whose answer or whose lack of one is planted.

Each is made in tame units, in which every term is about 1, and is then rescaled.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import sqp_jax as sj
from benchmarks.families import widest_ratio

KINDS = (
    "strict", "linear", "degenerate", "no interior", "vanishing", "distant bounds", "controller",
    "mixed lengths", "mixed costs", "mixed variables", "infeasible", "unbounded",
)  # fmt: skip
SIZES = (4, 12, 40)


class Case(NamedTuple):
    """`tame` is the same problem as `arguments`, for x / `lengths` and y / `prices`."""

    arguments: tuple
    tame: tuple
    lengths: np.ndarray
    prices: np.ndarray
    status: sj.Status = sj.Status.CONVERGED


def _planted(rng, kind, n):
    """P, q, A, lower and upper. The last n of the 2n rows are bounds on x."""
    sparse = rng.random((n, n)) < rng.uniform(2 / n, 1)
    A = np.vstack([rng.normal(size=(n, n)) * sparse, np.eye(n)])
    rank = {"linear": 0, "strict": n}.get(
        kind, n if "mixed" in kind else rng.choice([0, n // 4, n])
    )
    B = rng.normal(size=(n, rank)) / np.sqrt(n)
    P = B @ B.T + (rank == n) * 0.2 * np.eye(n)
    x = rng.normal(size=n) * (rng.random(n) < (0.2 if kind == "vanishing" else 0.8))
    # Each row is at its lower limit, at its upper one, at both, or between them.
    state = rng.choice(
        4, 2 * n, p=[0.3, 0.3, 0.1, 0.3] if kind == "degenerate" else [0.15, 0.15, 0.1, 0.6]
    )
    y = np.array([-1, 1, rng.choice([-1, 1]), 0])[state] * rng.uniform(0.1, 2, 2 * n)
    if kind in ("degenerate", "vanishing"):
        y *= rng.random(2 * n) < 0.4
    if kind == "vanishing":
        P = np.diag(np.diag(P))
    if kind == "no interior":
        A[1], state[:2], y[:2] = A[0], (0, 1), (-1, 0)
        A[2], state[2:4] = 2 * A[3], 2
    far = 10 ** rng.uniform(3, 18, (2, 2 * n)) if kind == "distant bounds" else np.inf
    room = np.where(rng.random((2, 2 * n)) < 0.5, far, rng.uniform(0.1, 2, (2, 2 * n)))
    lower = A @ x - np.where(np.isin(state, (0, 2)), 0, room[0])
    upper = A @ x + np.where(np.isin(state, (1, 2)), 0, room[1])
    return P, -P @ x - A.T @ y, A, lower, upper


def _controller(rng, n):
    """Two states, one input and n // 3 steps of a system that may be unstable."""
    steps = n // 3
    dynamics = np.eye(2) + 0.2 * rng.normal(size=(2, 2))
    A, P = np.vstack([np.zeros((n, n)), np.eye(n)]), np.diag(10 ** rng.uniform(-1, 1, n))
    shift = np.kron(np.eye(steps, k=-1), dynamics) - np.eye(2 * steps)
    A[: 2 * steps, : 3 * steps] = np.hstack(
        [shift, np.kron(np.eye(steps), rng.normal(size=(2, 1)))]
    )
    lower, upper = np.zeros((2, 2 * n))
    lower[n:], upper[n:] = -np.inf, np.inf
    lower[n + 2 * steps :], upper[n + 2 * steps :] = -0.5, 0.5
    lower[0] = upper[0] = rng.normal()
    return P, np.zeros(n), A, lower, upper


def _spoilt(rng, kind, P, q, A, lower, upper):
    """Add a direction of endless descent, or rows that conflict, or both."""
    n = len(q)
    if kind == "unbounded" or rng.random() < 0.3:
        ray = rng.normal(size=n) * (rng.random(n) < 0.5)
        ray[0] = 1
        P = P * np.outer(ray == 0, ray == 0)
        A[: n // 2] -= np.outer(A[: n // 2] @ ray, ray) / (ray @ ray)
        A[np.abs(A) < 1e-12] = 0
        slopes, values = A @ ray, A @ rng.normal(size=n)
        lower = np.where(slopes < -1e-9, -np.inf, values - rng.choice([0, 1, np.inf], 2 * n))
        upper = np.where(slopes > 1e-9, np.inf, values + rng.choice([0, 1, np.inf], 2 * n))
        q = q - (q @ ray + rng.uniform(0.1, 1)) * ray / (ray @ ray)
    if kind == "infeasible":
        weights = np.isfinite(upper) * rng.uniform(0.5, 1, 2 * n) * (rng.random(2 * n) < 0.4)
        weights[0] = 0
        A[0], upper[0] = weights @ A, np.inf
        lower[0] = weights @ np.where(weights > 0, upper, 0) + 10 ** rng.uniform(-1, 1)
    return P, q, A, lower, upper


def generate(seed: int, kind: str, n: int) -> Case:
    """In the mixed kinds, the units of two parts differ by up to `widest_ratio()`."""
    rng = np.random.default_rng([seed, KINDS.index(kind), n])
    status = {"infeasible": sj.Status.INFEASIBLE, "unbounded": sj.Status.UNBOUNDED}.get(kind)
    if "mixed" in kind:
        one, other = (_planted(rng, kind, n // 2) for _ in range(2))
        pairs = zip(one, other, strict=True)
        tame = [scipy.linalg.block_diag(*p) if p[0].ndim == 2 else np.concatenate(p) for p in pairs]
        unit = np.repeat([1, widest_ratio() ** rng.choice([-1, -0.6, 0.6, 1])], n // 2)
        lengths = np.ones(n) if kind == "mixed costs" else unit
        energy = {"mixed lengths": unit**2, "mixed costs": unit}.get(kind, np.ones(n))
        rows, row_energy = np.repeat(lengths, 2), np.repeat(energy, 2)
    else:
        tame = _controller(rng, n) if kind == "controller" else _planted(rng, kind, n)
        tame = tame if status is None else _spoilt(rng, kind, *tame)
        decades = seed % 3
        lengths, rows = (10 ** rng.uniform(-decades, decades, count) for count in (n, 2 * n))
        energy = row_energy = 10 ** rng.uniform(-2 * decades, 2 * decades)
    P, q, A, lower, upper = tame
    forces = energy / lengths
    P = forces[:, None] * P / lengths
    arguments = ((P + P.T) / 2, forces * q, rows[:, None] * A / lengths, rows * lower, rows * upper)
    return Case(arguments, tuple(tame), lengths, row_energy / rows, status or sj.Status.CONVERGED)


def solve(case: Case, **options) -> sj.Solution:
    return sj.solve_qp(*case.arguments, **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The worst of the optimality conditions, in the tame units."""
    P, q, A, lower, upper = case.tame
    x, y = np.asarray(solution.x) / case.lengths, np.asarray(solution.multiplier) / case.prices
    rows = A @ x
    stationarity = np.abs(P @ x + q + A.T @ y).max() / max(1, np.abs(q).max(), np.abs(P @ x).max())
    miss = np.abs(np.clip(rows + y, lower, upper) - rows) / (
        1 + np.abs(A) @ np.minimum(np.abs(x), 100)
    )
    return float(max(stationarity, miss.max()))
