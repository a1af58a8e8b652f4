"""Conic programmes with a planted answer, or a planted proof that there is none, in random units.

They have equalities, inequalities, and second-order, semidefinite and exponential cones. An answer
is checked in the tame units in which it was planted.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import sqp_jax as sj
from benchmarks.families import random_units, widest_ratio

KINDS = (
    "plain",
    "quadratic",
    "degenerate",
    "not strictly complementary",
    "graded",
    "distant bound",
    "rounded zeros",
    "no cost",
    "answer at zero",
    "infeasible",
    "barely infeasible",
    "unbounded",
    "infeasible with a ray",
)
# The number of variables, and the cones.
SIZES = (
    (6, {"z": 2, "l": 3, "q": [3], "s": [3]}),
    (30, {"z": 5, "l": 10, "q": [4, 7, 4], "s": [5, 8, 5]}),
    (60, {"s": [20]}),
    (6, {"z": 2, "l": 3, "q": [3], "ep": 3}),
    (30, {"z": 4, "l": 4, "ep": 25}),
)
# A point that is inside both the exponential cone and its dual.
_INSIDE = np.array([-1.0, 1, 1])


def pack(matrix: np.ndarray) -> np.ndarray:
    """The rows that hold a symmetric matrix, or each of a stack."""
    i, j = np.triu_indices(matrix.shape[-1])
    return matrix[..., i, j] * np.where(i == j, 1, 2**0.5)


def unpack(rows: np.ndarray) -> np.ndarray:
    n = int((2 * len(rows)) ** 0.5)
    (i, j), matrix = np.triu_indices(n), np.zeros((n, n))
    matrix[i, j] = matrix[j, i] = rows / np.where(i == j, 1, 2**0.5)
    return matrix


def pieces(cones: dict) -> list[tuple[str, int, slice]]:
    """Each cone's key, size and rows."""
    found, first = [], 0
    for key in "zlqs":
        for size in np.atleast_1d(cones.get(key, [])).tolist():
            last = first + (size * (size + 1) // 2 if key == "s" else size)
            found.append((key, size, slice(first, last)))
            first = last
    return found + [("ep", 3, slice(k, k + 3)) for k in first + 3 * np.arange(cones.get("ep", 0))]


def _depth(v: np.ndarray, dual: bool) -> float:
    """The largest multiple of an inner point that leaves v in the exponential cone, or its dual."""
    low, high = 20 * np.abs(v).max() * np.array([-1, 1])
    for _ in range(60):
        x, y, z = v - (middle := (low + high) / 2) * _INSIDE
        x, y = (x - y, -x) if dual else (x, y)
        is_inside = y > 0 and z > 0 and x <= y * np.log(z / y)
        low, high = (middle, high) if is_inside else (low, middle)
    return low


def outside(cones: dict, v: np.ndarray, dual: bool = False) -> float:
    """How far v is outside the cones, or their duals, by its most negative eigenvalue."""
    lowest = {
        "z": lambda v: 0 if dual else -np.abs(v).max(initial=0),
        "l": lambda v: v.min(initial=0),
        "q": lambda v: v[0] - np.linalg.norm(v[1:]),
        "s": lambda v: np.linalg.eigvalsh(unpack(v))[0],
        "ep": lambda v: _depth(v, dual),
    }
    return max(0, *(-lowest[key](v[rows]) for key, _, rows in pieces(cones)))


class Programme(NamedTuple):
    """The arguments of `solve_conic`."""

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    cones: dict
    P: np.ndarray | None = None

    def value(self, x: np.ndarray) -> float:
        return float(self.c @ x + (0 if self.P is None else x @ (self.P @ x) / 2))

    def error(self, x: np.ndarray, y: np.ndarray) -> float:
        """The largest relative error in the two cones, in stationarity, and in the duality gap."""
        x, y, size = (
            np.asarray(x, float),
            np.asarray(y, float),
            lambda *v: 1 + np.abs(np.hstack(v)).max(),
        )
        pull, slack = 0 * x if self.P is None else self.P @ x, self.b - self.A @ x
        return max(
            outside(self.cones, slack) / size(self.A @ x),
            outside(self.cones, y, dual=True) / size(y),
            np.abs(pull + self.c + self.A.T @ y).max() / size(pull, self.c),
            abs(x @ pull + self.c @ x + self.b @ y) / size(x @ pull, self.c @ x),
        )


class Case(NamedTuple):
    tame: Programme
    # The tame x, rows and objective are these times those that are solved for.
    columns: np.ndarray
    rows: np.ndarray
    cost: float
    status: sj.Status
    x: np.ndarray

    @property
    def posed(self) -> Programme:
        (c, A, b, cones, P), d = self.tame, self.columns
        A, P = A * d / self.rows[:, None], d[:, None] * P * d / self.cost
        return Programme(d * c / self.cost, A, b / self.rows, cones, P)


def _on_exponential(rng: np.random.Generator, kind: str) -> np.ndarray:
    """A pair on the curved boundary, or with one of them inside, or on the flat face."""
    rho, zero = rng.uniform(-1, 1) * (6 if kind == "graded" else 2), np.zeros(3)
    gap, dual = np.array([rho, 1, np.exp(rho)]), np.array([-1, rho - 1, np.exp(-rho)])
    pairs = [(gap, dual)] * 3 + [(gap + _INSIDE, zero), (zero, dual + _INSIDE)]
    pairs += [([-1, 0, 1], [0, 1, 0])] + [(gap, zero), (zero, dual)] * kind.startswith("not")
    pair = np.array(pairs[rng.integers(len(pairs))], float)
    pair *= rng.uniform(0.5, 2, (2, 1)) / np.maximum(np.abs(pair).max(1, keepdims=True), 1)
    return np.vstack([pair, _INSIDE])


def _complementary(rng: np.random.Generator, kind: str, cones: dict) -> np.ndarray:
    """A slack and a multiplier whose product is 0, and the cones' unit."""
    parts = []
    for key, size, _ in pieces(cones):
        if key == "ep":
            parts.append(_on_exponential(rng, kind))
            continue
        count = 2 if key == "q" else size
        values = 10 ** rng.uniform(-3 if kind == "graded" else -0.3, 0.3, count)
        side = rng.choice(3 if kind == "not strictly complementary" else 2, count)
        spectra = np.stack([values * (side == 0), values * (side == 1), np.ones(count)])
        if key == "z":
            spectra = np.outer([0, 1, 0], rng.normal(size=size))
        elif key == "q":
            tail = scipy.linalg.orth(rng.normal(size=(size - 1, 1)))[:, 0]
            spectra = spectra @ np.array([[1, *tail], [1, *-tail]]) / 2
        elif key == "s":
            V = np.linalg.qr(rng.normal(size=(size, size)))[0]
            spectra = pack(V * spectra[:, None] @ V.T)
        parts.append(spectra)
    return np.hstack(parts)


def _plant(
    rng: np.random.Generator, kind: str, n: int, cones: dict
) -> tuple[Programme, sj.Status, np.ndarray]:
    s, y, unit = _complementary(rng, kind, cones)
    A = rng.normal(size=(len(s), n)) * (rng.random((len(s), n)) < rng.uniform(0.3, 1))
    x, B, status = rng.normal(size=n), rng.normal(size=(n, n // 2)), sj.Status.CONVERGED
    P = B @ B.T / n * (kind in ("quadratic", "answer at zero") or rng.random() < 0.2)
    if kind == "degenerate":  # a repeated column and, if there are equalities, a repeated row
        A[:, -1], P = A[:, 0], 0 * P
        A[1] = A[0] if cones.get("z") else A[1]
    if kind == "rounded zeros":
        A += 1e-17 * rng.normal(size=A.shape)
    if kind == "distant bound" and cones.get("l"):
        s[cones["z"]], y[cones["z"]] = widest_ratio(), 0
    y, x = y * (kind != "no cost"), x * (kind != "answer at zero")
    P = P * (kind != "no cost")
    if kind == "unbounded" or kind.endswith("ray"):  # A x = -s, and P x = 0
        across = np.eye(n) - np.outer(x, x) / (x @ x)
        A, P = A @ across - np.outer(s, x) / (x @ x), across @ P @ across
    if "infeasible" in kind:  # A'y = 0, and b'y < 0
        y = y if y.any() else unit
        A -= np.outer(y, y @ A) / (y @ y)
        b, margin = A @ x + unit, 1e-3 if kind.startswith("barely") else 1
        b -= y * (b @ y + margin) / (y @ y)
        c = -x if kind.endswith("ray") else -A.T @ unit
        return Programme(c, A, b, cones, P), sj.Status.INFEASIBLE, x
    if kind == "unbounded":
        return Programme(-x, A, A @ rng.normal(size=n) + unit, cones, P), sj.Status.UNBOUNDED, x
    return Programme(-P @ x - A.T @ y, A, A @ x + s, cones, P), status, x


def generate(seed: int, kind: str, size: tuple[int, dict]) -> Case:
    (n, cones), rng = size, np.random.default_rng([seed, KINDS.index(kind)])
    tame, status, x = _plant(rng, kind, n, cones)
    decades, rows = np.log10(widest_ratio()) / 2 * rng.choice([0, 0.5, 1]), []
    for key, order, place in pieces(cones):
        count = 1 if key in ("q", "ep") else order
        units = random_units(rng, count, decades / (2 if key == "s" else 1))
        units = np.outer(units, units)[np.triu_indices(order)] if key == "s" else units
        rows.append(np.broadcast_to(units, place.stop - place.start))
    columns, (cost,) = random_units(rng, n, decades), random_units(rng, 1, decades)
    return Case(tame, columns, np.hstack(rows), cost, status, x)


def solve(case: Case, **options) -> sj.Solution:
    return sj.solve_conic(*case.posed, **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The error in the optimality conditions, and in the value."""
    x = case.columns * np.asarray(solution.x, float)
    y = case.cost / case.rows * np.asarray(solution.multiplier, float)
    value = case.tame.value(case.x)
    return max(case.tame.error(x, y), abs(case.tame.value(x) - value) / (1 + abs(value)))
