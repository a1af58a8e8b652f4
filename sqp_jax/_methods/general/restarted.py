"""The default method on a general problem: `linearised.sweep`, accelerated and restarted."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._base import trees
from sqp_jax._base.control import repeat, when
from sqp_jax._base.trees import Node, largest, positive_or, select
from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._methods.anderson import Anderson
from sqp_jax._methods.base import Findings, FixedPoint
from sqp_jax._methods.certificates import certify
from sqp_jax._methods.general import linearised
from sqp_jax._methods.general.linearised import Metric
from sqp_jax._methods.optimality import Residuals, Units, find_units, measure
from sqp_jax._methods.scaling import Scaling, equilibrate

_MEMORY = 10
_CHECK_EVERY = 20
_SHORTEST_EPOCH = 16
_MOST_RESTARTS = 500  # after these the metric only grows, which the proof of convergence needs
_SAFEGUARD = 1.5  # an accelerated point may have this many times the residual of the one before
_MOST_FAULTS = 100  # values that are not finite, with no progress in between


class _Run(Node):
    """What changes at every iteration."""

    z: Point
    metric: Metric
    weights: Point
    anderson: Anderson
    # Whether z is an accelerated point. If it proves worse, `anderson.image` takes its place.
    accelerated: Array
    # The last iteration that counted: its predictor, its slack, and the norm of its step.
    predictor: Point
    slack: Array
    size: Array
    # The epoch's first residual, and its length.
    first_size: Array
    length: Array
    faults: Array
    not_monotone: Array


class State(Node):
    run: _Run
    units: Units
    beta: Array
    epoch_start: Point
    checked_size: Array
    restart_due: Array
    restarts: Array
    iterations: Array
    # The last ratio of primal to dual residual, and the residual when faults were last forgiven.
    imbalance: Array
    best: Array
    # A direction of endless descent, or zero. Once there is one, only feasibility is in question.
    descent: Arrays


class _Muted(Operator):
    """An operator that can be switched off."""

    operator: Callable[[Array], Array]
    off: Array

    def __call__(self, x: Array) -> Array:
        return jnp.where(self.off, 0, self.operator(x))


def init(problem: Problem, start: Point) -> State:
    main, _ = problem._without_slack()
    units = find_units(problem, start)
    z = Point(start.x[: len(main.blocks)], start.multiplier)
    zero, count, no = jnp.zeros((), main._dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    metric = Metric(trees.zeros_like(z.x), trees.zeros_like(z.x), jnp.zeros_like(z.multiplier))
    anderson = Anderson.empty(min(_MEMORY, main._size), z)
    slack = start.x[-1] if len(start.x) > len(z.x) else jnp.zeros_like(z.multiplier)
    run = _Run(z, metric, z, anderson, no, z, slack, zero + jnp.inf, zero, count, count, no)
    beta = _first_beta(problem, units)
    return State(
        run, units, beta, z, zero, ~no, count, count, zero + 1, zero + jnp.inf, problem._zeros().x
    )


def step(problem: Problem, state: State, tol: Array, remaining: Array) -> tuple[State, Findings]:
    """Restart if one is due, iterate up to the next check, and judge the last predictor."""
    muted = largest(state.descent) > 0
    problem = problem._with(
        blocks=tuple(
            b if isinstance(b.operator, Zero) else b._with(operator=_Muted(b.operator, muted))
            for b in problem.blocks
        )
    )
    main, slack = problem._without_slack()
    running = remaining > 0
    due = state.restart_due & running
    state = when(due, lambda state: _restart(main, state, due), state)
    count = jnp.minimum(jnp.clip(state.iterations, 1, _CHECK_EVERY), remaining)
    run = repeat(count, lambda k, run: _iterate(problem, run, k < count), state.run)

    x = run.predictor.x if slack is None else (*run.predictor.x, run.slack)
    residuals = measure(problem, state.units, Point(x, run.predictor.multiplier))
    drift = trees.over(run.anderson.residual, run.weights)
    # Without a solution the steps tend to a fixed direction, and their size stops falling.
    stalled = (run.size > 0.5 * state.checked_size) & (residuals.worst > tol) & running
    verdict, certificate = when(
        stalled,
        lambda _: certify(problem, state.units, residuals.point, drift),
        (jnp.array(-1, jnp.int32), problem._zeros()),
    )
    # An infeasible problem may have a direction of descent too, so that alone settles nothing.
    descends = verdict == Status.UNBOUNDED
    unbounded = muted & (residuals.primal <= tol)
    verdict = jnp.where(unbounded, Status.UNBOUNDED, jnp.where(descends, -1, verdict))
    failed = (run.faults > _MOST_FAULTS) | ~trees.all_finite((run.metric, residuals.point))
    findings = Findings(
        point=residuals.point,
        movement=jnp.where(run.size < jnp.inf, largest(drift), jnp.inf),
        iterations=count,
        residual=jnp.where(muted, jnp.inf, residuals.worst),
        verdict=jnp.where(failed, Status.NUMERICAL_FAILURE, verdict),
        certificate=Point(
            select(unbounded, state.descent, trees.zeros_like(x)), certificate.multiplier
        ),
        not_monotone=run.not_monotone,
    )
    state = _review(state._with(run=run, iterations=state.iterations + count), residuals)
    anchor = Point(state.units.anchor[: len(main.blocks)], jnp.zeros_like(problem.rhs))
    return state._with(
        run=state.run._with(predictor=select(descends, anchor, run.predictor)),
        descent=select(descends, certificate.x, state.descent),
        restart_due=state.restart_due | descends,
        restarts=jnp.where(descends, 0, state.restarts),
    ), findings


def _iterate(problem: Problem, run: _Run, running: Array) -> _Run:
    """One sweep. It counts, or is thrown away for one of three reasons."""
    main, slack = problem._without_slack()
    outcome = linearised.sweep(main, slack, run.metric, run.z)
    residual = trees.times(run.weights, trees.subtract(outcome.successor, run.z))
    size = trees.norm(residual)

    # 1. Acceleration made things worse. 2. The operator is undefined at z. 3. (2.2) fails.
    worse = run.accelerated & ~(size <= _SAFEGUARD * run.size)
    undefined = ~worse & ~trees.all_finite(outcome.force)
    accurate = jnp.isfinite(size) & linearised.is_accurate(main, run.metric, run.z, outcome)
    counts = ~worse & ~undefined & accurate

    def enlarge(old: tuple[Metric, Point]) -> tuple[Metric, Point]:
        metric = linearised.enlarged(main, old[0], run.z, outcome)
        return metric, metric.weights

    metric, weights = when(
        running & ~worse & ~undefined & ~accurate, enlarge, (run.metric, run.weights)
    )
    residual = select(counts, residual, run.anderson.residual)
    image = select(
        counts,
        outcome.successor,
        select(worse, run.anderson.image, select(undefined, run.predictor, run.z)),
    )
    anderson, jump = run.anderson.extrapolate(residual, image, size)
    # Within an epoch the jumps have a finite sum, so they cannot undo convergence.
    first_size = jnp.where(counts & (run.first_size == 0), size, run.first_size)
    allowed = 1e6 * first_size / (run.length + 1).astype(size.dtype) ** 1.1
    share = jnp.where(
        counts, positive_or(jnp.minimum(1, allowed / trees.norm(trees.times(weights, jump))), 0), 0
    )
    return _Run(
        z=select(share > 0, trees.add_scaled(image, share, jump), image),
        metric=metric,
        weights=weights,
        anderson=anderson.cleared(~counts),
        accelerated=counts & (run.anderson.count > 0),
        predictor=select(counts, outcome.predictor, run.predictor),
        slack=jnp.where(counts, outcome.slack, run.slack),
        size=jnp.where(counts, size, run.size),
        first_size=first_size,
        length=run.length + 1,
        faults=run.faults + (~worse & ~jnp.isfinite(size)).astype(jnp.int32),
        not_monotone=run.not_monotone | linearised.is_not_monotone(main, run.metric, outcome),
    )


def _review(state: State, residuals: Residuals) -> State:
    """Restart after a large gain, after a gain that has stopped, or when the epoch is long."""
    run = state.run
    gained = run.size <= 0.2 * run.first_size
    stopped = (run.size <= 0.8 * run.first_size) & (run.size > state.checked_size)
    due = (gained | stopped | (run.length >= state.iterations // 5)) & (
        run.length >= _SHORTEST_EPOCH
    )
    progressed = residuals.worst < 0.9 * state.best
    return state._with(
        run=run._with(faults=jnp.where(progressed, 0, run.faults)),
        checked_size=run.size,
        restart_due=due & (run.first_size > 0) & (state.restarts < _MOST_RESTARTS),
        imbalance=jnp.clip(jnp.nan_to_num(residuals.primal / residuals.dual, nan=1), 1e-2, 1e2),
        best=jnp.where(progressed, residuals.worst, state.best),
    )


def _main_scaling(main: Problem, units: Units) -> Scaling:
    count, scaling = len(main.blocks), units.scaling
    return Scaling(scaling.rows, scaling.columns[:count], scaling.coupled[:count])


def _spread(scaling: Scaling, z: Point) -> Array:
    """The size of the multiplier over that of the coupled variables, in equilibrated units."""
    x = trees.times(scaling.coupled, trees.over(z.x, scaling.columns))
    return trees.norm(z.multiplier / scaling.rows) / trees.norm(x)


def _restart(main: Problem, state: State, due: Array) -> State:
    """Go on from the last predictor with a new beta and R, and an empty memory."""
    run, scaling = state.run, _main_scaling(main, state.units)
    z, first = run.predictor, state.restarts == 0
    # The best beta is about the ratio of the distances left to go; the last epoch's stand in.
    spread = _spread(scaling, trees.subtract(z, state.epoch_start)) / state.beta
    spread = jnp.where(spread == 0, 0.2, jnp.where(spread == jnp.inf, 5, positive_or(spread, 1)))
    change = jnp.clip(spread * jnp.sqrt(state.imbalance), 1e-3, 1e3) ** 0.6
    limit = jnp.finfo(main._dtype).max ** 0.3
    beta = jnp.clip(jnp.where(first, 1, change) * state.beta, 1 / limit, limit)
    rounds = jnp.where(first & due, 5, 1)
    metric = linearised.fit_metric(main, scaling, beta, z.x, run.metric.curvature, rounds)
    run = run._with(
        z=z,
        metric=metric,
        weights=metric.weights,
        anderson=run.anderson.cleared(),
        accelerated=jnp.zeros((), bool),
        first_size=jnp.zeros_like(run.first_size),
        length=jnp.zeros_like(run.length),
    )
    return state._with(run=run, beta=beta, epoch_start=z, restarts=state.restarts + 1)


def _first_beta(problem: Problem, units: Units) -> Array:
    """A typical force over a typical length."""
    d = units.scaling.columns
    stride = units.length / sum(part.size for part in d) ** 0.5
    away = problem.evaluate(problem.project(trees.add_scaled(units.anchor, stride, d)))
    near, far = (positive_or(trees.norm(trees.times(d, force)), 0) for force in (units.force, away))
    return positive_or(jnp.maximum(near, far) / units.length, 1)


def _metric_at(main: Problem, z: Point) -> Metric:
    """Any metric gives the right derivative. A fitting one makes it quick to find."""
    scaling = equilibrate(main)
    force = trees.norm(trees.times(scaling.columns, main.evaluate(z.x)))
    beta = positive_or(force / trees.norm(trees.over(z.x, scaling.columns)), 1)
    beta = jnp.clip(positive_or(_spread(scaling, z), beta), beta / 1e2, beta * 1e2)
    metric = linearised.fit_metric(main, scaling, beta, z.x, trees.zeros_like(z.x), 5)
    # Where the multiplier is zero to within tol, so is beta, though the operator may be stiff.
    stiffness = trees.times(
        scaling.coupled,
        trees.times(metric.curvature, trees.times(scaling.columns, scaling.columns)),
    )
    count = jnp.maximum(trees.dot(scaling.coupled, scaling.coupled), 1)
    growth = jnp.maximum(1, 1e-2 * trees.dot(stiffness, scaling.coupled) / count / beta)
    return Metric(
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
        main, slack = problem._without_slack()
        outcome = linearised.sweep(main, slack, metric, trees.over(unravel(u), weights))
        x = outcome.predictor.x if slack is None else (*outcome.predictor.x, outcome.slack)
        image, _ = ravel_pytree(trees.times(weights, outcome.successor))
        return image, Point(x, outcome.predictor.multiplier)

    return u, advance
