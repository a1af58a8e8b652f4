"""A solution of a general problem, written as the fixed point of a step for the derivative."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._core.method import FixedPoint
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.scaling import equilibrate
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.trees import positive_or
from sqp_jax._splitting.curvature import FIRST_ROUNDS, fit_metric
from sqp_jax._splitting.penalty import multiplier_ratio
from sqp_jax._splitting.simultaneous import Simultaneous
from sqp_jax._splitting.sweep import Metric

# beta is the ratio of the multiplier to x, but within this factor of the ratio of f(x) to x. A
# multiplier that is not unique may be huge, and GMRES would then stall.
_BETA_RANGE = 1e2
# beta is also at least this share of the operators' mean curvature, for the same reason.
_MIN_BETA = 1e-2


def _metric_at(main: Problem, z: Point) -> Metric:
    """A metric for the step. Any metric gives the same derivative, but GMRES needs a good one."""
    scaling = equilibrate(main, Units.of(main, z.x).lengths)
    force = trees.norm(trees.multiply(scaling.columns, main.evaluate(z.x)))
    beta = positive_or(force / trees.norm(trees.divide(z.x, scaling.columns)), 1)
    beta = jnp.clip(
        positive_or(multiplier_ratio(scaling, z), beta), beta / _BETA_RANGE, beta * _BETA_RANGE
    )
    metric = fit_metric(main, scaling, beta, z.x, trees.zeros_like(z.x), FIRST_ROUNDS)
    # If the multiplier is about zero then so is beta, however stiff the operator is.
    stiffness = trees.multiply(
        scaling.coupled,
        trees.multiply(metric.curvature, trees.multiply(scaling.columns, scaling.columns)),
    )
    ones = jax.tree.map(jnp.ones_like, z.x)
    count, total = (trees.dot(ones, trees.multiply(ones, v)) for v in (scaling.coupled, stiffness))
    growth = jnp.maximum(1, _MIN_BETA * total / jnp.maximum(count, 1) / beta)
    return Metric.of(
        jax.tree.map(lambda g: growth * g, metric.coupling),
        metric.curvature,
        growth * metric.penalty,
    )


def fixed_point(problem: Problem, point: Point) -> FixedPoint:
    main, _ = problem._without_slack()
    z = Point(point.x[: len(main.blocks)], point.multiplier)
    metric = _metric_at(*jax.lax.stop_gradient((main, z)))
    weights = metric.weights
    u, unravel = ravel_pytree(trees.multiply(weights, z))

    def advance(problem: Problem, u: Array) -> tuple[Array, Point]:
        outcome = Simultaneous().sweep(problem, metric, trees.divide(unravel(u), weights))
        image, _ = ravel_pytree(trees.multiply(weights, outcome.successor))
        return image, outcome.predictor._with(x=outcome.predictor.x + outcome.slack)

    return u, advance
