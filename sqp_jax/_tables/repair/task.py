"""A repair as arrays: the matrix to approximate, its constraints, and the outcome."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sqp_jax._core.solution import Status

CONFLICT = "the constraints cannot all hold"
UNFINISHED = "the solver did not finish; raise max_iterations, or loosen the constraints"
# The default floor for the eigenvalues. It is far above the rounding in a file or in Cholesky's
# method, so the result still factorises after it is saved.
DEFINITE = 1e-9


@dataclass(frozen=True)
class Task:
    """The arrays of a repair.

    Its entries are the user's divided by `scale`, so they are correlations unless the variances may
    move.
    """

    target: np.ndarray
    scale: np.ndarray
    unknown: np.ndarray
    fixed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray | None
    # Groups of entries that must be equal in the user's units, each as its rows and its columns.
    ties: tuple[tuple[np.ndarray, np.ndarray], ...]
    # The user's floor for the eigenvalues, or None.
    least: float | None
    unit_diagonal: bool

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def floor(self) -> float:
        return max(self.least or 0, DEFINITE)

    @property
    def outside(self) -> np.ndarray:
        """The known entries that break their bounds."""
        return np.asarray(~self.unknown & ((self.target < self.lower) | (self.target > self.upper)))

    @property
    def untied(self) -> bool:
        """Whether some entries that must be equal are not, or are unknown."""
        return any(
            np.ptp((self.target * self.scale)[g]) > 0 or self.unknown[g].any() for g in self.ties
        )

    def tied(self, X: np.ndarray) -> np.ndarray:
        """X with each group at its mean, or as near to that as the group's bounds allow."""
        X = X.copy()
        for group in self.ties:
            scale = self.scale[group]
            low, high = np.max(self.lower[group] * scale), np.min(self.upper[group] * scale)
            X[group] = X[group[::-1]] = np.clip(np.mean(X[group] * scale), low, high) / scale
        return X


@dataclass(frozen=True)
class Outcome:
    status: Status
    matrix: np.ndarray | None = None
    history: np.ndarray | None = None
    failure: str = ""
    # How strongly each entry takes part in a conflict.
    blame: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    # After shrinking: the share of the target, and the nearest matrix if that was found too.
    alpha: float = np.nan
    nearest: np.ndarray | None = None
    # After a fit: the loadings, and whether it is proved that no others are better.
    loadings: np.ndarray | None = None
    is_global: bool | None = None
    caption: str = ""


def lowest(matrix: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(matrix).min(initial=np.inf))
