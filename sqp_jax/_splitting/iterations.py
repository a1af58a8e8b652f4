"""The two iterations that the first-order form may repeat, and their common interface."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.bases import ERROR_SHARE, Bases
from sqp_jax._core.method import ETA
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.verdict.optimality import is_refuted
from sqp_jax._jax import trees
from sqp_jax._jax.trees import Node, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._splitting import inexact

# The interface of an iteration, and its metric. A *sweep* is one iteration over all the blocks.


class Metric(Node):
    """The diagonal metric: G = coupling + curvature on the blocks, and beta H on the rows."""

    # The part of G that dominates beta A'HA, and the part C that dominates the operators'
    # Jacobians.
    coupling: Arrays
    curvature: Arrays
    penalty: Array
    # G, and the square root of the whole metric (2.4). Multiplying by that makes norms Euclidean.
    primal: Arrays
    weights: Point

    @classmethod
    def of(cls, coupling: Arrays, curvature: Arrays, penalty: Array) -> "Metric":
        primal = trees.add_scaled(coupling, 1, curvature)
        weights = Point(jax.tree.map(jnp.sqrt, primal), jax.lax.rsqrt(penalty))
        return cls(coupling, curvature, penalty, primal, weights)

    def with_curvature(self, curvature: Arrays) -> "Metric":
        return self.of(self.coupling, curvature, self.penalty)


class Sweep(Node):
    """The outcome of one iteration from z."""

    predictor: Point
    successor: Point
    # The value of the slack block, if the iteration solves for it separately.
    slack: Arrays
    # Where the operators were first called, their values there, and the error xi.
    centre: Arrays
    force: Arrays
    error: Arrays
    # Whether criterion (2.2) holds, and whether the operators were seen not to be monotone.
    accurate: Array
    not_monotone: Array
    bases: Bases
    # From `Ordered` alone: the length of the step, and the left side of (2.2) over its right.
    length: Array | None = None
    excess: Array | None = None


class Iteration(Node):
    """A way to predict and correct."""

    def memory(self, problem: Problem) -> int:
        """How many past steps Anderson's method remembers. 0 switches it off."""
        raise NotImplementedError

    def split(self, problem: Problem) -> tuple[Problem, ConvexSet | None]:
        """The blocks that are iterated on, and the set of a slack that is solved for exactly."""
        return problem, None

    def bracket(self, problem: Problem, metric: Metric, z: Point) -> Array:
        """lambda - beta H (A x - b), against which (2.10) moves the first block."""
        raise NotImplementedError

    def bases(self, problem: Problem) -> Bases:
        """The eigenbases for the first sweep."""
        return Bases.none()

    def sweep(self, problem: Problem, metric: Metric, z: Point, bases: Bases) -> Sweep:
        raise NotImplementedError

    def enlarged(self, problem: Problem, metric: Metric, z: Point, outcome: Sweep) -> Metric:
        """A larger R, after (2.2) has failed or an operator was not finite."""
        raise NotImplementedError


def _operator_domain(problem: Problem, x: Arrays) -> Arrays:
    """The nearest point at which the operators may be called.

    A corrected point may lie outside its set, where an operator need not be defined. An affine
    operator is defined everywhere, so its block is not projected if that is expensive.
    """
    moved = [
        i
        for i, block in enumerate(problem.blocks)
        if block.domain._separable or not block._is_affine(problem._dtype)
    ]
    return problem._project_some(x, moved)


