"""Derivatives of a solution, from its optimality conditions.

A solution is a fixed point u = T(u, data) of the default method's step, whichever method found
it. So (I - dT/du) u' = (dT/ddata) data', which is solved without forming a matrix.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import gmres

from sqp_jax._base.trees import largest, norm, positive_or
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Solution
from sqp_jax._methods.adaptive import scheme

Linear = Callable[[Array], Array]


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
    u, advance = scheme(problem).fixed_point(*jax.lax.stop_gradient((problem, point)))
    _, linear = jax.linearize(advance, problem, u)
    still = jax.tree.map(_zero_tangent, problem)
    # Zero keeps a member that failed from delaying the others; NaN then marks its derivative.
    mark = jnp.where(converged, 1, jnp.nan).astype(u.dtype)

    def solve(matvec: Linear, rhs: Array) -> Array:
        return mark * _solve_linear(matvec, jnp.where(converged, rhs, 0))

    rhs = linear(tangents[0], jnp.zeros_like(u))[0]
    du = jax.lax.custom_linear_solve(lambda v: v - linear(still, v)[0], rhs, solve, solve)
    return point, jax.tree.map(lambda change: mark * change, linear(tangents[0], du)[1])


def _zero_tangent(leaf: Array) -> Array:
    return jnp.zeros_like(leaf)


def _solve_linear(matvec: Linear, rhs: Array) -> Array:
    size = positive_or(largest(rhs), 1)
    x, _ = gmres(matvec, rhs / size, tol=1e-7, restart=min(rhs.size, 30), maxiter=50, solve_method="incremental")
    return jnp.where(norm(matvec(x) - rhs / size) <= 1e-5 * norm(rhs / size), size * x, jnp.nan)
