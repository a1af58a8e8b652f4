"""The first-order form: an `Iteration`, accelerated and restarted."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._core.barriers import Barriers
from sqp_jax._core.bases import Bases
from sqp_jax._core.method import FixedPoint, Form, StepReport, status_if
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.scaling import Scaling, equilibrate
from sqp_jax._core.solution import Status
from sqp_jax._core.verdict.optimality import estimate, measure_in_sets
from sqp_jax._core.verdict.sizes import forces_with_terms
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.control import repeat, when
from sqp_jax._jax.trees import Node, largest, positive_or, select, static
from sqp_jax._linalg.anderson import Anderson
from sqp_jax._splitting.acceleration import (
    LONGEST_WAIT,
    Accepted,
    Diagnostics,
    Epoch,
    Restarts,
    Schedule,
    haste,
    iterate,
    with_barriers,
)
from sqp_jax._splitting.curvature import FIRST_ROUNDS, fit_metric
from sqp_jax._splitting.iterations import Iteration, Metric, Simultaneous
from sqp_jax._splitting.no_solution import UnboundedRay
from sqp_jax._splitting.penalty import Penalty, most_beta, multiplier_ratio

# If a problem has no solution, the step tends to a constant. So a certificate is sought only when
# the step has kept this share of its length since the last check. The search costs several
# iterations. With eigenbases it costs dozens, and the second share applies.
_STALLED, _STALLED_WITH_BASES = 0.5, 0.9
# The solve fails after the operators have been infinite or NaN this many times, unless the residual
# has fallen to this share in between. Otherwise a broken operator would use up all the iterations.
_MAX_FAULTS, _PROGRESS = 100, 0.9


class FirstOrderState(Node):
    units: Units
    scaling: Scaling
    barriers: Barriers
    epoch: Epoch
    penalty: Penalty
    restarts: Restarts
    ray: UnboundedRay
    diagnostics: Diagnostics
    schedule: Schedule
    # The residual when the count of faults was last reset.
    best: Array


class FirstOrder(Form):
    """The first-order form, which runs on any problem."""

    iteration: Iteration
    # Whether the residual of every iteration is measured, for a history. That changes no step.
    records: bool = static(default=False)

    _max_iterations: ClassVar[int] = 100_000

    def init(self, problem: Problem, start: Point) -> FirstOrderState:
        iteration = self.iteration
        main = iteration.split(problem)[0]
        units = Units.of(problem, start.x)
        scaling = _with_slack(problem, equilibrate(problem._without_slack()[0], units.lengths))
        z, slack = Point(start.x[: len(main.blocks)], start.multiplier), start.x[len(main.blocks) :]
        zero, count, no = jnp.zeros((), main._dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        fitted = jax.eval_shape(
            lambda: fit_metric(main, _scaling(main, scaling), zero, z.x, (zero,) * len(z.x), 0)
        )
        metric = trees.zeros_of(fitted)
        memory = min(iteration.memory(problem), main._size)
        anderson = Anderson.empty(memory, z) if memory else None
        last = Accepted(z, slack, zero + jnp.inf)
        return FirstOrderState(
            units=units,
            scaling=scaling,
            barriers=Barriers.of(main, z.x),
            epoch=Epoch(z, metric, iteration.bases(main), anderson, no, last, zero, count),
            penalty=(Penalty.first if memory else Penalty.from_slopes)(problem, units, scaling, z),
            restarts=Restarts.first(),
            ray=UnboundedRay.none_yet(problem),
            diagnostics=Diagnostics(count, no),
            best=zero + jnp.inf,
            schedule=Schedule.first(zero),
        )

    def step(
        self, problem: Problem, state: FirstOrderState, tol: Array, remaining: Array
    ) -> tuple[FirstOrderState, StepReport]:
        """Restart if that is due, iterate up to the next check, and measure the last predictor."""
        iteration, running = self.iteration, remaining > 0
        problem = state.ray.remaining_problem(problem)
        due, count = (
            state.restarts.due & running,
            jnp.minimum(state.schedule.until_check, remaining),
        )
        state = _restart_if(due, iteration.split(problem)[0], state)
        epoch, diagnostics, history = self._iterated(problem, state, tol, count)

        last = epoch.last
        residuals = estimate(problem, state.units, last.point, tol, epoch.bases)
        metric, _ = with_barriers(iteration, problem, state.barriers, epoch.metric, last.predictor)
        drift = epoch.drift(problem, metric)
        share = _STALLED_WITH_BASES if epoch.bases.kept else _STALLED
        stalled = running & (last.size > share * state.penalty.step) & (residuals.worst > tol)
        ray, status, certificate, flaw = state.ray.examined(
            problem, state.units, residuals, drift, stalled, tol
        )
        failed = (diagnostics.faults > _MAX_FAULTS) | ~trees.all_finite(epoch.metric)
        report = StepReport(
            point=residuals.point,
            movement=jnp.where(last.size < jnp.inf, largest(drift), jnp.inf),
            # Testing a start counts as an iteration only if the start passes.
            iterations=jnp.maximum(count, (residuals.worst <= tol).astype(jnp.int32)),
            residual=jnp.where(state.ray.found, jnp.inf, residuals.worst),
            failure=status_if(failed, Status.NUMERICAL_FAILURE, status),
            certificate=certificate,
            not_monotone=diagnostics.not_monotone,
            bases=epoch.bases,
            units=state.units if epoch.bases.kept else None,
            history=history,
        )

        schedule = state.schedule.after(
            count,
            residuals.worst,
            tol,
            expensive=not problem._on_boxes,
            estimated=bool(epoch.bases.kept),
            haste=haste(iteration, problem),
        )
        progressed = residuals.worst < _PROGRESS * state.best
        checked = (
            state.penalty.observed(residuals, last.size),
            state.restarts.reviewed(epoch, schedule.iterations, haste(iteration, problem)),
            schedule,
        )
        # A check that only the limit on iterations brought on changes nothing. A solve that goes on
        # from here then takes the same steps as one that never stopped.
        unchecked = (
            state.penalty,
            state.restarts._with(due=jnp.zeros_like(due)),
            state.schedule.waited(count),
        )
        is_early = count < state.schedule.until_check
        penalty, restarts, schedule = select(is_early, unchecked, checked)
        # After a ray, the steps are exact, so that a point that looks feasible is so.
        flaw = jnp.where(ray.found, 0, flaw)
        successor = state._with(
            epoch=epoch._with(bases=epoch.bases.finer_than(flaw, unless=is_early)),
            penalty=penalty,
            restarts=restarts,
            ray=ray,
            diagnostics=diagnostics._with(faults=jnp.where(progressed, 0, diagnostics.faults)),
            best=jnp.where(progressed, residuals.worst, state.best),
            schedule=schedule,
        )
        if ray.direction is not None:
            successor = _restart_from_origin_if(ray.found & ~state.ray.found, successor)
        return successor, report

    def _iterated(
        self, problem: Problem, state: FirstOrderState, tol: Array, count: Array
    ) -> tuple[Epoch, Diagnostics, Array | None]:
        """Make `count` iterations and, if the form `records`, measure each of them."""
        Carry = tuple[Epoch, Diagnostics, Array | None]

        def advance(k: Array, carry: Carry) -> Carry:
            epoch, diagnostics, history = carry
            epoch, diagnostics = iterate(
                self.iteration, problem, state.barriers, epoch, diagnostics, k < count
            )
            if history is not None:
                found = measure_in_sets(problem, state.units, epoch.last.point, tol, epoch.bases)
                history = history.at[k].set(jnp.where(state.ray.found, jnp.inf, found.worst))
            return epoch, diagnostics, history

        blank = jnp.full(LONGEST_WAIT, jnp.nan, tol.dtype) if self.records else None
        return repeat(count, advance, (state.epoch, state.diagnostics, blank))

    def _recording(self) -> Self:
        return self._with(records=True)

    def fixed_point(self, problem: Problem, point: Point) -> FixedPoint:
        return step_as_fixed_point(problem, point)


def _with_slack(problem: Problem, scaling: Scaling) -> Scaling:
    """Extend a scaling to the slack, if there is one, which has the units of its rows."""
    if problem._without_slack()[1] is None:
        return scaling
    columns, coupled = 1 / scaling.rows, jnp.ones_like(problem.rhs)
    return Scaling(scaling.rows, (*scaling.columns, columns), (*scaling.coupled, coupled))


def _scaling(main: Problem, whole: Scaling) -> Scaling:
    count = len(main.blocks)
    return Scaling(whole.rows, whole.columns[:count], whole.coupled[:count])


def _restart_if(due: Array, main: Problem, state: FirstOrderState) -> FirstOrderState:
    """Begin a new epoch from the last predictor, with a new beta and a new metric."""
    scaling, epoch = _scaling(main, state.scaling), state.epoch
    z, first = epoch.last.predictor, state.restarts.count == 0

    def refit(_: object) -> tuple[Array, Metric]:
        beta = state.penalty.next_beta(scaling, z, first)
        rounds = jnp.where(first & due, FIRST_ROUNDS, 1)
        if not state.barriers.are_possible:
            return beta, fit_metric(main, scaling, beta, z.x, epoch.metric.curvature, rounds)
        beta = jnp.minimum(beta, most_beta(main, scaling, state.barriers, z))
        metric = fit_metric(main, scaling, beta, z.x, epoch.metric.curvature, rounds)
        # Near a barrier the curvature is measured at each step, so only a trace of it is kept.
        parts = zip(state.barriers.distances(z.x), metric.curvature, scaling.columns, strict=True)
        trace = jnp.finfo(beta.dtype).eps * beta
        kept = tuple(jnp.where(gap > 0, trace / unit**2, c) for gap, c, unit in parts)
        kept = tuple(domain._metric(c) for domain, c in zip(main._domains, kept, strict=True))
        return beta, metric.with_curvature(kept)

    beta, metric = when(due, refit, (state.penalty.beta, epoch.metric))
    return state._with(
        epoch=epoch.restarted_if(due)._with(metric=metric),
        penalty=state.penalty.restarted_if(due, beta, z),
        restarts=state.restarts._with(count=state.restarts.count + due.astype(jnp.int32)),
    )


def _restart_from_origin_if(condition: Array, state: FirstOrderState) -> FirstOrderState:
    """Begin again from the point nearest to 0, after the iterates have run far along a ray."""
    last = state.epoch.last
    x = state.units.anchor[: len(last.predictor.x)]
    anchor = Point(x, jnp.zeros_like(last.predictor.multiplier))
    fresh = last._with(predictor=anchor, size=jnp.full_like(last.size, jnp.inf))
    last, restarts = select(condition, (fresh, Restarts.first()), (last, state.restarts))
    return state._with(epoch=state.epoch._with(last=last), restarts=restarts)


# A solution of a general problem, written as the fixed point of a step for the derivative.

# beta is the ratio of the multiplier to x, but within this factor of the ratio of f(x) to x. A
# multiplier that is not unique may be huge, and GMRES would then stall.
_BETA_RANGE = 1e2
# beta is also at least this share of the operators' mean curvature, for the same reason.
_MIN_BETA = 1e-2


def _metric_at(main: Problem, z: Point) -> Metric:
    """A metric for the step. Any metric gives the same derivative, but GMRES needs a good one."""
    scaling = equilibrate(main, Units.of(main, z.x).lengths)
    force = trees.norm(
        trees.multiply(scaling.columns, forces_with_terms(main, z, main.evaluate(z.x)))
    )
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


def step_as_fixed_point(problem: Problem, point: Point) -> FixedPoint:
    main, _ = problem._without_slack()
    z = Point(point.x[: len(main.blocks)], point.multiplier)
    metric = _metric_at(*jax.lax.stop_gradient((main, z)))
    weights = metric.weights
    u, unravel = ravel_pytree(trees.multiply(weights, z))

    def advance(problem: Problem, u: Array) -> tuple[Array, Point]:
        outcome = Simultaneous().sweep(
            problem, metric, trees.divide(unravel(u), weights), Bases.none()
        )
        image, _ = ravel_pytree(trees.multiply(weights, outcome.successor))
        return image, outcome.predictor._with(x=outcome.predictor.x + outcome.slack)

    return u, advance
