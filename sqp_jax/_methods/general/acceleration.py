"""One iteration, with Anderson's acceleration and its safeguard."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import when
from sqp_jax._base.trees import Node, positive_or, select
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.anderson import Anderson
from sqp_jax._methods.general.sweep import Iteration, Metric

_SAFEGUARD = 1.5  # an accelerated point may have this many times the step of the one before
# The k-th jump of an epoch is at most this many times the first step, over k to this power. Their
# sum is then finite, so they cannot undo convergence.
_JUMP_BUDGET, _JUMP_DECAY = 1e6, 1.1


class Accepted(Node):
    """The last iteration that counted."""

    predictor: Point
    slack: Arrays
    # The norm of its step.
    size: Array


class Epoch(Node):
    """The iterations since the last restart."""

    z: Point
    metric: Metric
    anderson: Anderson
    # Whether z is an accelerated point. If it proves worse, `anderson.image` takes its place.
    accelerated: Array
    last: Accepted
    first_size: Array
    length: Array

    def restarted(self, metric: Metric) -> Self:
        """Go on from the last predictor, with an empty memory."""
        return self._with(
            z=self.last.predictor,
            metric=metric,
            anderson=self.anderson.cleared(),
            accelerated=jnp.zeros_like(self.accelerated),
            first_size=jnp.zeros_like(self.first_size),
            length=jnp.zeros_like(self.length),
        )


class Symptoms(Node):
    """How often an operator was not finite, and whether one was caught not being monotone."""

    faults: Array
    not_monotone: Array


class _Result(Node):
    image: Point
    residual: Point
    metric: Metric
    last: Accepted


def iterate(
    iteration: Iteration, problem: Problem, epoch: Epoch, symptoms: Symptoms, running: Array
) -> tuple[Epoch, Symptoms]:
    """One sweep. It counts, or is thrown away for one of three reasons."""
    z, weights = epoch.z, epoch.metric.weights
    outcome = iteration.sweep(problem, epoch.metric, z)
    residual = trees.times(weights, trees.subtract(outcome.successor, z))
    size = trees.norm(residual)
    worse = epoch.accelerated & ~(size <= _SAFEGUARD * epoch.last.size)
    counts = ~worse & jnp.isfinite(size) & outcome.accurate

    def discard(_: _Result) -> _Result:
        # 1. Acceleration made things worse. 2. The operator is undefined at z. 3. (2.2) fails.
        undefined = ~trees.all_finite(outcome.force)
        retreat = select(worse, epoch.anderson.image, select(undefined, epoch.last.predictor, z))
        larger = iteration.enlarged(problem, epoch.metric, z, outcome)
        metric = select(worse | undefined, epoch.metric, larger)
        return _Result(retreat, epoch.anderson.residual, metric, epoch.last)

    usual = _Result(
        outcome.successor, residual, epoch.metric, Accepted(outcome.predictor, outcome.slack, size)
    )
    result = when(running & ~counts, discard, usual)
    anderson, jump = epoch.anderson.extrapolate(result.residual, result.image, size)
    first_size = jnp.where(counts & (epoch.first_size == 0), size, epoch.first_size)
    allowed = _JUMP_BUDGET * first_size / (epoch.length + 1).astype(size.dtype) ** _JUMP_DECAY
    reach = jnp.sqrt(trees.weighted_dot(trees.times(weights, weights), jump, jump))
    share = positive_or(jnp.minimum(1, allowed / reach), 0)
    return Epoch(
        z=select(counts & (share > 0), trees.add_scaled(result.image, share, jump), result.image),
        metric=result.metric,
        anderson=anderson.cleared(~counts),
        accelerated=counts & (epoch.anderson.count > 0),
        last=result.last,
        first_size=first_size,
        length=epoch.length + 1,
    ), Symptoms(
        symptoms.faults + (~worse & ~jnp.isfinite(size)).astype(jnp.int32),
        symptoms.not_monotone | outcome.not_monotone,
    )
