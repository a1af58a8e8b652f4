"""Independent NumPy solvers for the nearest matrix. They share no code with the package."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Instance:
    """Minimise |H o (X - Q)| with floor <= X <= ceiling and lower <= X_ij <= upper."""

    Q: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    floor: np.ndarray | float = 0.0
    ceiling: np.ndarray | None = None
    H: np.ndarray | float = 1.0

    def projections(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        floor = self.floor if np.ndim(self.floor) else self.floor * np.eye(len(self.Q))
        cones = [lambda X: X + positive_part(floor - X)]
        if self.ceiling is not None:
            cones.append(lambda X: X - positive_part(X - self.ceiling))
        return cones


def correlation_instance(C: np.ndarray, fixed: np.ndarray | None = None, **rest) -> Instance:
    diagonal = np.eye(len(C), dtype=bool)
    held, values = diagonal if fixed is None else diagonal | fixed, np.where(diagonal, 1.0, C)
    return Instance(C, np.where(held, values, -np.inf), np.where(held, values, np.inf), **rest)


def positive_part(A: np.ndarray) -> np.ndarray:
    """The projection on the semidefinite cone, built from the smaller side of the spectrum."""
    values, vectors = np.linalg.eigh(A)
    count = np.searchsorted(values, 0)
    if count < len(A) // 2:
        side = vectors[:, :count] * np.sqrt(-values[:count])
        return A + side @ side.T
    side = vectors[:, count:] * np.sqrt(values[count:])
    return side @ side.T


def dykstra(instance: Instance) -> Iterator[np.ndarray]:
    """Dykstra's alternating projections, for unit weights."""
    projections = [*instance.projections(), lambda X: np.clip(X, instance.lower, instance.upper)]
    X, corrections = instance.Q, [0.0] * len(projections)
    while True:
        for i, project in enumerate(projections):
            shifted = X + corrections[i]
            X = project(shifted)
            corrections[i] = shifted - X
        yield X


def admm(instance: Instance, beta: float) -> Iterator[np.ndarray]:
    """Over-relaxed consensus ADMM: the box and the objective, against a copy for each cone."""
    return (X for X, _ in _admm(instance, beta))


def _admm(instance: Instance, beta: float, relaxation: float = 1.8) -> Iterator[tuple]:
    projections, h = instance.projections(), np.square(instance.H)
    copies = [np.clip(instance.Q, instance.lower, instance.upper)] * len(projections)
    duals = [0.0] * len(projections)
    while True:
        pull = sum(Z - U for Z, U in zip(copies, duals, strict=True))
        X = (h * instance.Q + beta * pull) / (h + beta * len(projections))
        X = np.clip(X, instance.lower, instance.upper)
        for i, project in enumerate(projections):
            shifted = relaxation * X + (1 - relaxation) * copies[i] + duals[i]
            copies[i] = project(shifted)
            duals[i] = shifted - copies[i]
        yield X, copies


def exact(instance: Instance, tol: float = 1e-12, beta: float = 3.0) -> np.ndarray:
    """The answer by ADMM, run until X has settled and its copies agree with it."""
    last = np.inf
    for X, copies in itertools.islice(_admm(instance, beta), 100_000):
        if max(np.linalg.norm(X - other) for other in (last, *copies)) <= tol * np.linalg.norm(X):
            return X
        last = X
    raise RuntimeError("the reference solver did not converge")


def relative_error(X: np.ndarray, answer: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(X) - answer) / np.linalg.norm(answer))
