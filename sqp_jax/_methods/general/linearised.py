"""One iteration of the default method on a general problem, and the metric that it uses.

This is the prediction (2.10)-(2.12) at mu = 0, for all blocks at once. Its error has an operator
part and a coupling part. The metric absorbs the second, so only the first is corrected.
docs/method.md has the proof.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.trees import Node, positive_or
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.base import ETA
from sqp_jax._methods.general.curvature import estimate_curvature
from sqp_jax._methods.scaling import Scaling
from sqp_jax._sets.base import ConvexSet

_MARGIN = 1.25  # C starts this far above the estimated curvature, so that (2.2) has room


class Metric(Node):
    """G = R / 2 = coupling + curvature on the blocks, and beta H on the constraints."""

    # The part of G that outweighs beta A'HA, and the part C that outweighs the operators.
    coupling: Arrays
    curvature: Arrays
    penalty: Array

    @property
    def primal(self) -> Arrays:
        return trees.add_scaled(self.coupling, 1, self.curvature)

    @property
    def weights(self) -> Point:
        """The square root of (2.4), which makes norms Euclidean."""
        return Point(jax.tree.map(jnp.sqrt, self.primal), jax.lax.rsqrt(self.penalty))


class Sweep(Node):
    """The outcome of one iteration from z."""

    predictor: Point
    slack: Array
    successor: Point
    # The projection of z's blocks, the operators there, and the error xi = f(predictor) - that.
    centre: Arrays
    force: Arrays
    error: Arrays


def sweep(main: Problem, slack: ConvexSet | None, metric: Metric, z: Point) -> Sweep:
    """Predict and correct. z.multiplier is lambda - beta H (A x - b), the bracket in (2.10)."""
    g = metric.primal
    # A corrected point may lie outside its set, where the operator need not be defined.
    centre = main.project(z.x)
    force = main.evaluate(centre)
    q = trees.subtract(force, main.adjoint(z.multiplier))
    predicted = main.project(trees.subtract(z.x, trees.over(q, g)))  # (2.10)-(2.12)
    error = trees.subtract(main.evaluate(predicted), force)
    corrected = trees.subtract(predicted, trees.over(error, g))  # z - d, with d of (2.8)

    # (2.1d), then the bracket of the next (2.10). A slack block takes its exact step here.
    reflected = jax.tree.map(lambda a, b, c: a + b - c, predicted, corrected, z.x)
    target = main.violation(reflected) - z.multiplier / metric.penalty
    level = jnp.zeros_like(target) if slack is None else slack.project(target)
    multiplier = metric.penalty * (level - target)
    return Sweep(
        Point(predicted, multiplier), level, Point(corrected, multiplier), centre, force, error
    )


def _varying(main: Problem, parts: Arrays) -> Arrays:
    """The parts for blocks that have an operator. The others cannot add to xi."""
    return tuple(
        p for p, b in zip(parts, main.blocks, strict=True) if not isinstance(b.operator, Zero)
    )


def _noise(metric: Metric, outcome: Sweep) -> Arrays:
    """How much of xi rounding in the operator can explain."""
    parts = zip(outcome.force, outcome.centre, metric.curvature, strict=True)
    return tuple(8 * jnp.finfo(x.dtype).eps * (jnp.abs(f) + c * jnp.abs(x)) for f, x, c in parts)


def _significant(metric: Metric, outcome: Sweep) -> Arrays:
    pairs = zip(outcome.error, _noise(metric, outcome), strict=True)
    return tuple(jnp.maximum(jnp.abs(error) - noise, 0) for error, noise in pairs)


def is_accurate(main: Problem, metric: Metric, z: Point, outcome: Sweep) -> Array:
    """Criterion (2.2), with only the curvature part of the metric on its right."""
    moves = trees.subtract(z.x, outcome.predictor.x)
    parts = zip(_significant(metric, outcome), moves, metric.primal, metric.curvature, strict=True)
    excess = tuple(jnp.sum(error**2 / g - ETA**2 * c * move**2) for error, move, g, c in parts)
    return jnp.asarray(sum(_varying(main, excess)) <= 0)


def is_not_monotone(main: Problem, metric: Metric, outcome: Sweep) -> Array:
    """Whether <f(u) - f(v), u - v> came out negative by far more than rounding."""
    moves = trees.subtract(outcome.predictor.x, outcome.centre)
    products = tuple(
        jnp.sum(error * move + (1e-3 * jnp.abs(error) + 1e2 * noise) * jnp.abs(move))
        for error, move, noise in zip(outcome.error, moves, _noise(metric, outcome), strict=True)
    )
    return jnp.asarray(sum(_varying(main, products)) < 0)


def enlarged(main: Problem, metric: Metric, z: Point, outcome: Sweep) -> Metric:
    """Enlarge R at the entries that broke (2.2), or at which the operator was not finite."""
    g = metric.primal
    errors, moves = _significant(metric, outcome), trees.subtract(z.x, outcome.predictor.x)
    excess = trees.dot(errors, trees.over(errors, g)) / trees.dot(moves, trees.times(g, moves))
    # C = enough * G would have satisfied (2.2). One wild value must not stop all movement.
    enough = 1.5 * jnp.minimum(jnp.minimum(excess, jnp.sqrt(excess)), 16)
    finite = trees.all_finite(errors)

    def grow(domain: ConvexSet, c: Array, g: Array, error: Array, move: Array) -> Array:
        secant = jnp.minimum(1.3 * error / jnp.abs(move), positive_or(enough, 16) * g)
        broke = finite & (error**2 > ETA**2 * c * g * move**2)
        c = jnp.where(broke, jnp.maximum(1.5 * c, secant), c)
        return domain._metric(jnp.where(jnp.isfinite(error), c, c + 3 * g))

    return metric._with(
        curvature=tuple(map(grow, main._domains, metric.curvature, g, errors, moves))
    )


def fit_metric(
    main: Problem, scaling: Scaling, beta: Array, x: Arrays, old: Arrays, rounds: Array | int
) -> Metric:
    """The metric for the penalty `beta`, with the curvature `old` brought up to date at `x`."""
    couplings, curvatures = [], []
    for i, block in enumerate(main.blocks):
        neutral = beta / scaling.columns[i] ** 2
        coupling = scaling.coupled[i] * neutral
        guess = positive_or(jnp.maximum(old[i], 0.1 * coupling), neutral)
        found = estimate_curvature(block, x[i], guess, coupling, rounds)
        # What (2.2) added fades, so that one steep place does not slow the whole solve.
        curvature = jnp.clip(0.8 * old[i], _MARGIN * found, 4 * found)
        # Where nothing else limits the step it lengthens, so that distant bounds are reached.
        least = jnp.finfo(neutral.dtype).eps * neutral
        alone = jnp.where(old[i] > 0, jnp.maximum(old[i] / 4, least), neutral)
        flat = jnp.where(coupling > 0, jnp.minimum(old[i] / 4, neutral), alone)
        couplings.append(coupling)
        curvatures.append(jnp.where(found > 0, curvature, flat))
    return Metric(tuple(couplings), tuple(curvatures), beta * scaling.rows**2)
