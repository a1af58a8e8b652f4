"""Proofs that a game with a convex shared constraint is infeasible.

Sum the constraints, with their prices as weights. That sum is convex, so it lies above its tangent.
If the tangent is positive for all strategies, none of them is feasible.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import status_if
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.sets.box import Box
from sqp_jax._core.solution import Solution, Status
from sqp_jax._core.verdict.certificates import radius
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax.trees import dot, largest, normalised, select
from sqp_jax._programmes.constraints import Rows
from sqp_jax._programmes.games.shared import Priced


class Certifying(Priced):
    """A `Priced` operator that can prove infeasibility, where its prices rise for ever."""

    strategies: Box

    def proves_infeasible(self, x: Array, lengths: Array) -> Array:
        x, prices = jnp.split(x, [len(x) - len(self.limit)])
        return self.is_positive(lambda y: dot(normalised(prices), self.excess(y)), x, lengths)

    def is_positive(self, convex: Callable[[Array], Array], x: Array, lengths: Array) -> Array:
        """Whether the tangent at x shows a convex function to be positive for all strategies.

        `lengths` are the units of the strategies and the prices.
        """
        (value, slope), lengths = jax.value_and_grad(convex)(x), lengths[: len(x)]
        far = x - radius(x.dtype) * (1 + largest(x / lengths)) * lengths * jnp.sign(slope)
        lowest, (lower, upper) = self.strategies.project(far), self.strategies._bounds(x)
        # If it still falls out there, and no bound has stopped it, it may reach 0 further on.
        falling = (lower < far) & (far < upper) & (jax.grad(convex)(lowest) * slope > 0)
        positive: Array = (value + dot(slope, lowest - x) > 0) & ~jnp.any(falling)
        return positive


def with_proof(
    solution: Solution, game: Certifying, domain: Box, rows: Rows
) -> tuple[Array, Point]:
    """The final status and certificate, after trying the last prices as a proof."""
    x, (prices, others) = solution.x, jnp.split(solution.multiplier, [len(game.limit)])
    whole = jnp.concatenate([x, prices])
    alone = Problem(Block(game, rows.matrix, domain, whole.shape), jnp.zeros_like(others))
    (lengths,) = Units.of(alone, (whole,)).lengths
    others = jnp.where(game.proves_infeasible(whole, lengths), 0, others)
    weights = normalised(jnp.concatenate([prices, others]))
    own, others = jnp.split(weights, [len(prices)])
    ends = jnp.where(others > 0, rows.upper, jnp.where(others < 0, rows.lower, 0))

    def summed(y: Array) -> Array:
        values = rows.matrix.apply(jnp.pad(y, (0, len(own))))
        return dot(own, game.excess(y)) + dot(others, values - ends)

    # A tangent proves nothing if it is positive only by rounding, as it may be at a feasible x. So
    # unless the solve has proved a conflict itself, the sum must be well above its terms' rounding.
    terms = dot(own, jnp.where(own > 0, jnp.abs(game.limit), 0)) + dot(abs(others), abs(ends))
    is_unmet = ~solution.converged & (summed(x) > jnp.finfo(x.dtype).eps ** 0.5 * terms)
    proved = is_unmet | (solution.status == int(Status.INFEASIBLE))
    proved &= game.is_positive(summed, x, lengths)
    certificate = select(proved, Point(jnp.zeros_like(x), weights), solution.certificate)
    return status_if(proved, Status.INFEASIBLE, solution.status), certificate
