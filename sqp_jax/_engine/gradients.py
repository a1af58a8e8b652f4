"""Derivatives of a solution, from its optimality conditions.

A solution is a fixed point u = T(u, data) of the default method's step, whichever method found
it. So (I - dT/du) u' = (dT/ddata) data', which is solved without forming a matrix.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import gmres

from sqp_jax._base.trees import largest, norm, positive_or
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Solution
from sqp_jax._methods.adaptive.method import fixed_point

Linear = Callable[[Array], Array]

# A small system gets a long GMRES basis, and a large one a short basis that stays in cache.
_BASIS_ENTRIES, _SHORTEST_CYCLE = 2**18, 10
# The solve gives up after a round that gains next to nothing.
_ROUND_STEPS, _MOST_ROUNDS = 300, 300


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
    u, advance = fixed_point(problem, point)
    _, linear = jax.linearize(advance, problem, u)
    still = jax.tree.map(_zero_tangent, problem)
    # Zero keeps a member that failed from delaying the others; NaN then marks its derivative.
    mark = jnp.where(converged, 1, jnp.nan).astype(u.dtype)

    def solve(matvec: Linear, rhs: Array) -> Array:
        return mark * _solve_linear(matvec, jnp.where(converged, rhs, 0))

    rhs = linear(tangents[0], jnp.zeros_like(u))[0]
    du = jax.lax.custom_linear_solve(lambda v: v - linear(still, v)[0], rhs, solve, solve)
    return point, jax.tree.map(lambda change: mark * change, linear(tangents[0], du)[1])


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
        return jnp.zeros_like(leaf)
    return np.zeros(jnp.shape(leaf), jax.dtypes.float0)


def _solve_linear(matvec: Linear, rhs: Array) -> Array:
    """The solution, or NaN if it cannot be found.

    I - dT/du may be singular. But T is nonexpansive, so its null space lies apart from its range,
    and GMRES solves the system whenever it has a solution.
    """
    wanted, accepted = (1e-7, 2e-6) if rhs.dtype == jnp.float64 else (1e-5, 1e-3)
    top = positive_or(largest(rhs), 1)
    scale = top * positive_or(norm(rhs / top), 1)
    rhs = rhs / scale
    restart = min(rhs.size, max(_SHORTEST_CYCLE, _BASIS_ENTRIES // rhs.size))
    Carry = tuple[Array, Array, Array, Array]

    def improve(carry: Carry) -> Carry:
        x, left, _, rounds = carry
        cycles = max(2, _ROUND_STEPS // restart)
        better, _ = gmres(
            matvec, rhs, x, tol=wanted, restart=restart, maxiter=cycles, solve_method="incremental"
        )
        now = norm(matvec(better) - rhs)
        return jnp.where(now < left, better, x), jnp.fmin(now, left), now < 0.97 * left, rounds + 1

    x, left, _, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > 2 * wanted) & carry[2] & (carry[3] < _MOST_ROUNDS),
        improve,
        (jnp.zeros_like(rhs), norm(rhs), jnp.asarray(True), jnp.zeros((), jnp.int32)),
    )
    return jnp.where(left <= accepted, scale * x, jnp.nan)
