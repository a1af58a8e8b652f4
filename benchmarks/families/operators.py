"""Generated variational inequalities with nonlinear operators, around a planted solution.

The operator is M x + g(x) + q, where M is monotone but not symmetric, and g is increasing and acts
on each entry. One block lies in a box, and the other on two simplices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sqp_jax as sj
from benchmarks.families import widest_ratio

# Each kind's g. All are finite inside the sets, but some are not on their boundaries.
_CURVES = {
    "affine": lambda x: 0 * x,
    "cubic": lambda x: 10 * x**3,
    "exponential": lambda x: jnp.exp(4 * x) / 50,
    "logarithm": jnp.log,
    "pole": lambda x: -0.1 / x,
    "root": jnp.sqrt,
    "saturating": lambda x: jnp.arctan(20 * (x - 0.5)),
    "kinked": lambda x: 5 * jnp.maximum(x - 0.5, 0) + 20 * jnp.maximum(x - 1, 0),
}
KINDS = (*_CURVES, "mixed units")
SIZES = (4, 12, 40)


class Case(NamedTuple):
    """Each block's data is M, q and its units. `x` is the only solution, in tame units."""

    kind: str
    data: tuple
    couplings: tuple
    rhs: np.ndarray
    upper: np.ndarray
    x: tuple


def _operator(curve):
    def operator(M, q, lengths, forces, x):
        x = x / lengths
        return forces * ((M @ x.ravel()).reshape(x.shape) + curve(x) + q)

    return operator


_OPERATORS = {kind: _operator(_CURVES.get(kind, _CURVES["cubic"])) for kind in KINDS}


def generate(seed: int, kind: str, n: int) -> Case:
    """With mixed units, the blocks share no row, and differ by up to `widest_ratio()`."""
    rng, m = np.random.default_rng([seed, KINDS.index(kind), n]), n // 2
    zeros = 0 if kind in ("logarithm", "pole") else 0.3
    x = rng.choice([0.5, 1, *rng.uniform(0.05, 2, 8)], (2, n)) * (rng.random((2, n)) >= zeros)
    x[1, [0, -1]] = 1
    shares = x[1].reshape(2, -1) / x[1].reshape(2, -1).sum(axis=1, keepdims=True)
    upper = np.choose(rng.choice(3, n, p=[0.1, 0.3, 0.6]), [x[0] + (x[0] == 0), x[0] + 1, np.inf])
    A, multiplier = rng.normal(size=(2, m, n)) * (rng.random((2, m, n)) < 0.6), rng.normal(size=m)
    size = 10 ** rng.uniform(-1, 1, 2) ** (seed % 2)
    lengths, energies, rows = np.full(2, size[0]), np.full(2, size[1]), np.ones(m)
    if kind == "mixed units":
        A[0, m // 2 :], A[1, : m // 2] = 0, 0
        unit = widest_ratio() ** rng.choice([-1, -0.6, 0.6, 1])
        lengths, energies = np.array([[1, unit], [1, unit**2]] if seed % 2 else [[1, 1], [1, unit]])
        rows[m // 2 :] = lengths[1]

    data = []
    for i, point in enumerate((x[0], shares)):
        B, S = rng.normal(size=(2, n, n)) / np.sqrt(n)
        M = rng.choice([0, 1]) * B @ B.T + 0.1 * np.eye(n) + rng.choice([0, 1, 5]) * (S - S.T)
        held = (point.ravel() == 0) - (i == 0) * 1.0 * (point.ravel() == upper)
        wanted = A[i].T @ multiplier + held * rng.uniform(0.1, 2, n) * (rng.random(n) < 0.9)
        q = wanted.reshape(point.shape) - np.asarray(_OPERATORS[kind](M, 0, 1, 1, point), float)
        data.append((M, q, lengths[i], energies[i] / lengths[i]))
    couplings = tuple(rows[:, None] * A[i] / lengths[i] for i in range(2))
    rhs = rows * (A[0] @ x[0] + A[1] @ shares.ravel())
    return Case(kind, tuple(data), couplings, rhs, lengths[0] * upper, (x[0], shares))


def _flat_product(A, x):
    return A @ x.ravel()


def solve(case: Case, **options) -> sj.Solution:
    first, second = (jax.tree_util.Partial(_OPERATORS[case.kind], *d) for d in case.data)
    product = jax.tree_util.Partial(_flat_product, case.couplings[1])
    blocks = [
        sj.Block(first, case.couplings[0], sj.Box(0, case.upper)),
        sj.Block(second, product, sj.Simplex(case.data[1][2]), shape=case.x[1].shape),
    ]
    return sj.solve(sj.Problem(blocks, case.rhs), **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The distance from the planted solution, in tame units."""
    parts = zip(solution.x, case.data, case.x, strict=True)
    return max(float(np.abs(np.asarray(x) / data[2] - best).max()) for x, data, best in parts)
