"""Nearness problems with planted answers.

Each starts from the answer X, and from multipliers that are complementary to it. The target is then
whatever makes the optimality conditions hold, so no other solver is needed to check a solve.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

import sqp_jax as sj

KINDS = (
    "plain",
    "bounds",
    "ties",
    "zero weights",
    "nearly singular blocks",
    "chains at one",
    "singular blocks",
    "ceiling",
    "mixed units",
    "singular ceiling",
)
SIZES = (8, 14, 40)
_NULL = 1e-10  # planted eigenvalues are either zero to rounding, or far above this


class Case(NamedTuple):
    """`arguments` are those of `nearest_matrix` if they include Q, or of `nearest_correlation`."""

    arguments: dict[str, Any]
    answer: np.ndarray


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return np.triu(matrix) + np.triu(matrix, 1).T


def _pairs(rng: np.random.Generator, n: int, share: float) -> np.ndarray:
    """A random symmetric mask of entries off the diagonal."""
    return _symmetric(np.triu(rng.random((n, n)) < share, 1))


def _gram(vectors: np.ndarray) -> np.ndarray:
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    X = _symmetric(vectors @ vectors.T)
    return np.where(np.abs(X) > 1 - _NULL, np.sign(X), X)


def _cone_force(rng: np.random.Generator, slack: np.ndarray) -> np.ndarray:
    """A semidefinite multiplier on the null space of `slack`."""
    null = scipy.linalg.null_space(slack, _NULL)
    return (null * rng.uniform(0.1, 1, null.shape[1])) @ null.T


def _box(rng: np.random.Generator, X: np.ndarray, allowed: np.ndarray, idle: float = 0.0) -> tuple:
    """Bounds of which a few are active, and their force. A share `idle` of those has no force."""
    n = len(X)
    side = _symmetric(rng.choice([-1, 1], (n, n))) * (_pairs(rng, n, 0.5 / n**0.5) & allowed)
    lower = np.where(side > 0, X, np.minimum(X - 0.05, -0.9))
    upper = np.where(side < 0, X, np.maximum(X + 0.05, 0.9))
    return lower, upper, side * _symmetric(rng.uniform(0.05, 0.3, (n, n))) * ~_pairs(rng, n, idle)


def _stressed(rng: np.random.Generator, kind: str, vectors: np.ndarray) -> tuple:
    """The answer, the mask of two groups of fixed entries, and the cone's force."""
    n, rank = vectors.shape
    groups = np.split(rng.permutation(n), np.cumsum([rng.integers(3, 4 + n // 8), 2]))[:2]
    fixed, noise = np.zeros((n, n), bool), rng.normal(size=(n, rank))
    for group in groups:
        signs = rng.choice([-1, 1], (len(group), 1))
        vectors[group] = signs * vectors[group[0]]
        if kind == "chains at one":
            fixed[group[1:], group[:-1]] = fixed[group[:-1], group[1:]] = True
            continue
        fixed[np.ix_(group, group)] = True
        if kind == "nearly singular blocks":
            vectors[group] += 10 ** rng.uniform(-1.5, -0.5) * noise[group]
        elif len(group) > 2 and rng.random() < 0.5:  # a block of rank two
            vectors[group] += rng.normal(size=(len(group), 1)) * noise[group[0]]
    X = _gram(vectors)
    force, null = _cone_force(rng, X), scipy.linalg.null_space(X, _NULL)
    for group in groups:
        values, local = np.linalg.eigh(X[np.ix_(group, group)])
        for value, direction in zip(values, local.T @ np.eye(n)[group], strict=True):
            if value < _NULL:  # every feasible X is null here, so any such term does no work
                force += np.outer(direction, rng.normal(size=n) / 3)
            else:  # the multiplier grows as the block nears singularity
                pressed = null @ (null.T @ direction)
                force += np.outer(pressed, pressed) / value**0.5
    return X, fixed, (force + force.T) / 2, groups


def _correlation(rng: np.random.Generator, kind: str, n: int) -> Case:
    vectors, eye = rng.normal(size=(n, n // 2 + 2)), np.eye(n, dtype=bool)
    if kind == "plain":
        X = _gram(vectors)
        return Case({"C": _symmetric(X - 10 ** rng.uniform(-2, 1) * _cone_force(rng, X))}, X)

    H, bounded = np.ones((n, n)), True
    if kind in ("nearly singular blocks", "chains at one", "singular blocks"):
        X, fixed, force, groups = _stressed(rng, kind, vectors)
        w, bounded = rng.uniform(0.5, 2, n), rng.random() < 0.6
        for group in groups if not bounded else []:
            w[group] = w[group[0]]
        H = np.sqrt(np.outer(w, w))
    else:
        if kind == "ties":  # many equal entries and eigenvalues
            vectors = np.round(vectors) + 0.5
        X, fixed = _gram(vectors), _pairs(rng, n, 0.5 / n)
        force = _cone_force(rng, X)
    lower, upper, pressure = _box(rng, X, ~fixed & (np.abs(X) < 1), 0.5 * (kind == "ties"))
    if not bounded:
        lower, upper, pressure = np.full((n, n), -np.inf), np.full((n, n), np.inf), 0.0
    if kind == "zero weights":
        # No force may act on an entry that costs nothing, so the cone's force avoids some rows.
        unknown = np.arange(n) < 2
        null = scipy.linalg.null_space(np.vstack([X, np.eye(n)[unknown]]), _NULL)
        H = _symmetric(rng.uniform(0.3, 3, (n, n)))
        H *= ~(_pairs(rng, n, 0.5) & (unknown[:, None] | unknown[None]))
        force = null @ null.T
    floor = rng.choice([0, 0, 0.05])
    X, lower, upper = (np.where(eye, 1, (1 - floor) * matrix) for matrix in (X, lower, upper))
    C = np.where(H > 0, X - (force + pressure) / np.where(H > 0, H, 1) ** 2, 0)
    arguments = {"fixed": fixed, "lower": lower, "upper": upper, "weights": H}
    return Case({"C": _symmetric(np.where(fixed, X, C)), "min_eigenvalue": floor} | arguments, X)


def _matrix(rng: np.random.Generator, kind: str, n: int) -> Case:
    eye = np.eye(n, dtype=bool)
    if kind == "mixed units":  # a covariance matrix whose variances are held
        G = _gram(rng.normal(size=(n, n // 2 + 2)))
        deviations = 10 ** (rng.uniform(-5, 5) + rng.uniform(-0.75, 0.75, n))
        X = np.outer(deviations, deviations) * G
        force = _cone_force(rng, X / X.max()) * np.min(deviations) ** 2
        lower, upper = (np.where(eye, X, end) for end in (-np.inf, np.inf))
        return Case({"Q": _symmetric(X - force), "lower": lower, "upper": upper}, X)
    U, V = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
    L = U * 10 ** rng.uniform(0, rng.choice([0.1, 1]), n)
    if kind == "singular ceiling":
        L[:, : rng.integers(1, n // 2)] = 0
    shares = np.clip(np.linspace(-0.3, 1.3, n), 0, 1)
    X, M = _symmetric(L @ (V * shares) @ V.T @ L.T), _symmetric(L @ L.T)
    lower, upper, pressure = _box(rng, X, ~eye)
    if kind == "singular ceiling":
        return _squeezed(rng, L, V, shares, lower, upper, pressure)
    force = _cone_force(rng, X) - _cone_force(rng, M - X) + pressure
    return Case({"Q": _symmetric(X - force), "lower": lower, "upper": upper, "ceiling": M}, X)


def _squeezed(rng: np.random.Generator, L, V, shares, lower, upper, pressure) -> Case:
    """X = L Y L' is nearest if L' force L is normal to the set of Y between 0 and I.

    The force is built in L's basis, with entries of about 1. Where L is null it is arbitrary.
    """
    n, lengths = len(L), np.linalg.norm(L, axis=0)
    X, M, kept = _symmetric(L @ (V * shares) @ V.T @ L.T), _symmetric(L @ L.T), lengths > 0
    U = np.linalg.qr(np.where(kept, L, rng.normal(size=(n, n)))[:, ::-1])[0][:, ::-1]
    U *= np.where(kept, np.sign(np.sum(U * L, axis=0)), 1)
    Y, force = ((V * shares) @ V.T)[np.ix_(kept, kept)], _symmetric(rng.normal(size=(n, n)))
    normal = _cone_force(rng, Y) - _cone_force(rng, np.eye(len(Y)) - Y)
    normal /= np.outer(lengths[kept], lengths[kept])
    force[np.ix_(kept, kept)] = normal / max(np.abs(normal).max(), 1)
    H = _symmetric(rng.uniform(0.5, 2, (n, n)))
    Q = _symmetric(X - (U @ force @ U.T + pressure) / H**2)
    return Case({"Q": Q, "lower": lower, "upper": upper, "ceiling": M, "weights": H}, X)


def generate(seed: int, kind: str, size: int) -> Case:
    rng = np.random.default_rng([seed, KINDS.index(kind), size])
    build = _matrix if "ceiling" in kind or kind == "mixed units" else _correlation
    return build(rng, kind, size)


def solve(case: Case, **options) -> sj.Solution:
    front_end = sj.nearest_matrix if "Q" in case.arguments else sj.nearest_correlation
    return front_end(**case.arguments, **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The relative distance from the answer, where it is unique, or the worst violation."""
    X, given = np.asarray(solution.x, float), case.arguments
    counted = np.asarray(given.get("weights", 1)) > 0
    errors = [
        np.linalg.norm(counted * (X - case.answer)),
        given.get("min_eigenvalue", 0) - np.linalg.eigvalsh(X)[0],
        -np.linalg.eigvalsh(given["ceiling"] - X)[0] if "ceiling" in given else 0,
        np.max(given.get("lower", -np.inf) - X),
        np.max(X - given.get("upper", np.inf)),
    ]
    return float(np.max(errors) / np.linalg.norm(case.answer))
