"""One iteration that predicts all the blocks at once.

It is the prediction (2.10)-(2.12) at mu = 0. Its error has one part from the operators and one from
the couplings. The metric absorbs the second, so only the first needs a correction. docs/method.md
has the proof.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import ETA
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.verdict.monotonicity import is_refuted
from sqp_jax._jax import trees
from sqp_jax._jax.trees import positive_or
from sqp_jax._linalg import rounding
from sqp_jax._splitting.sweep import Iteration, Metric, Sweep, operator_domain

# Where (2.2) fails, the curvature C grows by at least this factor, and to this many times the slope
# that was seen. With no margin, the next attempt would often fail again.
_GROWTH = 1.5
# But C grows to at most this many times the metric G, or one wild value would stop all movement.
_MAX_GROWTH = 16


class Simultaneous(Iteration):
    def memory(self, problem: Problem) -> int:
        return 10

    def split(self, problem: Problem) -> tuple[Problem, ConvexSet | None]:
        return problem._without_slack()

    def bracket(self, problem: Problem, metric: Metric, z: Point) -> Array:
        bracket: Array = z.multiplier
        return bracket

    def sweep(self, problem: Problem, metric: Metric, z: Point) -> Sweep:
        """One iteration. Here z.multiplier is lambda - beta H (A x - b), the bracket in (2.10)."""
        (main, slack), g = self.split(problem), metric.primal
        centre = operator_domain(main, z.x)
        force = main.evaluate(centre)
        q = trees.subtract(force, main.adjoint(z.multiplier))
        predicted = main.project(trees.subtract(z.x, trees.divide(q, g)))  # (2.10)-(2.12)
        error = trees.subtract(main.evaluate(predicted), force)
        corrected = trees.subtract(predicted, trees.divide(error, g))  # z - d, with d of (2.8)

        # (2.1d), then the bracket of the next (2.10). A slack block takes its exact step here.
        reflected = jax.tree.map(lambda a, b, c: a + b - c, predicted, corrected, z.x)
        target = main.violation(reflected) - z.multiplier / metric.penalty
        level = () if slack is None else (slack.project(target),)
        multiplier = metric.penalty * (sum(level) - target)

        # Criterion (2.2), with only the curvature part of the metric on its right. Near a barrier,
        # the square of a move alone would underflow.
        errors = _significant(metric, centre, force, error)
        parts = zip(
            main.blocks, errors, trees.subtract(z.x, predicted), g, metric.curvature, strict=True
        )
        excess = sum(
            jnp.sum(xi**2 / g - ETA**2 * (c * move) * move)
            for block, xi, move, g, c in parts
            if not isinstance(block.operator, Zero)
        )
        return Sweep(
            predictor=Point(predicted, multiplier),
            successor=Point(corrected, multiplier),
            slack=level,
            centre=centre,
            force=force,
            error=error,
            accurate=jnp.asarray(excess <= 0),
            not_monotone=is_refuted(main, centre, predicted),
        )

    def enlarged(self, problem: Problem, metric: Metric, z: Point, outcome: Sweep) -> Metric:
        """Enlarge the metric wherever (2.2) failed, or the operator was not finite."""
        g, moves = metric.primal, trees.subtract(z.x, outcome.predictor.x)
        errors = _significant(metric, outcome.centre, outcome.force, outcome.error)
        excess = trees.dot(errors, trees.divide(errors, g)) / trees.dot(
            moves, trees.multiply(g, moves)
        )
        # C = enough * G would have satisfied (2.2).
        enough = _GROWTH * jnp.minimum(jnp.minimum(excess, jnp.sqrt(excess)), _MAX_GROWTH)
        finite = trees.all_finite(errors)

        def grow(c: Array, g: Array, error: Array, move: Array) -> Array:
            slope = _GROWTH * error / jnp.abs(move)
            secant = jnp.minimum(slope, positive_or(enough, _MAX_GROWTH) * g)
            broke = finite & (error**2 > ETA**2 * (c * move) * (g * move))
            c = jnp.where(broke, jnp.maximum(_GROWTH * c, secant), c)
            grown = jnp.where(jnp.isfinite(error), c, c + _GROWTH * g)
            return jnp.max(grown).reshape(g.shape) if g.size == 1 else grown

        return metric.with_curvature(tuple(map(grow, metric.curvature, g, errors, moves)))


def _significant(metric: Metric, centre: Arrays, force: Arrays, error: Arrays) -> Arrays:
    """The part of the error xi that rounding in the operator cannot explain."""
    parts = zip(error, force, centre, metric.curvature, strict=True)
    return tuple(
        jnp.maximum(jnp.abs(xi) - rounding.of_formula(x.dtype) * (jnp.abs(f) + c * jnp.abs(x)), 0)
        for xi, f, x, c in parts
    )
