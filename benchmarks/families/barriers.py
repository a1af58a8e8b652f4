"""Generated problems whose operator is infinite on the boundary, around a planted solution.

The rows link entries of very different sizes, and each entry must be right relative to itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sqp_jax as sj
from benchmarks.families import random_units, widest_ratio

# Each kind's barrier, as a function of x over a scale of its own.
_CURVES = {
    "entropy": jnp.log,
    "pole": lambda t: -1 / t,
    "two sides": lambda t: jnp.log(t) - jnp.log1p(-t / 4),
}
KINDS = (*_CURVES, "transport")
SIZES = (4, 16, 64)


class Case(NamedTuple):
    """The operator is `weights` * curve(x / `scales`) + `costs`. `x` is the only solution."""

    kind: str
    weights: np.ndarray
    scales: np.ndarray
    costs: np.ndarray
    A: np.ndarray
    x: np.ndarray


def _operator(curve):
    return lambda weights, scales, costs, x: weights * curve(x / scales) + costs


_OPERATORS = {kind: _operator(_CURVES.get(kind, jnp.log)) for kind in KINDS}


def _transport(rng, n):
    """A plan between two sets of points, whose entries fall as exp(-distance^2 / epsilon)."""
    side = round(n**0.5)
    points, epsilon = rng.random((2, side, 2)), rng.choice([0.1, 0.03])
    costs = np.sum((points[0, :, None] - points[1]) ** 2, -1)
    plan, masses = np.exp(-costs / epsilon), rng.dirichlet(np.full(side, 5), 2)
    for _ in range(20):  # any such scaling is the solution for its own sums
        plan *= (masses[0] / plan.sum(1))[:, None]
        plan *= masses[1] / plan.sum(0)
    A = np.vstack([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])
    return np.full(n, epsilon), np.ones(n), costs.ravel(), A, plan.ravel()


def generate(seed: int, kind: str, n: int) -> Case:
    """x spans up to six decades, and the weights four. Odd seeds have random units as well."""
    rng, spread = np.random.default_rng([seed, KINDS.index(kind), n]), np.log10(widest_ratio())
    if kind == "transport":
        weights, scales, costs, A, x = _transport(rng, n)
    else:
        m = min(n // 4 + 1, 20)
        A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6)
        scales = 10 ** rng.uniform(-0.3 * spread, 0.3 * spread, n)
        weights = 10 ** rng.uniform(-0.2 * spread, 0.2 * spread, n)
        x = scales * rng.uniform(0.3, 3, n)
        costs = A.T @ rng.normal(size=m) - weights * np.asarray(_CURVES[kind](x / scales), float)
    lengths, rows, cost = (random_units(rng, k, seed % 2 * spread / 4) for k in (n, len(A), ()))
    forces, A = cost / lengths, rows[:, None] * A / lengths
    return Case(kind, forces * weights, lengths * scales, forces * costs, A, lengths * x)


def solve(case: Case, **options) -> sj.Solution:
    operator = jax.tree_util.Partial(_OPERATORS[case.kind], *case[1:4])
    domain = sj.Box(0, 4 * case.scales) if case.kind == "two sides" else sj.NonNegative()
    return sj.solve(sj.Problem(sj.Block(operator, case.A, domain), case.A @ case.x), **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The worst equation beside its own terms, with no allowance for a small entry."""
    x, y = np.asarray(solution.x[0], float), np.asarray(solution.multiplier, float)
    t, A = x / case.scales, case.A
    curve = np.asarray(_CURVES.get(case.kind, jnp.log)(t), float)
    sizes = case.weights * (1 + np.abs(curve)) + np.abs(case.costs) + np.abs(y) @ np.abs(A)
    forces = (case.weights * curve + case.costs - y @ A) / sizes
    rows = A @ (x - case.x) / (np.abs(A) @ case.x + np.finfo(float).tiny)
    return float(np.nan_to_num(np.abs(np.r_[forces, rows]), nan=np.inf).max())
