"""Matrix inequalities for chains of masses and springs, whose answers are known in closed form.

The Lyapunov inequality asks for the least trace of P with A'P + PA + I negative semidefinite. The
bounded-real inequality asks for the least gain gamma, which is the H-infinity norm. The damping
goes down to 0.01, and the states may be in mixed units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import sqp_jax as sj
from benchmarks.families import random_units
from benchmarks.families.conic import Programme, pack, unpack

KINDS = tuple(
    f"{name}, {way}" for name in ("Lyapunov", "H-infinity") for way in ("conic", "blocks")
)
# The number of states.
SIZES = (4, 8, 20)


class Case(NamedTuple):
    kind: str
    # dx/dt = A x + B u, and the output is C x.
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    # The tame states are these times x. They weight both the trace and the I.
    units: np.ndarray
    value: float


def _peak_gain(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> float:
    """The highest of the resonances, each of which is within its pole's damping of that pole."""

    def loss(frequency: float) -> float:
        return -np.linalg.norm(C @ np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B), 2)

    spans = [abs(p.imag) + abs(p.real) * np.array([-2, 2]) for p in np.linalg.eigvals(A)]
    options = {"method": "bounded", "options": {"xatol": 1e-12}}
    return -min(
        loss(0), *(scipy.optimize.minimize_scalar(loss, bounds=s, **options).fun for s in spans)
    )


def generate(seed: int, kind: str, states: int) -> Case:
    rng, k = np.random.default_rng([seed, states]), states // 2
    damping, decades = (0.01, 0.1, 0.02)[seed % 3], (0, 3)[seed % 2]
    K = 2 * np.eye(k) - np.eye(k, k=1) - np.eye(k, k=-1)
    K = K / rng.uniform(0.5, 2, (k, 1)) if seed > 1 else K
    A = np.block([[0 * K, np.eye(k)], [-K, -damping * K]])
    B, C = np.eye(states)[:, [k]], np.eye(states)[[k - 1]]
    value = np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(states)))
    value = value if kind.startswith("Lyapunov") else _peak_gain(A, B, C)
    d = random_units(rng, states, decades)
    return Case(kind, A * d / d[:, None], B / d[:, None], C * d, d, float(value))


def _lyapunov(A, P):
    return A.T @ P + P @ A


def _bounded_real(A, B, P):
    """The terms in P of the inequality's matrix."""
    top = jnp.hstack([_lyapunov(A, P), P @ B, 0 * B])
    return jnp.vstack([top, jnp.pad(jnp.hstack([P @ B, 0 * B]).T, ((0, 0), (0, 2)))])


def problem(case: Case) -> sj.Problem:
    """The inequality with P, a slack, and any gain as blocks."""
    A, n, d = case.A, len(case.A), case.units
    if case.kind.startswith("Lyapunov"):
        weights = np.diag(1 / d**2)
        P = sj.Block(lambda P: weights, lambda P: _lyapunov(A, P), sj.PSDCone(), (n, n))
        return sj.Problem([P, sj.Block(None, lambda S: S, sj.PSDCone(), (n, n))], -np.diag(d**2))
    outputs, ports = np.zeros((n + 2, n + 2)), np.diag(np.r_[np.zeros(n), 1, 1])
    outputs[-1, :n] = outputs[:n, -1] = case.C[0]
    blocks = [
        sj.Block(None, lambda P: _bounded_real(A, case.B, P), sj.PSDCone(), (n, n)),
        sj.Block(None, lambda S: S, sj.PSDCone(), (n + 2, n + 2)),
        sj.Block(jnp.ones_like, lambda gain: -gain * ports, sj.Free(), ()),
    ]
    return sj.Problem(blocks, -outputs)


def programme(case: Case) -> Programme:
    """The same for `solve_conic`, whose variables are the rows of P, and then any gain."""
    posed, n = problem(case), len(case.A)
    first, _, *gain = posed.blocks
    basis = np.array([unpack(row) for row in np.eye(n * (n + 1) // 2)])
    A = np.vstack([-np.eye(len(basis)), pack(np.asarray(jax.vmap(first.coupling)(basis))).T])
    c, b = pack(np.asarray(first.operator(basis[0]))), np.r_[np.zeros(len(basis)), pack(posed.rhs)]
    for block in gain:
        column = np.r_[np.zeros(len(basis)), pack(np.asarray(block.coupling(1.0)))]
        A, c = np.column_stack([A, column]), np.r_[c, 1]
    return Programme(c, A, b, {"s": [n, len(posed.rhs)]})


def solve(case: Case, **options) -> sj.Solution:
    if case.kind.endswith("blocks"):
        return sj.solve(problem(case), **options)
    return sj.solve_conic(*programme(case), **options)


def error(case: Case, solution: sj.Solution) -> float:
    """The relative error in the value."""
    value, is_blocks = np.asarray(solution.x[-1]), case.kind.endswith("blocks")
    if case.kind.startswith("Lyapunov"):
        P = np.asarray(solution.x[0]) if is_blocks else unpack(np.asarray(solution.x))
        value = np.diag(P) @ case.units**-2
    return float(abs(value / case.value - 1))
