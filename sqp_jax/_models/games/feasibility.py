"""Whether a convex shared constraint is met, and if not, whether it can be.

The constraints, summed with their prices as weights, are convex, so they lie above their tangent.
If that is positive for all strategies, they conflict.
"""

from collections.abc import Callable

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
# By bits of precision: a proof covers all strategies within so many times the game's own length.
_REACH = {64: 1e8, 32: 1e4}


class Certifying(Priced):
    """A `Priced` operator that can end a solve, whose prices would otherwise rise for ever."""

    strategies: Box

    def proves_infeasible(self, x: Array) -> Array:
        x, prices = jnp.split(x, [len(x) - len(self.limit)])
        return self.is_positive(lambda y: dot(normalised(prices), self.excess(y)), x)

    def is_positive(self, convex: Callable[[Array], Array], x: Array) -> Array:
        """Whether the tangent at x shows a convex function to be positive for all strategies."""
        value, slope = jax.value_and_grad(convex)(x)
        far = x - _REACH[jnp.finfo(x.dtype).bits] * self.length(x) * jnp.sign(slope)
        lowest, (lower, upper) = self.strategies.project(far), self.strategies._bounds(x)
        # If it still falls out there, and no bound has stopped it, it may reach 0 further on.
        falling = (lower < far) & (far < upper) & (jax.grad(convex)(lowest) * slope > 0)
        positive: Array = (value + dot(slope, lowest - x) > 0) & ~jnp.any(falling)
        return positive

    def length(self, x: Array) -> Array:
        """The size of x, plus about how far the players would move if nothing were shared."""
        force = self.inner(x)
        moved = self.strategies.project(x - force)
        reach = ratio(largest(force) * largest(moved - x), largest(self.inner(moved) - force))
        return positive_or(largest(x) + positive_or(reach, 0), 1)


def examine(solution: Solution, game: Certifying, rows: Rows, tol: Array) -> tuple[Array, Point]:
    """The status and certificate that `solution` deserves, with the limit in its own units."""
    x, excess = solution.x, game.excess(solution.x)
    nearby = game.excess(game.strategies.project(x + game.length(x) * pattern(x.shape, x.dtype)))
    size = jnp.abs(game.limit) + positive_or(jnp.abs(nearby - excess), 0)
    unmet = jnp.any(excess > _SLACK * tol * size)
    status = verdict(solution.converged & unmet, Status.MAX_ITERATIONS, solution.status)

    prices, others = jnp.split(solution.multiplier, [len(excess)])
    alone = game.proves_infeasible(jnp.concatenate([x, prices]))
    weights = normalised(jnp.concatenate([prices, jnp.where(alone, 0, others)]))
    own, others = jnp.split(weights, [len(excess)])
    ends = jnp.where(others > 0, rows.upper, jnp.where(others < 0, rows.lower, 0))

    def summed(y: Array) -> Array:
        values = rows.matrix.apply(jnp.pad(y, (0, len(own))))
        return dot(own, game.excess(y)) + dot(others, values - ends)

    proved = (unmet | (status == int(Status.INFEASIBLE))) & game.is_positive(summed, x)
    certificate = select(proved, Point(jnp.zeros_like(x), weights), solution.certificate)
    return verdict(proved, Status.INFEASIBLE, status), certificate
