"""Derivatives of a solution, from its optimality conditions.

A solution is a fixed point u = T(u, data) of the default method's step, whichever method found
it. So (I - dT/du) u' = (dT/ddata) data', which GMRES solves. A problem of moderate size
gets a dense factorisation as its preconditioner, and a large one forms no matrix.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.control import while_loop
from sqp_jax._base.krylov import Linear, gmres_cycle
from sqp_jax._base.members import mesh_of
from sqp_jax._base.trees import Node, largest, norm, positive_or
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Solution
from sqp_jax._methods.default import fixed_point, preconditioner

# A small system gets a long GMRES basis, and a large one a short basis that stays in cache.
_BASIS_ENTRIES, _SHORTEST_CYCLE = 2**18, 10
# The solve gives up when a round of this many steps leaves more than `_STALLED` of the residual.
_ROUND_STEPS, _MOST_ROUNDS, _STALLED = 300, 300, 0.97
# By bits of precision: the relative residual that is sought, and the most that is accepted.
_GOALS = {64: (1e-7, 2e-6), 32: (1e-5, 1e-3)}


def with_derivative(problem: Problem, solution: Solution) -> Solution:
    """The same solution, with `x` and `multiplier` now functions of the problem's data."""
    point = _attach(problem, Point(solution.x, solution.multiplier), solution.converged)
    return solution._with(x=point.x, multiplier=point.multiplier)


@jax.custom_jvp
def _attach(problem: Problem, point: Point, converged: Array) -> Point:
    return point


@_attach.defjvp
def _attach_jvp(
    primals: tuple[Problem, Point, Array], tangents: tuple[Problem, Point, Array]
) -> tuple[Point, Point]:
    problem, point, converged = primals
    # A second derivative passes through this rule, and must see the point move too.
    point = _attach(problem, point, converged)
    with mesh_of(primals), jax.default_matmul_precision("highest"):
        return point, _derivative(problem, point, converged, tangents[0])


def _derivative(problem: Problem, point: Point, converged: Array, change: Problem) -> Point:
    u, advance = fixed_point(problem, point)
    _, linear = jax.linearize(advance, problem, u)
    still = jax.tree.map(_zero_tangent, problem)
    # Zero keeps a member that failed from delaying the others; NaN then marks its derivative.
    mark = jnp.where(converged, 1, jnp.nan).astype(u.dtype)

    def system(v: Array) -> Array:
        return v - linear(still, v)[0]

    inverse = preconditioner(problem, system, u)

    def solve(matvec: Linear, rhs: Array, transposed: bool = False) -> Array:
        def precondition(v: Array) -> Array:
            return v if inverse is None else v @ inverse if transposed else inverse @ v

        return mark * _solve_linear(matvec, jnp.where(converged, rhs, 0), precondition)

    rhs = linear(change, jnp.zeros_like(u))[0]
    du = jax.lax.custom_linear_solve(system, rhs, solve, functools.partial(solve, transposed=True))
    return jax.tree.map(lambda part: mark * part, linear(change, du)[1])


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(jnp.shape(leaf), jax.dtypes.float0)


class _Search(Node):
    x: Array
    residual: Array
    # The residual's norm when the round began, and whether the last round gained too little.
    checkpoint: Array
    stalled: Array
    cycles: Array


def _solve_linear(matvec: Linear, rhs: Array, precondition: Linear) -> Array:
    """The solution, or NaN if it cannot be found.

    I - dT/du may be singular. But T is nonexpansive, so its null space lies apart from its range,
    and GMRES solves the system whenever it has a solution.
    """
    wanted, accepted = _GOALS[jnp.finfo(rhs.dtype).bits]
    top = positive_or(largest(rhs), 1)
    scale = top * positive_or(norm(rhs / top), 1)
    rhs = rhs / scale
    length = min(rhs.size, max(_SHORTEST_CYCLE, _BASIS_ENTRIES // rhs.size))
    per_round = max(2, _ROUND_STEPS // length)

    def unfinished(s: _Search) -> Array:
        return (norm(s.residual) > 2 * wanted) & ~s.stalled & (s.cycles < _MOST_ROUNDS * per_round)

    def improve(s: _Search) -> _Search:
        goal = jnp.where(unfinished(s), wanted, jnp.inf).astype(rhs.dtype)
        x = s.x + precondition(
            gmres_cycle(lambda v: matvec(precondition(v)), s.residual, length, goal)
        )
        residual = rhs - matvec(x)
        size, cycles = norm(residual), s.cycles + 1
        better, review = size < norm(s.residual), cycles % per_round == 0
        return _Search(
            jnp.where(better, x, s.x),
            jnp.where(better, residual, s.residual),
            jnp.where(review, size, s.checkpoint),
            ~better | (review & (size > _STALLED * s.checkpoint)),
            cycles,
        )

    first = _Search(
        jnp.zeros_like(rhs), rhs, norm(rhs), jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    )
    found = while_loop(unfinished, improve, first)
    return jnp.where(norm(found.residual) <= accepted, scale * found.x, jnp.nan)
