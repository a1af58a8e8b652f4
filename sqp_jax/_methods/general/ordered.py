"""One iteration of Algorithm 2.1, with the blocks predicted in order, in a metric found for it.

Its correction is z - gamma alpha d, which needs no second root. docs/method.md has the proof.
"""

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods.base import ETA
from sqp_jax._methods.general.sweep import Iteration, Metric, Sweep, operator_domain
from sqp_jax._methods.paper import inexact
from sqp_jax._methods.stopping.monotonicity import is_refuted

# xi holds only a triangle of A'HA, so a share of the metric that outweighs all of it will do.
_SHARE = 0.8
_GAMMA = 1.9  # the paper's


class Ordered(Iteration):
    # The weight of the root. None is its limit at 0, the projection.
    mu: Array | None

    def memory(self, problem: Problem) -> int:
        # Acceleration saves a projection problem up to half its iterations, but adds half to their
        # cost and triples the memory. In float32 it is needed, as plain steps stall in rounding.
        is_double = problem._dtype == jnp.float64
        return 0 if problem._is_projection and is_double else 5

    def _parameters(self, metric: Metric) -> inexact.Parameters:
        mu = jnp.asarray(0 if self.mu is None else self.mu, metric.penalty.dtype)
        # (2.2) is stricter by the square of this factor than at mu = 0.
        strictness = jnp.sqrt((1 + mu) / (1 - mu))
        r = tuple(2 / (1 + mu) * strictness * _SHARE * g for g in metric.primal)
        return inexact.Parameters(mu, r, metric.penalty, rooted=self.mu is not None)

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
