"""Acceleration of the first-order form, and when it is restarted and checked."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.barriers import Barriers
from sqp_jax._core.bases import Bases
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._jax import trees
from sqp_jax._jax.control import when
from sqp_jax._jax.reductions import Norm, at_once
from sqp_jax._jax.trees import Node, positive_or, select
from sqp_jax._linalg.anderson import Anderson
from sqp_jax._splitting.iterations import Iteration, Metric, Ordered

# One iteration with Anderson acceleration, and the safeguard that keeps it convergent.
#
# After each plain iteration, Anderson's method *jumps* to a point that it extrapolates from the
# last few. If the next step shows that point to be worse, the method returns to the plain one.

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
    # The length of its step in the metric.
    size: Array

    @property
    def point(self) -> Point:
        """The predictor, with the slack as its last block."""
        return self.predictor._with(x=self.predictor.x + self.slack)


class Epoch(Node):
    """The state of the iterations since the last restart."""

    z: Point
    metric: Metric
    bases: Bases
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

    def drift(self, problem: Problem, metric: Metric) -> Point:
        """The last accepted step, which was taken in this metric.

        Only acceleration stores it. Without that, the problem is a projection, and only the
        multiplier can run away. It then moves as in (2.1d).
        """
        if self.anderson is not None:
            step: Point = trees.divide(self.anderson.residual, metric.weights)
            return step
        x = self.last.predictor.x
        return Point(trees.subtract(self.z.x, x), -metric.penalty * problem.violation(x))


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
    reachable = barriers.narrowed(problem, z.x, local.primal)
    outcome = iteration.sweep(reachable, local, z, epoch.bases.idle_unless(running))
    # The step is scaled so that the metric is Euclidean. Only acceleration needs it written out.
    step = trees.multiply(local.weights, trees.subtract(outcome.successor, z))
    size = outcome.length
    if anderson is not None or size is None:
        (size,) = at_once(Norm(step))
    worse = epoch.accelerated & ~(size <= _SAFEGUARD * last.size)
    counts = ~worse & jnp.isfinite(size) & outcome.accurate
    is_defined = problem._is_projection  # its operators are finite everywhere

    def review(_: object) -> tuple[Array, Metric]:
        undefined = jnp.zeros((), bool) if is_defined else ~trees.all_finite(outcome.force)
        larger = iteration.enlarged(problem, local, z, outcome)
        if extra is not None:  # the barriers' part is measured afresh at each step
            parts = zip(problem._domains, larger.curvature, extra, strict=False)
            grown = tuple(domain._metric(whole - part) for domain, whole, part in parts)
            larger = larger.with_curvature(tuple(map(jnp.maximum, grown, epoch.metric.curvature)))
        return undefined, select(undefined, epoch.metric, larger)

    undefined, metric = when(
        running & ~counts & ~worse, review, (jnp.zeros((), bool), epoch.metric)
    )
    retreat = z if is_defined else select(undefined, last.predictor, z)
    retreat = retreat if anderson is None else select(worse, anderson.image, retreat)
    successor = epoch._with(
        z=select(counts, outcome.successor, retreat),
        metric=metric,
        bases=outcome.bases,
        last=select(counts, Accepted(outcome.predictor, outcome.slack, size), last),
        first_size=jnp.where(counts & (epoch.first_size == 0), size, epoch.first_size),
        length=epoch.length + 1,
    )
    faults = diagnostics.faults + (~worse & ~jnp.isfinite(size)).astype(jnp.int32)
    return _accelerated(successor, step, counts, barriers), Diagnostics(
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


def _accelerated(epoch: Epoch, step: Point, counts: Array, barriers: Barriers) -> Epoch:
    """Jump on from the plain successor z, if the iteration that found it was accepted."""
    if epoch.anderson is None:
        return epoch
    step = select(counts, step, epoch.anderson.residual)
    anderson, jump, size = epoch.anderson.extrapolate(step, epoch.z)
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


# When to restart. The iterations between two restarts are an *epoch*.
#
# beta and the metric may change freely only at a restart.

# A restart empties Anderson's memory, so a shorter epoch would never fill it.
_SHORTEST_EPOCH = 16
# A norm's weight gives only a rough first beta. So with terms, and with the shorter memory of the
# blocks in order, the first epochs and waits are this many times shorter. That saves a quarter of
# the iterations of robust PCA.
_HASTE = 2
# After this many restarts the metric can only grow, which the proof of convergence needs.
_MAX_RESTARTS = 500
# An epoch ends when it makes up a fifth of the whole run. So epochs grow geometrically, and a hard
# problem is not restarted too often for acceleration to work.
_LONGEST_SHARE = 5


def haste(iteration: Iteration, problem: Problem) -> int:
    return _HASTE if isinstance(iteration, Ordered) and problem._has_terms else 1


class Restarts(Node):
    due: Array
    count: Array

    @classmethod
    def first(cls) -> Self:
        return cls(jnp.ones((), bool), jnp.zeros((), jnp.int32))

    def reviewed(self, epoch: Epoch, iterations: Array, haste: int) -> Self:
        long = epoch.length >= jnp.maximum(_SHORTEST_EPOCH // haste, iterations // _LONGEST_SHARE)
        due = long & (epoch.first_size > 0) & (self.count < _MAX_RESTARTS)
        return self._with(due=due)


# When the KKT residual is next measured. Each such *check* costs as much as a few iterations.

# The most iterations between two checks, and so the most that a solve can waste after it converges.
LONGEST_WAIT = 20
# Where a projection is expensive (a PSD cone), the next check is made when the rate of convergence
# so far says that it should pass. It waits at least this long, or checks would take most of the
# time.
_SHORTEST_WAIT = 3
# Until a rate has been seen, the residual's logarithm is assumed to fall by this in an iteration.
# The second rate is for an estimate from kept eigenbases, which is too low at the start.
_HOPED_RATE, _HOPED_RATE_OF_ESTIMATE = 1.0, 0.7


class Schedule(Node):
    iterations: Array
    until_check: Array
    # The iteration of the last check, and the residual there.
    checked_at: Array
    residual: Array

    @classmethod
    def first(cls, zero: Array) -> Self:
        """The first check is of the start itself, since a warm start may need no iteration."""
        none = jnp.zeros((), jnp.int32)
        return cls(none, none, none, zero)

    def waited(self, count: Array) -> Self:
        """The schedule after so many iterations without a check."""
        return self._with(iterations=self.iterations + count, until_check=self.until_check - count)

    def after(
        self,
        count: Array,
        residual: Array,
        tol: Array,
        expensive: bool,
        estimated: bool,
        haste: int,
    ) -> Self:
        """The schedule after a check, which found this residual or else `estimated` it."""
        iterations = self.iterations + count
        wait = jnp.clip(iterations, 1, LONGEST_WAIT)
        if expensive:
            since = iterations - self.checked_at
            rate = jnp.log(self.residual / residual) / since.astype(residual.dtype)
            if estimated:
                # Such a check is cheap. So if the residual has risen by chance, the next is not put
                # off, but follows the mean rate of its fall from 1.
                rate = jnp.where(rate > 0, rate, -jnp.log(residual) / iterations.astype(rate.dtype))
            hope = _HOPED_RATE_OF_ESTIMATE if estimated else _HOPED_RATE
            rate = jnp.where(since == 0, hope, rate)
            needed = positive_or(jnp.log(residual / tol) / rate, LONGEST_WAIT)
            # A solve goes on from within `tol` only if an estimate has just missed.
            needed = jnp.where(residual <= tol, 0, needed)
            wait = jnp.ceil(jnp.clip(needed, _SHORTEST_WAIT, LONGEST_WAIT)).astype(jnp.int32)
        wait = jnp.minimum(wait, jnp.maximum(LONGEST_WAIT // haste, iterations // _LONGEST_SHARE))
        return type(self)(iterations, wait, iterations, residual)
