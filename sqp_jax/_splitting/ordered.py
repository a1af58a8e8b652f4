"""One iteration of Algorithm 2.1, which predicts the blocks one after another.

Its parameters come from a `Metric`. Its correction is the plain step z - gamma alpha d, so it needs
no second root. docs/method.md has the proof.
"""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import ETA
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.verdict.monotonicity import is_refuted
from sqp_jax._jax import trees
from sqp_jax._splitting import inexact
from sqp_jax._splitting.sweep import Iteration, Metric, Sweep, operator_domain

# R is this share of a metric that dominates all of A'HA. The error xi involves only a triangle of
# A'HA, so (2.2) usually still holds, and the longer steps save a sixth of the iterations.
_SHARE = 0.8
# The relaxation that the paper uses.
_GAMMA = 1.9


class Ordered(Iteration):
    # The weight of the square-root term. None is the limit at 0, where the root is the projection.
    mu: Array | None

    def memory(self, problem: Problem) -> int:
        # On a projection problem, acceleration saves up to half of the iterations, but adds half to
        # their cost and triples the memory. So it is used only in float32, where plain steps stall.
        is_double = problem._dtype == jnp.float64
        return 0 if problem._is_projection and is_double else 5

    def _parameters(self, metric: Metric) -> inexact.Parameters:
        mu = jnp.asarray(0 if self.mu is None else self.mu, metric.penalty.dtype)
        # R grows by this factor, since (2.2) is stricter by its square than at mu = 0.
        strictness = jnp.sqrt((1 + mu) / (1 - mu))
        r = tuple(2 / (1 + mu) * strictness * _SHARE * g for g in metric.primal)
        return inexact.Parameters(mu, r, metric.penalty, rooted=self.mu is not None)

    def bracket(self, problem: Problem, metric: Metric, z: Point) -> Array:
        bracket: Array = z.multiplier - metric.penalty * problem.violation(z.x)
        return bracket

    def sweep(self, problem: Problem, metric: Metric, z: Point) -> Sweep:
        parameters, z = self._parameters(metric), z._with(x=operator_domain(problem, z.x))
        prediction, force = inexact.predict(problem, parameters, z), problem.evaluate(z.x)
        sums = inexact.sum_up(parameters, z, prediction)
        d = inexact.direction(parameters, z, prediction)
        return Sweep(
            predictor=prediction.point,
            successor=trees.add_scaled(z, -_GAMMA * inexact.step_length(sums), d),
            slack=(),
            centre=z.x,
            force=force,
            error=prediction.xi,
            accurate=inexact.is_accurate(parameters.mu, ETA, sums),
            not_monotone=is_refuted(problem, z.x, prediction.point.x),
        )

    def enlarged(self, problem: Problem, metric: Metric, z: Point, outcome: Sweep) -> Metric:
        """R doubles, as it does in `InexactSQP`."""
        return metric.with_curvature(trees.add_scaled(metric.curvature, 1, metric.primal))
