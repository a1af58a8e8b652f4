"""Direct ADMM in NumPy, as a researcher would write it. With three blocks it has no guarantee."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

Iterates = Iterator[tuple[np.ndarray, ...]]


def _soft(x: np.ndarray, threshold) -> np.ndarray:
    return np.sign(x) * np.maximum(abs(x) - threshold, 0)


def graphical_lasso(S: np.ndarray, alpha, gamma: float | None, beta: float) -> Iterates:
    """The blocks of `families.graphical.problem`. With no `gamma` there is no latent part."""
    Z = L = U = np.zeros_like(S)
    while True:
        values, V = np.linalg.eigh(Z - L - U - S / beta)
        X = V * ((values + np.sqrt(values**2 + 4 / beta)) / 2) @ V.T
        Z = _soft(X + L + U, alpha / beta)
        if gamma is not None:
            values, V = np.linalg.eigh(Z - X - U)
            L = V * np.maximum(values - gamma / beta, 0) @ V.T
        U = U + X - Z + L
        yield (X, Z) if gamma is None else (X, Z, L)


def robust_pca(M: np.ndarray, weight: float, noise: float | None, beta: float) -> Iterates:
    """M as a part of low rank, a sparse one, and perhaps one whose norm is at most `noise`."""
    S = N = U = np.zeros_like(M)
    while True:
        left, values, right = np.linalg.svd(M - S - N - U, full_matrices=False)
        L = left * np.maximum(values - 1 / beta, 0) @ right
        S = _soft(M - L - N - U, weight / beta)
        if noise is not None:
            N = M - L - S - U
            N *= min(1, noise / np.linalg.norm(N))
        U = U + L + S + N - M
        yield (L, S) if noise is None else (L, S, N)


def best_beta(
    run: Callable[[float], Iterates], is_done: Callable, betas: Iterable[float], most: int
) -> tuple[int, float | None]:
    """The fewest iterations, and their beta. If none is done within `most`, the beta is None."""
    best = most, None
    for beta in betas:
        counts = (k for k, x in zip(range(1, best[0]), run(beta), strict=False) if is_done(x))
        if (count := next(counts, None)) is not None:
            best = count, float(beta)
    return best
