"""Blocks with a nonsmooth term, or on a ball or a cone, in random units and with a planted answer.

Each kind plants a point x and a subgradient s there. The operator f(u) = slope (u - x) + A'y - s
then makes x the one solution. About one zero in five is degenerate, with no force to hold it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import sqp_jax as sj
from benchmarks.families import random_units

# The number of rows, and the block's shape.
SIZES = ((3, (4, 3)), (25, (20, 3)), (30, (12, 12)))
# The units of x, of the cost and of each row spread over this many decades either way.
_DECADES = 4
# So many like blocks share the rows, in the kind "agents".
_AGENTS = 5


class Planted(NamedTuple):
    x: np.ndarray
    subgradient: np.ndarray
    # The arguments `domain` and `term` of the block, given the units of x and of the cost.
    parts: Callable[[Any, float], dict]
    # Whether each entry may have its own unit.
    is_separable: bool = False


class Huber(NamedTuple):
    """A term of the user's own: weight * |x| beyond the width, and a parabola within it."""

    weight: Any
    width: Any

    def prox(self, x, step):
        pull = step * self.weight
        return x - pull * x / jax.numpy.maximum(abs(x), self.width + pull)


def _normal(rng: np.random.Generator, shape: tuple, is_complex: bool = False) -> np.ndarray:
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def _inside(rng: np.random.Generator, shape: tuple | int) -> np.ndarray:
    """Shares of the largest force that leaves a zero where it is."""
    return np.where(rng.random(shape) < 0.2, 1, rng.uniform(0, 0.9, shape))


def _l1(rng: np.random.Generator, shape: tuple, is_complex: bool = False) -> Planted:
    v, weight = _normal(rng, shape, is_complex), rng.choice([0, 0.5, 1, 2], shape)
    x = v * (rng.random(shape) < 0.5)
    s = weight * v / abs(v) * np.where(x == 0, _inside(rng, shape), 1)
    return Planted(x, s, lambda u, cost: {"term": sj.L1Norm(weight * cost / u)}, True)


def _l1_in_box(rng: np.random.Generator, shape: tuple) -> Planted:
    x, s, parts, _ = _l1(rng, shape)
    s += np.sign(x) * (abs(x) > 1) * rng.uniform(0, 1, shape)
    x = x.clip(-1, 1)
    return Planted(x, s, lambda u, cost: parts(u, cost) | {"domain": sj.Box(-u, u)}, True)


def _groups(rng: np.random.Generator, shape: tuple) -> Planted:
    v, weight, rows = rng.normal(size=shape), rng.uniform(0.5, 2, shape[0]), (shape[0], 1)
    is_zero = rng.random(rows) < 0.5
    s = v / np.linalg.norm(v, axis=1, keepdims=True) * np.where(is_zero, _inside(rng, rows), 1)
    return Planted(
        v * ~is_zero, weight[:, None] * s, lambda u, c: {"term": sj.GroupNorm(weight * c / u)}
    )


def _nuclear(rng: np.random.Generator, shape: tuple, is_complex: bool = False) -> Planted:
    U, _, V = np.linalg.svd(_normal(rng, shape, is_complex), full_matrices=False)
    values = rng.choice([1.0, 3.0], len(V)) * (np.arange(len(V)) <= len(V) // 3)
    s = U * np.where(values > 0, 1, _inside(rng, len(V))) @ V
    return Planted(U * values @ V, s, lambda u, cost: {"term": sj.NuclearNorm(cost / u)})


def _log_det(rng: np.random.Generator, shape: tuple, is_complex: bool = False) -> Planted:
    V = np.linalg.qr(_normal(rng, shape[1:] * 2, is_complex))[0]
    X = V * 10 ** rng.uniform(-1, 1, len(V)) @ V.conj().T
    return Planted(X, -np.linalg.inv(X), lambda _, cost: {"term": sj.NegativeLogDet(cost)})


def _entropy(rng: np.random.Generator, shape: tuple) -> Planted:
    x = np.exp(rng.normal(size=shape)) * 10.0 ** rng.choice([0, 0, -3, -12], shape)
    return Planted(x, 1 + np.log(x), lambda u, cost: {"term": sj.Entropy(cost / u)}, True)


def _huber(rng: np.random.Generator, shape: tuple) -> Planted:
    x = rng.normal(size=shape)
    return Planted(x, (2 * x).clip(-1, 1), lambda u, cost: {"term": Huber(cost / u, u / 2)})


def _balls(rng: np.random.Generator, shape: tuple) -> Planted:
    (centre, v), rows = rng.normal(size=(2, *shape)), shape[0]
    is_active = rng.random(rows) < 0.6
    radius = np.linalg.norm(v, axis=1) * np.where(is_active, 1, 2)
    s = v * (is_active * (1 - _inside(rng, rows)))[:, None]
    return Planted(centre + v, s, lambda u, _: {"domain": sj.Ball(u * radius, u * centre)})


def _on_cone(rng, ray: np.ndarray, normal: np.ndarray, inward: np.ndarray, cone) -> Planted:
    """Each row is on the boundary, at the apex or inside."""
    ray, normal = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (ray, normal))
    place, rows = rng.choice(3, (len(ray), 1), p=[0.6, 0.2, 0.2]), (len(ray), 1)
    x = (ray + (place == 2) * inward) * (place != 1)
    return Planted(x, normal * (place != 2) * (1 - _inside(rng, rows)), lambda *_: {"domain": cone})


