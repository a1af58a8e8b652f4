"""A solution of a general problem as the fixed point of a step, which the derivative needs."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._base import trees
from sqp_jax._base.trees import positive_or
from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods.base import FixedPoint
from sqp_jax._methods.general.curvature import FIRST_ROUNDS, fit_metric
from sqp_jax._methods.general.penalty import spread
from sqp_jax._methods.general.simultaneous import Simultaneous
from sqp_jax._methods.general.sweep import Metric
from sqp_jax._methods.tools.scaling import equilibrate

_BETA_RANGE = 1e2  # how far the multiplier's size may move beta from the force's
_LEAST_BETA = 1e-2  # as a share of the operators' mean curvature


def _metric_at(main: Problem, z: Point) -> Metric:
    """Any metric gives the right derivative. A fitting one makes it quick to find."""
    scaling = equilibrate(main)
    force = trees.norm(trees.times(scaling.columns, main.evaluate(z.x)))
    beta = positive_or(force / trees.norm(trees.over(z.x, scaling.columns)), 1)
    beta = jnp.clip(positive_or(spread(scaling, z), beta), beta / _BETA_RANGE, beta * _BETA_RANGE)
    metric = fit_metric(main, scaling, beta, z.x, trees.zeros_like(z.x), FIRST_ROUNDS)
    # Where the multiplier is zero to within tol, so is beta, though the operator may be stiff.
    stiffness = trees.times(
        scaling.coupled,
        trees.times(metric.curvature, trees.times(scaling.columns, scaling.columns)),
    )
    ones = jax.tree.map(jnp.ones_like, z.x)
    count, total = (trees.dot(ones, trees.times(ones, v)) for v in (scaling.coupled, stiffness))
    growth = jnp.maximum(1, _LEAST_BETA * total / jnp.maximum(count, 1) / beta)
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
    u, unravel = ravel_pytree(trees.times(weights, z))

    def advance(problem: Problem, u: Array) -> tuple[Array, Point]:
        outcome = Simultaneous().sweep(problem, metric, trees.over(unravel(u), weights))
        image, _ = ravel_pytree(trees.times(weights, outcome.successor))
        return image, outcome.predictor._with(x=outcome.predictor.x + outcome.slack)

    return u, advance
