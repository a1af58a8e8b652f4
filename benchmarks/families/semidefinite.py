"""Problems on semidefinite cones that are large enough to keep their eigenbases, in random units.

Each is to find X in the cone with A(X) = b, for the operator f(X) = slope X + C. A solution is
planted, or else a proof that there is none.
"""

from typing import NamedTuple

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.families import random_units

KINDS = (
    "linear",
    "quadratic",
    "rank one",
    "half rank",
    "degenerate",
    "graded",
    "stack",
    "infeasible",
    "unbounded",
)
# The number of rows, and the order.
SIZES = ((20, 32), (120, 45))
# The units of X, of the cost and of each row spread over this many decades either way.
_DECADES = 4


class Case(NamedTuple):
    slope: float
    C: np.ndarray
    # One symmetric matrix, or stack of them, for each row.
    A: np.ndarray
    b: np.ndarray
    status: sj.Status


def _symmetric(A: np.ndarray) -> np.ndarray:
    return (A + np.swapaxes(A, -1, -2)) / 2


def _complementary(rng: np.random.Generator, kind: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Semidefinite X and S with X S = 0. In the degenerate kind, X + S is singular too."""
    rank = {"rank one": 1, "half rank": n // 2}.get(kind, rng.integers(2, n // 2))
    sizes = 10 ** rng.uniform(-3, 0, n) if kind == "graded" else rng.choice([0.5, 1, 2], n)
    V, index = np.linalg.qr(rng.normal(size=(n, n)))[0], np.arange(n)
    parts = index < rank, index >= rank + (n // 4 if kind == "degenerate" else 0)
    return tuple(_symmetric(V * (sizes * part) @ V.T) for part in parts)


def generate(seed: int, kind: str, size: tuple[int, int]) -> Case:
    (m, n), rng = size, np.random.default_rng([seed, KINDS.index(kind)])
    pairs = np.array([_complementary(rng, kind, n) for _ in range(3)])
    X, S = np.swapaxes(pairs, 0, 1) if kind == "stack" else pairs[0]
    A, y = _symmetric(rng.normal(size=(m, *X.shape))), rng.normal(size=m) / np.sqrt(m * n)
    slope, status = float(kind not in ("linear", "rank one", "unbounded")), sj.Status.CONVERGED
    A[0] = np.eye(n)
    if kind == "unbounded":  # X is a ray
        A -= np.multiply.outer(np.tensordot(A, X, 2), X) / np.vdot(X, X)
        return _in_units(rng, 0, S - X, A, np.trace(A, axis1=1, axis2=2), sj.Status.UNBOUNDED)
    b, C = np.tensordot(A, X, X.ndim), S + np.tensordot(y, A, 1) - slope * X
    if kind == "infeasible":  # the rows add up to a semidefinite matrix, but b to less than 0
        A[-1], b[-1], status = S + X - A[:-1].sum(axis=0), -1 - b[:-1].sum(), sj.Status.INFEASIBLE
    return _in_units(rng, slope, C, A, b, status)


def _in_units(rng: np.random.Generator, slope, C, A, b, status: sj.Status) -> Case:
    (length, cost), rows = random_units(rng, 2, _DECADES), random_units(rng, len(b), _DECADES)
    A = rows.reshape(-1, *(1,) * C.ndim) * A
    return Case(slope * cost / length, cost * C, A, length * rows * b, status)


def _affine(slope: jax.Array, C: jax.Array, X: jax.Array) -> jax.Array:
    return slope * X + C


def problem(case: Case, dtype=None) -> sj.Problem:
    slope, C, A, b = (np.asarray(part, dtype) for part in case[:4])
    operator = jax.tree_util.Partial(_affine, slope, C)
    return sj.Problem(sj.Block(operator, A.reshape(len(A), -1), sj.PSDCone(), C.shape), b)


def solve(case: Case, **options) -> sj.Solution:
    return sj.solve(problem(case), **{"max_iterations": 20_000, **options})


def error(case: Case, solution: sj.Solution) -> float:
    """The largest relative error in the rows, in both cones, and in complementarity."""
    X, y, norm = np.asarray(solution.x[0], float), np.asarray(solution.multiplier), np.linalg.norm
    terms = case.slope * X, case.C, -np.tensordot(y, case.A, 1)
    S, size, A = sum(terms), sum(map(norm, terms)), case.A.reshape(len(y), -1)
    rows = norm((A @ X.ravel() - case.b) / norm(A, axis=1), np.inf) / norm(X)
    outside = -np.linalg.eigvalsh(X).min() / norm(X), -np.linalg.eigvalsh(S).min() / size
    return float(max(rows, *outside, abs(np.vdot(X, S)) / (norm(X) * size)))