# One iteration that predicts all the blocks at once.
#
# It is the prediction (2.10)-(2.12) at mu = 0. Its error has one part from the operators and one
# from the couplings. The metric absorbs the second, so only the first needs a correction.
# docs/method.md has the proof.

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

    def sweep(self, problem: Problem, metric: Metric, z: Point, bases: Bases) -> Sweep:
        """One iteration. Here z.multiplier is lambda - beta H (A x - b), the bracket in (2.10)."""
        (main, slack), g = self.split(problem), metric.primal
        centre = _operator_domain(main, z.x)
        force = main.evaluate(centre)
        q = trees.subtract(force, main.adjoint(z.multiplier))
        steps = tuple(1 / part for part in g)
        predicted = main.prox(trees.subtract(z.x, trees.divide(q, g)), steps)  # (2.10)-(2.12)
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
            bases=bases,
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

        def grow(domain: ConvexSet, c: Array, g: Array, error: Array, move: Array) -> Array:
            slope = _GROWTH * error / jnp.abs(move)
            secant = jnp.minimum(slope, positive_or(enough, _MAX_GROWTH) * g)
            broke = finite & (error**2 > ETA**2 * (c * move) * (g * move))
            c = jnp.where(broke, jnp.maximum(_GROWTH * c, secant), c)
            grown = jnp.where(jnp.isfinite(error), c, c + _GROWTH * g)
            return jnp.max(grown).reshape(g.shape) if g.size == 1 else _tied(domain, grown, g)

        return metric.with_curvature(
            tuple(map(grow, problem._domains, metric.curvature, g, errors, moves))
        )


def _tied(domain: ConvexSet, curvature: Array, g: Array) -> Array:
    """The curvature in the shape of the metric g, which barriers may have given one entry each."""
    return curvature if curvature.shape == g.shape else domain._metric(curvature)


def _significant(metric: Metric, centre: Arrays, force: Arrays, error: Arrays) -> Arrays:
    """The part of the error xi that rounding in the operator cannot explain."""
    parts = zip(error, force, centre, metric.curvature, strict=True)
    return tuple(
        jnp.maximum(jnp.abs(xi) - rounding.of_formula(x.dtype) * (jnp.abs(f) + c * jnp.abs(x)), 0)
        for xi, f, x, c in parts
    )


# One iteration of Algorithm 2.1, which predicts the blocks one after another.
#
# Its parameters come from a `Metric`. Its correction is the plain step z - gamma alpha d, so it
# needs no second root. docs/method.md has the proof.

# R is this share of a metric that dominates all of A'HA. The error xi involves only a triangle of
# A'HA, so (2.2) usually still holds, and the longer steps save a sixth of the iterations.
_SHARE = 0.8
# The relaxation that the paper uses.
_GAMMA = 1.9
# Where (2.2) fails, R grows by this factor beyond what would have done. It often fails only just,
# and doubling R would then halve the speed until the next restart.
_MARGIN = 1.05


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

    def bases(self, problem: Problem) -> Bases:
        return Bases.of(problem)

    def sweep(self, problem: Problem, metric: Metric, z: Point, bases: Bases) -> Sweep:
        parameters, z = self._parameters(metric), z._with(x=_operator_domain(problem, z.x))
        prediction, bases = inexact.predict(problem, parameters, z, bases)
        sums = inexact.sum_up(parameters, z, prediction)
        d, tau = inexact.direction(parameters, z, prediction), _GAMMA * inexact.step_length(sums)
        return Sweep(
            predictor=prediction.point,
            successor=trees.add_scaled(z, -tau, d),
            slack=(),
            centre=z.x,
            force=problem.evaluate(z.x),
            error=prediction.xi,
            accurate=inexact.is_accurate(parameters.mu, ETA, sums),
            not_monotone=is_refuted(problem, z.x, prediction.point.x),
            bases=bases.allowing(ERROR_SHARE * jnp.sqrt(sums.distance), parameters.g.x),
            length=tau * jnp.sqrt(sums.direction),
            excess=sums.error / inexact.allowed_error(parameters.mu, ETA, sums),
        )

    def enlarged(self, problem: Problem, metric: Metric, z: Point, outcome: Sweep) -> Metric:
        """R grows by about the factor that (2.2) asks for, and at most doubles.

        The left side of (2.2) goes as 1 / R, and the right side as R.
        """
        assert outcome.excess is not None
        more = jnp.fmin(_MARGIN * jnp.sqrt(outcome.excess), 2) - 1
        more = jnp.where(outcome.accurate, 1, more)  # then the step itself was not finite
        return metric.with_curvature(trees.add_scaled(metric.curvature, more, metric.primal))
