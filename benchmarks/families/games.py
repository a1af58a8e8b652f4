"""Generated games with shared constraints, around a planted equilibrium, in random units.

Two players have quadratic costs, whose joint gradient M x + q is monotone but not symmetric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sqp_jax as sj
from benchmarks.families import random_units, widest_ratio

KINDS = ("linear caps", "convex caps")
SIZES = (4, 12)


class Case(NamedTuple):
    """The caps apply to W x, or to a square and an exponential of x. `x` is in tame units."""

    kind: str
    M: np.ndarray
    q: np.ndarray
    W: np.ndarray
    limit: np.ndarray
    lengths: np.ndarray
    rows: np.ndarray
    money: np.ndarray
    x: np.ndarray


def generate(seed: int, kind: str, n: int) -> Case:
    """Each cap binds or not, at random. One seed in three keeps the tame units."""
    rng = np.random.default_rng([seed, KINDS.index(kind), n])
    B, S = rng.normal(size=(2, n, n)) / np.sqrt(n)
    M = B @ B.T + 0.2 * np.eye(n) + (S - S.T) * (1 - np.kron(np.eye(2), np.ones((n // 2,) * 2)))
    x, W = rng.uniform(0.2, 2, n) * (rng.random(n) < 0.7), rng.uniform(0.1, 1, (2, n))
    x[0], prices = 1, rng.uniform(0.2, 2, 2) * (rng.random(2) < 0.7)
    values, slopes = (W @ x, W) if kind == "linear caps" else _convex(W, x)
    q = (x == 0) * rng.uniform(0.1, 2, n) - M @ x - prices @ slopes
    decades = np.log10(widest_ratio()) / 2 if seed % 3 else 0
    units = (random_units(rng, count, decades) for count in (n, 2, ()))
    return Case(kind, M, q, W, values + (prices == 0) * rng.uniform(0.5, 5, 2), *units, x)


def _convex(W, x):
    return np.array([W[0] @ x**2, W[1] @ np.exp(x)]), W * [2 * x, np.exp(x)]


def _cost(own, M, q, lengths, money, x):
    x = x / lengths
    return money * ((own * x) @ (M @ (x - own * x / 2) + q))


def _shared(W, lengths, rows, x):
    return rows * jnp.stack([W[0] @ (x / lengths) ** 2, W[1] @ jnp.exp(x / lengths)])


def solve(case: Case, **options) -> sj.Solution:
    n, Partial = len(case.x), jax.tree_util.Partial
    owners = np.repeat(np.eye(2), n // 2, axis=1)
    costs = [Partial(_cost, own, case.M, case.q, case.lengths, case.money) for own in owners]
    shared = case.rows[:, None] * case.W / case.lengths
    if case.kind == "convex caps":
        shared = Partial(_shared, case.W, case.lengths, case.rows)
    limit = case.rows * case.limit
    return sj.solve_game(costs, [n // 2] * 2, shared=shared, limit=limit, **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The distance from the planted equilibrium, in tame units."""
    return float(np.abs(np.asarray(solution.x) / case.lengths - case.x).max())
