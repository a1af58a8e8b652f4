"""One iteration with Anderson acceleration, and the safeguard that keeps it convergent.

After each plain iteration, Anderson's method *jumps* to a point that it extrapolates from the last
few. If the next step shows that point to be worse, the method returns to the plain one.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.barriers import Barriers
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._jax import trees
from sqp_jax._jax.control import when
from sqp_jax._jax.reductions import Norm, at_once
from sqp_jax._jax.trees import Node, positive_or, select
from sqp_jax._linalg.anderson import Anderson
from sqp_jax._splitting.sweep import Iteration, Metric

# An accelerated point is dropped if its step is more than this many times the previous step.
# Without that test, some problems take a hundred times the iterations.
_SAFEGUARD = 1.5
# The k-th jump of an epoch is at most this many times the first step, divided by k to this power.
# The jumps then have a finite sum, which the proof of convergence needs.
_JUMP_BUDGET, _JUMP_DECAY = 1e6, 1.1


class Accepted(Node):
    """The last iteration that was not rejected."""

    predictor: Point
    slack: Arrays
    # Its step, scaled so that the metric is Euclidean, and the norm of that.
    step: Point
    size: Array


class Epoch(Node):
    """The state of the iterations since the last restart."""

    z: Point
    metric: Metric
    anderson: Anderson | None
    # Whether z is an accelerated point. If it proves worse, `anderson.image` takes its place.
    accelerated: Array
    last: Accepted
    # The norm of the epoch's first step, or 0 before it, and the number of iterations so far.
    first_size: Array
    length: Array

    def restarted_if(self, due: Array) -> Self:
        """Go on from the last predictor, with an empty memory."""
        return self._with(
            z=select(due, self.last.predictor, self.z),
            anderson=self.anderson and self.anderson.cleared(due),
            accelerated=self.accelerated & ~due,
            first_size=jnp.where(due, 0, self.first_size),
            length=jnp.where(due, 0, self.length),
        )


class Diagnostics(Node):
    """How often an operator was not finite, and whether one was seen not to be monotone."""

    faults: Array
    not_monotone: Array


def iterate(
    iteration: Iteration,
    problem: Problem,
    barriers: Barriers,
    epoch: Epoch,
    diagnostics: Diagnostics,
    running: Array,
) -> tuple[Epoch, Diagnostics]:
    """Make one iteration, and accept or reject it.

    It is rejected if acceleration made things worse, if the operator is undefined at z, or if the
    accuracy criterion (2.2) fails. In the last case the metric is enlarged.
    """
    z, last, anderson = epoch.z, epoch.last, epoch.anderson
    z = z._with(x=barriers.within_reach(z.x, last.predictor.x))
    local, extra = with_barriers(iteration, problem, barriers, epoch.metric, z)
    outcome = iteration.sweep(barriers.narrowed(problem, z.x, local.primal), local, z)
    step = trees.multiply(local.weights, trees.subtract(outcome.successor, z))
    (size,) = at_once(Norm(step))
    worse = epoch.accelerated & ~(size <= _SAFEGUARD * last.size)
    counts = ~worse & jnp.isfinite(size) & outcome.accurate

    def review(_: object) -> tuple[Array, Metric]:
        undefined = ~trees.all_finite(outcome.force)
        larger = iteration.enlarged(problem, local, z, outcome)
        if extra is not None:  # the barriers' part is measured afresh at each step
            parts = zip(problem._domains, larger.curvature, extra, strict=False)
            grown = tuple(domain._metric(whole - part) for domain, whole, part in parts)
            larger = larger.with_curvature(tuple(map(jnp.maximum, grown, epoch.metric.curvature)))
        return undefined, select(undefined, epoch.metric, larger)

    undefined, metric = when(
        running & ~counts & ~worse, review, (jnp.zeros((), bool), epoch.metric)
    )
    retreat = select(undefined, last.predictor, z)
    retreat = retreat if anderson is None else select(worse, anderson.image, retreat)
    successor = epoch._with(
        z=select(counts, outcome.successor, retreat),
        metric=metric,
        last=select(counts, Accepted(outcome.predictor, outcome.slack, step, size), last),
        first_size=jnp.where(counts & (epoch.first_size == 0), size, epoch.first_size),
        length=epoch.length + 1,
    )
    faults = diagnostics.faults + (~worse & ~jnp.isfinite(size)).astype(jnp.int32)
    return _accelerated(successor, counts, barriers), Diagnostics(
        faults, diagnostics.not_monotone | outcome.not_monotone
    )


def with_barriers(
    iteration: Iteration, problem: Problem, barriers: Barriers, metric: Metric, z: Point
) -> tuple[Metric, Arrays | None]:
    """The metric for one step from z, and the curvature that barriers have added to it."""
    if not barriers.are_possible:
        return metric, None
    extra = barriers.curvature(problem, z.x, iteration.bracket(problem, metric, z))
    return metric.with_curvature(trees.add_scaled(metric.curvature, 1, extra)), extra


def _accelerated(epoch: Epoch, counts: Array, barriers: Barriers) -> Epoch:
    """Jump on from the plain successor z, if the iteration that found it was accepted."""
    if epoch.anderson is None:
        return epoch
    anderson, jump, size = epoch.anderson.extrapolate(epoch.last.step, epoch.z)
    # An entry near a barrier hardly counts in the fit, so it ignores a jump that is long beside it.
    gaps = barriers.distances(epoch.last.predictor.x)
    pairs = zip(jump.x, gaps, strict=True)
    jump = jump._with(x=tuple(jnp.where((d > 0) & (jnp.abs(j) > d / 2), 0, j) for j, d in pairs))
    allowed = _JUMP_BUDGET * epoch.first_size / epoch.length.astype(size.dtype) ** _JUMP_DECAY
    (reach,) = at_once(Norm(trees.multiply(epoch.metric.weights, jump)))
    share = positive_or(jnp.minimum(1, allowed / reach), 0)
    return epoch._with(
        z=select(counts & (share > 0), trees.add_scaled(epoch.z, share, jump), epoch.z),
        anderson=anderson.cleared(~counts),
        accelerated=counts & (epoch.anderson.count > 0),
    )
