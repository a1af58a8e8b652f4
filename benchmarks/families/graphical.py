"""The graphical lasso and its latent form, with a planted precision matrix.

    minimise <S, X> - log det X + sum(alpha |Z|) + gamma trace(L)  with  X = Z - L,  L semidefinite

Each variable has its own random unit. S is made to satisfy the optimality conditions.
"""

from typing import NamedTuple

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.families import random_units

KINDS = ("lasso", "small penalty", "ill conditioned", "latent", "negative variance")
SIZES = (5, 20, 40)
# The standard deviations spread over this many decades either way.
_DECADES = 3


class Case(NamedTuple):
    S: np.ndarray
    alpha: np.ndarray
    # The trace's weight on each variable, or None for no latent part.
    gamma: np.ndarray | None
    X: np.ndarray
    status: sj.Status


def _mirrored(A: np.ndarray) -> np.ndarray:
    return np.triu(A, 1) + np.triu(A, 1).T


def generate(seed: int, kind: str, n: int) -> Case:
    rng, eye = np.random.default_rng([seed, KINDS.index(kind)]), np.eye(n)
    Z = _mirrored(rng.normal(size=(n, n)) * (rng.random((n, n)) < 3 / n))
    alpha = (1e-4 if kind == "small penalty" else 0.1) * (1 - eye * (kind == "latent" or seed % 2))
    price = alpha * (np.where(Z == 0, _mirrored(rng.uniform(-1, 1, (n, n))), np.sign(Z)) + eye)
    L, gamma = 0 * eye, None
    if kind == "latent":  # L lies where gamma I + price is singular
        values, vectors = np.linalg.eigh(price)
        L, gamma = np.outer(vectors[:, 0], vectors[:, 0]), -values[0]
    Z += ((1e-3 if kind == "ill conditioned" else 0.5) - np.linalg.eigvalsh(Z - L)[0]) * eye
    S, status = np.linalg.inv(Z - L) - price, sj.Status.CONVERGED
    if kind == "negative variance":
        S[0, 0], status = -alpha[0, 0] - 10 ** rng.uniform(-2, 0), sj.Status.UNBOUNDED
    d = random_units(rng, n, _DECADES)
    units = np.outer(d, d)
    return Case(
        units * (S + S.T) / 2, units * alpha, gamma and gamma * d**2, (Z - L) / units, status
    )


def _constant(value: jax.Array, _: jax.Array) -> jax.Array:
    return value


def problem(S, alpha, gamma=None) -> sj.Problem:
    """`gamma` is a number, or one for each variable."""
    cost, shape = jax.tree_util.Partial(_constant, S), S.shape
    blocks = [
        sj.Block(cost, lambda X: X, shape=shape, term=sj.NegativeLogDet()),
        sj.Block(None, lambda Z: -Z, shape=shape, term=sj.L1Norm(alpha)),
    ]
    if gamma is not None:
        trace = jax.tree_util.Partial(_constant, gamma * np.eye(len(S), dtype=S.dtype))
        blocks.append(sj.Block(trace, lambda L: L, sj.PSDCone(), shape))
    return sj.Problem(blocks)


def solve(case: Case, **options) -> sj.Solution:
    return sj.solve(problem(*case[:3]), **{"max_iterations": 20_000, **options})


def error(case: Case, solution: sj.Solution) -> float:
    """The largest error of an entry of X, relative to its two diagonal entries."""
    d = np.sqrt(np.diag(case.X))
    return float(np.max(abs(np.asarray(solution.x[0]) - case.X) / np.outer(d, d)))