def _second_order(rng: np.random.Generator, shape: tuple) -> Planted:
    tail = rng.normal(size=(shape[0], shape[1] - 1))
    head = np.linalg.norm(tail, axis=1, keepdims=True)
    ray, normal = np.hstack([head, tail]), np.hstack([-head, tail])
    return _on_cone(rng, ray, normal, np.eye(1, shape[1]), sj.SecondOrderCone())


def _exponential(rng: np.random.Generator, shape: tuple) -> Planted:
    rho = 2 * rng.normal(size=(shape[0] * shape[1] // 3, 1))
    ray, normal = np.hstack([rho, rho**0, np.exp(rho)]), np.hstack([rho**0, 1 - rho, -np.exp(-rho)])
    return _on_cone(rng, ray, normal, np.array([-1.0, 1, 1]), sj.ExponentialCone())


_PLANTERS = {
    "l1": _l1,
    "l1 in a box": _l1_in_box,
    "groups": _groups,
    "nuclear": _nuclear,
    "log det": _log_det,
    "entropy": _entropy,
    "own prox": _huber,
    "balls": _balls,
    "second order": _second_order,
    "exponential": _exponential,
    "complex l1": lambda *given: _l1(*given, True),
    "complex nuclear": lambda *given: _nuclear(*given, True),
    "complex log det": lambda *given: _log_det(*given, True),
    "agents": _groups,
    "infeasible balls": _balls,
    "infeasible cone": _exponential,
    "unbounded l1": _l1,
    "unbounded nuclear": _nuclear,
}
KINDS = tuple(_PLANTERS)


class Member(NamedTuple):
    """One block, with the operator slope * x + cost. Dividing x by `unit` makes it tame."""

    slope: np.ndarray
    cost: np.ndarray
    A: np.ndarray
    parts: dict
    x: np.ndarray
    unit: np.ndarray


class Case(NamedTuple):
    members: list[Member]
    b: np.ndarray
    status: sj.Status


def generate(seed: int, kind: str, size: tuple[int, tuple[int, int]]) -> Case:
    (m, shape), rng = size, np.random.default_rng([seed, KINDS.index(kind)])
    cost, rows = float(random_units(rng, (), _DECADES)), random_units(rng, m, _DECADES)
    y, members, b = _normal(rng, (m,), "complex" in kind), [], 0
    for _ in range(_AGENTS if kind == "agents" else 1):
        x, s, parts, is_separable = _PLANTERS[kind](rng, shape)
        A = _normal(rng, (m, x.size), "complex" in kind) / np.sqrt(x.size)
        unit = random_units(rng, x.shape if is_separable else (), _DECADES)
        slope, own = rng.choice([0.1, 1]), A @ x.ravel()
        if kind == "entropy":  # x log x changes by a linear function with its unit
            s = s + np.log(unit)
        if kind == "infeasible balls":  # the first row is out of their reach
            own[0] += 2 * np.sum(parts(1, 1)["domain"].radius * np.linalg.norm(A[0]))
        if kind == "infeasible cone":  # the first row asks that z, which is never negative, be so
            A[0], own[0] = np.tile([0, 0, 1], len(x)), -1
        if "unbounded" in kind:  # along x, the cost falls faster than the term grows
            A -= np.outer(own, x) / np.vdot(x, x)
            slope, s, own = 0.0, s + 0.1 * x, A @ rng.normal(size=x.size)
        force = (A.conj().T @ y).reshape(x.shape) - s - slope * x
        scaled = slope * cost / unit**2, cost / unit * force, rows[:, None] * A / np.ravel(unit)
        members.append(Member(*scaled, parts(unit, cost), unit * x, unit))
        b = b + rows * own
    statuses = {"infeasible": sj.Status.INFEASIBLE, "unbounded": sj.Status.UNBOUNDED}
    return Case(members, b, statuses.get(kind.split()[0], sj.Status.CONVERGED))


def _affine(slope: jax.Array, cost: jax.Array, x: jax.Array) -> jax.Array:
    return slope.astype(x.dtype) * x + cost


def problem(case: Case) -> sj.Problem:
    blocks = [
        sj.Block(
            jax.tree_util.Partial(_affine, np.asarray(member.slope), member.cost),
            member.A,
            shape=member.x.shape,
            **member.parts,
        )
        for member in case.members
    ]
    return sj.Problem(blocks, case.b)


def solve(case: Case, **options) -> sj.Solution:
    return sj.solve(problem(case), **{"max_iterations": 20_000, **options})


def error(case: Case, solution: sj.Solution) -> float:
    """The largest distance of an entry from the planted one, in units in which those are near 1."""
    pairs = zip(case.members, solution.x, strict=True)
    return max(float(np.max(abs((np.asarray(x) - m.x) / m.unit))) for m, x in pairs)
