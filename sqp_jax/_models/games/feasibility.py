"""Whether a convex shared constraint is met, and if not, whether it can be.

A limit that cannot be met drives its price up for ever, and beside a huge price every residual
looks small. So the constraint is judged here once more, in its own units.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.patterns import pattern
from sqp_jax._base.trees import dot, largest, normalised, positive_or, ratio, select
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution, Status
from sqp_jax._methods.base import verdict
from sqp_jax._models.games.shared import Priced, Rows
from sqp_jax._sets.box import Box

_SLACK = 100  # the function may exceed its limit by this many times `tol`, of its own size
_REACH = 1e4  # a proof covers all strategies within this many times the game's own length


def examine(
    solution: Solution, priced: Priced, rows: Rows, strategies: Box, tol: Array
) -> tuple[Array, Point]:
    """The status and the certificate that `solution` deserves."""
    x, length = solution.x, _length(priced, strategies, solution.x)
    excess = priced.excess(x)
    nearby = priced.excess(strategies.project(x + length * pattern(x.shape, x.dtype)))
    size = jnp.abs(priced.limit) + positive_or(jnp.abs(nearby - excess), 0)
    unmet = jnp.any(excess > _SLACK * tol * size)
    status = verdict(solution.converged & unmet, Status.MAX_ITERATIONS, solution.status)

    # The constraints, summed with the prices as weights, are convex: they lie above their tangent.
    weights = normalised(solution.multiplier)
    own, others = jnp.split(weights, [len(excess)])
    ends = jnp.where(others > 0, rows.upper, jnp.where(others < 0, rows.lower, 0))

    def summed(y: Array) -> Array:
        values = rows.matrix.apply(jnp.pad(y, (0, len(own))))
        return dot(own, priced.excess(y)) + dot(others, values - ends)

    value, slope = jax.value_and_grad(summed)(x)
    lowest = value + dot(slope, strategies.project(x - _REACH * length * jnp.sign(slope)) - x)
    proved = unmet & (lowest > 0)
    certificate = select(proved, Point(jnp.zeros_like(x), weights), solution.certificate)
    return verdict(proved, Status.INFEASIBLE, status), certificate


def _length(priced: Priced, strategies: Box, x: Array) -> Array:
    """The size of x, plus about how far the players would move if nothing were shared."""
    force = priced.inner(x)
    moved = strategies.project(x - force)
    reach = ratio(largest(force) * largest(moved - x), largest(priced.inner(moved) - force))
    return positive_or(largest(x) + positive_or(reach, 0), 1)
