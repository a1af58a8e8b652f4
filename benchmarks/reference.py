"""Independent NumPy solvers for the nearest matrix. They share no code with the package."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, cg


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


def least_shrinking(
    C: np.ndarray, target: np.ndarray | None, floor: float, condition: float | None
) -> float | None:
    """The least alpha that meets the limits, by a search for the best and then by bisection."""
    T = np.eye(len(C)) if target is None else target

    def margin(alpha: float) -> float:
        values = np.linalg.eigvalsh(alpha * T + (1 - alpha) * C)
        return values[0] - max(floor, values[-1] / (condition or np.inf))

    if margin(0) >= 0:
        return 0.0
    best = minimize_scalar(lambda a: -margin(a), bounds=(0, 1), options={"xatol": 1e-10}).x
    return None if margin(best) < 0 else brentq(margin, 0, best, xtol=1e-14)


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


def qi_sun(instance: Instance) -> Iterator[np.ndarray]:
    """Newton's method on the dual of the plain correlation problem (Qi and Sun, 2006), with
    preconditioned conjugate gradients and a line search."""
    n = len(instance.Q)

    def dual(y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(instance.Q + np.diag(y))
        return np.sum(np.maximum(values, 0) ** 2) / 2 - y.sum(), values, vectors

    y = 1 - np.diag(instance.Q)
    value, values, P = dual(y)
    while True:
        k = np.searchsorted(values, 0)
        factor = P[:, k:] * np.sqrt(values[k:])
        lengths = np.linalg.norm(factor, axis=1, keepdims=True)
        yield (factor / lengths) @ (factor / lengths).T
        gradient = lengths.ravel() ** 2 - 1
        # The divided differences between the smaller side of the spectrum and all of it.
        side, sign = (slice(k, n), 1) if 2 * k > n else (slice(0, k), -1)
        omega = 2 * np.abs(values[side, None]) / np.add.outer(np.abs(values[side]), np.abs(values))
        omega[:, side] = 1

        def hessian(h: np.ndarray, P=P, S=P[:, side], omega=omega, sign=sign) -> np.ndarray:
            part = np.einsum("ij,ij->i", S, P @ (omega * ((S.T * h) @ P)).T)
            return (part if sign > 0 else h - part) + 1e-10 * h

        diagonal = np.einsum("ij,ij->i", P[:, side] ** 2, P**2 @ omega.T)
        scaling = diags_array(1 / np.maximum(diagonal if sign > 0 else 1 - diagonal, 1e-8))
        operator = LinearOperator((n, n), hessian, dtype=float)
        step, _ = cg(operator, -gradient, rtol=min(1e-2, np.linalg.norm(gradient)), M=scaling)
        for length in 0.5 ** np.arange(20):
            trial, values, P = dual(y + length * step)
            if trial <= value + 1e-4 * length * (gradient @ step) + 1e-14 * abs(value):
                break
        y, value = y + length * step, trial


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
