"""Whether the answer to a game with a convex shared constraint is right, or the game infeasible.

To prove it infeasible, sum the constraints, with their prices as weights. That sum is convex, so it
lies above its tangent. If the tangent is positive for all strategies, none of them is feasible.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.pseudorandom import pseudorandom
from sqp_jax._base.trees import dot, largest, normalised, positive_or, ratio, select
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution, Status
from sqp_jax._methods.base import status_if
from sqp_jax._methods.stopping.sizes import PROBE
from sqp_jax._models.games.shared import Priced, Rows
from sqp_jax._sets.box import Box

# After a solve, the function may exceed its limit by this many times `tol`, relative to its own
# size. The general test judges it beside its prices, and huge prices could hide a violation.
_SLACK = 100
# For each precision in bits: a proof must rule out all strategies within this many times the game's
# own scale.
_REACH = {64: 1e8, 32: 1e4}


class Certifying(Priced):
    """A `Priced` operator that can prove infeasibility, where its prices rise for ever."""

    strategies: Box

    def proves_infeasible(self, x: Array) -> Array:
        x, prices = jnp.split(x, [len(x) - len(self.limit)])
        return self.prices_prove_infeasible(x, self.units * prices)

    def prices_prove_infeasible(self, x: Array, prices: Array) -> Array:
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


def _stationarity(
    game: Certifying, x: Array, length: Array, prices: Array, row_force: Array
) -> Array:
    """The natural residual of the strategies alone, relative to the largest of its terms."""

    def terms(y: Array) -> Array:
        return jnp.stack([game.inner(y), jax.vjp(game.excess, y)[1](prices)[0], row_force])

    box = game.strategies
    nearby = box.project(x + PROBE * length * pseudorandom(x.shape, x.dtype))
    here, there = jax.lax.map(terms, jnp.stack([x, nearby]))
    step = ratio(here.sum(axis=0), largest((here, (there - here) / PROBE)))
    return largest(x - box.project(x - length * step)) / length


def examine(solution: Solution, game: Certifying, rows: Rows, tol: Array) -> tuple[Array, Point]:
    """The final status and certificate, after testing the answer in the user's own units."""
    x, excess, length = solution.x, game.excess(solution.x), game.length(solution.x)
    nearby = game.excess(game.strategies.project(x + length * pseudorandom(x.shape, x.dtype)))
    size = jnp.abs(game.limit) + positive_or(jnp.abs(nearby - excess), 0)
    unmet = jnp.any(excess > _SLACK * tol * size)
    prices, others = jnp.split(solution.multiplier, [len(excess)])
    # Only a constraint that binds may have a price. The general test has seen to small errors, so
    # this one looks only for the gross ones that prices in the wrong units can hide from it.
    gross = jnp.sqrt(tol)
    binding = jnp.where(excess >= -gross * size, prices, 0)
    row_force = rows.matrix.adjoint(others)[: len(x)]
    wrong = unmet | (_stationarity(game, x, length, binding, row_force) > gross)
    status = status_if(solution.converged & wrong, Status.MAX_ITERATIONS, solution.status)

    alone = game.prices_prove_infeasible(x, prices)
    weights = normalised(jnp.concatenate([prices, jnp.where(alone, 0, others)]))
    own, others = jnp.split(weights, [len(excess)])
    ends = jnp.where(others > 0, rows.upper, jnp.where(others < 0, rows.lower, 0))

    def summed(y: Array) -> Array:
        values = rows.matrix.apply(jnp.pad(y, (0, len(own))))
        return dot(own, game.excess(y)) + dot(others, values - ends)

    proved = (unmet | (status == int(Status.INFEASIBLE))) & game.is_positive(summed, x)
    certificate = select(proved, Point(jnp.zeros_like(x), weights), solution.certificate)
    return status_if(proved, Status.INFEASIBLE, status), certificate
