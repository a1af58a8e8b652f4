"""Matrices to be fitted with a limited rank or a few factors, and a check of the fit in NumPy."""

from typing import NamedTuple

import numpy as np

import sqp_jax as sj

# The variables, and the columns of the loadings.
SIZES = ((12, 5), (60, 2), (60, 12))
KINDS = (
    "planted",
    "noisy",
    "weak factors",
    "too many columns",
    "random",
    "decaying",
    "blocks",
    "identity",
    "large entries",
    "weighted",
    "unknown entries",
)


class Case(NamedTuple):
    C: np.ndarray
    columns: int
    weights: np.ndarray | None
    # Whether it asks for a rank, and not for factors.
    on_sphere: bool


def _symmetric(A: np.ndarray) -> np.ndarray:
    return np.triu(A) + np.triu(A, 1).T


def generate(seed: int, kind: str, size: tuple[int, int]) -> Case:
    """Even seeds ask for a rank, and odd ones for factors."""
    n, columns = size
    rng, on_sphere, weights = np.random.default_rng(seed), seed % 2 == 0, None
    L = rng.normal(size=(n, max(columns // 2, 1) if kind == "too many columns" else columns))
    L *= np.geomspace(1, 0.02, L.shape[1]) if kind == "weak factors" else 1
    L *= (1 if on_sphere else rng.uniform(0.3, 0.95, (n, 1))) / np.linalg.norm(L, axis=1)[:, None]
    C, noise = L @ L.T, _symmetric(rng.uniform(-1, 1, (n, n)))
    lags, groups = np.abs(np.subtract.outer(np.arange(n), np.arange(n))), rng.integers(5, size=n)
    C = {
        "noisy": C + 0.2 * noise,
        "weighted": C + 0.2 * noise,
        "random": noise,
        "decaying": 0.5 + 0.5 * np.exp(-rng.uniform(0.02, 0.5) * lags),
        "blocks": 0.7 * (groups[:, None] == groups),
        "identity": np.eye(n),
        "large entries": 100 * noise,
    }.get(kind, C)
    if kind == "weighted":
        by_entry = _symmetric(10 ** rng.uniform(-1, 1, (n, n)))
        weights = by_entry if seed % 4 < 2 else 10 ** rng.uniform(-1, 1, n)
    if kind == "unknown entries":
        weights = 1.0 * _symmetric(rng.random((n, n)) < 0.7)
        C = np.where(weights > 0, C, 9)
    return Case(np.where(np.eye(n), 1, C), columns, weights, on_sphere)


def solve(case: Case, **options) -> sj.Solution:
    function = sj.low_rank_correlation if case.on_sphere else sj.factor_correlation
    return function(case.C, case.columns, weights=case.weights, **options)


def squared_weights(case: Case) -> np.ndarray:
    H = np.ones_like(case.C) if case.weights is None else case.weights
    return np.where(np.eye(len(H)), 0, np.outer(H, H) if H.ndim == 1 else H**2)


def error(case: Case, solution: sj.Solution) -> float:
    """The projected gradient beside the size of its terms, or any fault in X if that is larger."""
    L, W = np.asarray(solution.loadings, float), squared_weights(case)
    gradient, lengths = (W * (L @ L.T - case.C)) @ L, np.linalg.norm(L, axis=1, keepdims=True)
    size = np.linalg.norm(W * (np.abs(L @ L.T) + np.abs(case.C)) + W.mean() * np.eye(len(L)))
    size *= max(np.linalg.norm(L, 2), 1)
    outward = np.sum(gradient * L, axis=1, keepdims=True)
    held = case.on_sphere | ((lengths > 1 - 1e-4) & (outward < 0))
    slope = np.linalg.norm(gradient - held * outward * L) / (size or 1)
    misfit = np.abs(np.where(np.eye(len(L)), 1, L @ L.T) - solution.x).max()
    return max(slope, misfit, np.max(np.abs(lengths - 1) if case.on_sphere else lengths - 1))
