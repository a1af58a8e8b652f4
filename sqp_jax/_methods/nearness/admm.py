"""The default method on a nearness problem: relaxed ADMM, with few decompositions.

After each decomposition the projection on the cones is replaced by its linearisation, which costs
a few single-precision products. The method runs on that model, with Anderson acceleration, and the
next decomposition decides whether the point that it reached is kept.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._base import trees
from sqp_jax._base.control import when
from sqp_jax._base.sharding import split_as
from sqp_jax._base.trees import Node, largest, norm, ratio, select, single
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Status
from sqp_jax._methods.base import Findings, FixedPoint, verdict
from sqp_jax._methods.nearness import conflicts, entries, penalty, safeguard
from sqp_jax._methods.nearness.entries import Round
from sqp_jax._methods.nearness.factored import Factored
from sqp_jax._methods.nearness.model import LinearModel, run_model
from sqp_jax._methods.nearness.penalty import Penalty
from sqp_jax._methods.nearness.problem import NearnessProblem
from sqp_jax._methods.nearness.rows import Rows
from sqp_jax._methods.nearness.safeguard import Safeguard
from sqp_jax._methods.nearness.stacked import Stacked

MOST_ITERATIONS = 20_000
_MOST_MODEL_STEPS = 30
_LOOSEST_GOAL = 0.2  # the model shortens the step at least by this factor
_STALLED = 0.8  # a step that keeps this share of its length hints at a conflict
_FIRST_PROOF = 5  # before this round, feasible problems often stall too
_NEARLY = 3  # within this factor of `tol`, the estimated residual is replaced by the true one
_GRADIENT_BETA = 1.6  # times sqrt(1 + |lambda| / |X|), it gives GMRES the fewest steps


class State(Node):
    # For each kind of constraint: its state at the last point that was kept, the move to try from
    # there, and the plain step to take if that proves no better. Moves are in units of `unit`.
    parts: tuple[Any, ...]
    move: tuple[Any, ...]
    plain: tuple[Any, ...]
    unit: Array
    penalty: Penalty
    safeguard: Safeguard
    # The model steps that found the move, which have not been reported yet.
    pending: Array


def _kinds(problem: NearnessProblem) -> tuple[Any, ...]:
    cones = Stacked if problem.factors is None else Factored
    return (cones,) if problem.rows is None else (cones, Rows)


def _states(problem: NearnessProblem, point: Point, beta: Array) -> tuple[Any, ...]:
    pairs = zip(_kinds(problem), problem.parted(point.multiplier), strict=True)
    return tuple(kind.start(problem, point.x[0], multiplier, beta) for kind, multiplier in pairs)


def _point(problem: NearnessProblem, splits: Sequence[Any], x: Array, beta: Array) -> Point:
    return Point((x,), problem.joined([split.multiplier(problem, beta) for split in splits]))


def init(problem: NearnessProblem, start: Point) -> State:
    zero, kinds = jnp.zeros((), problem._dtype), _kinds(problem)
    beta = zero + kinds[0].first_beta
    parts = _states(problem, start, beta)
    still = single(tuple(kind.no_move(part) for kind, part in zip(kinds, parts, strict=True)))
    first = Penalty.first(beta, parts[0] if problem.factors is None else parts[0].t)
    return State(parts, still, still, zero, first, Safeguard.first(zero), jnp.zeros((), jnp.int32))


def step(
    problem: NearnessProblem, state: State, tol: Array, remaining: Array
) -> tuple[State, Findings]:
    """Decompose once, judge the point, and propose the next."""
    # The barrier keeps XLA from forming multiples of d d' before the loop, and storing them all.
    couple, state = jax.lax.optimization_barrier((problem.box.coupling, state))
    problem = problem._recoupled([couple])
    guard, left = state.safeguard, remaining - state.pending - 1
    splits = [
        kind.of(problem, kind.moved(problem, part, move, state.unit))
        for kind, part, move in zip(_kinds(problem), state.parts, state.move, strict=True)
    ]
    found = Round.of(problem, splits, state.penalty.beta)
    size = found.norms.step
    kept = guard.accepts(size)
    stalled = kept & (size > _STALLED * guard.size) & (state.penalty.rounds >= _FIRST_PROOF)
    point, residual, infeasible, ray = _judge(problem, found, tol, stalled, left)
    # A solve that has ended needs no model steps, and its last iteration must be a true one.
    wanted = kept & ((residual > tol) | problem.always_exact) & ~infeasible & (left > 0)
    allowed = jnp.where(wanted, jnp.minimum(_MOST_MODEL_STEPS, left - 1), 0)
    goal = _goal(residual, tol, found.cones.goal_power)
    successor = _propose(problem, found, state, kept, goal, allowed)
    failure = verdict(kept & jnp.isnan(size), Status.NUMERICAL_FAILURE)
    return successor, Findings(
        point=point,
        movement=largest(found.steps(problem)) * jnp.maximum(1, found.beta),
        iterations=state.pending + 1,
        residual=residual,
        verdict=verdict(infeasible, Status.INFEASIBLE, failure),
        certificate=Point(None, ray),
    )


def _judge(
    problem: NearnessProblem, found: Round, tol: Array, stalled: Array, left: Array
) -> tuple[Point, Array, Array, Any]:
    """The point, its residual, whether the constraints are shown to conflict, and the proof.

    Until the solve may end, the point has only X, and the residual is an estimate.
    """
    splits, x, zero = found.splits, found.box.x, problem._zeros()
    residual = entries.estimate(problem, found, tol)

    def prove(_: Any) -> tuple[Array, Any]:
        rays = [split.ray(problem, x, found.norms.step) for split in splits]
        return conflicts.certify(problem, x, rays)

    def exactly(_: Any) -> tuple[Point, Array]:
        point = _point(problem, splits, x, found.beta)
        pairs = zip(splits, problem.parted(point.multiplier), strict=True)
        terms = [split.terms(problem, x, multiplier) for split, multiplier in pairs]
        return point, entries.residual(problem, found, terms, point.multiplier, tol)

    unproved = jnp.zeros((), bool), zero.multiplier
    infeasible, ray = when(stalled & (residual > tol) & (left >= 0), prove, unproved)
    cones, *rows = problem.parted(ray)
    ray = problem.joined([split_as(problem.rhs, cones), *rows])
    may_end = (residual <= _NEARLY * tol) | infeasible | (left == 0) | problem.always_exact
    return *when(may_end & (left >= 0), exactly, (zero._with(x=(x,)), residual)), infeasible, ray


def _goal(residual: Array, tol: Array, power: float) -> Array:
    """The model's relative error is about the residual, so it is asked to finish only if it can."""
    finish, usual = tol / residual / 2, jnp.minimum(_LOOSEST_GOAL, residual**power)
    return jnp.where(finish > residual, jnp.minimum(finish, 0.5), usual)


def _propose(
    problem: NearnessProblem, found: Round, state: State, kept: Array, goal: Array, allowed: Array
) -> State:
    """Review beta and run the model or, if the point is not `kept`, go back to the plain step.

    The model is built in either case. Behind a branch, XLA would hold all of the round's arrays
    for as long as the model runs.
    """
    guard = state.safeguard.after_success()
    reviewed = state.penalty.reviewed(problem, found, guard.most_beta)
    splits = [split.rescaled(found.beta / reviewed.beta) for split in found.splits]
    rescaled = found._with(splits=splits, beta=reviewed.beta)
    model = LinearModel.at(problem, rescaled, guard.damping)
    plain, size = model.plain()
    parts, plain, unit, new_penalty = select(
        kept,
        (tuple(split.state() for split in splits), plain, model.unit, reviewed),
        (state.parts, state.plain, state.unit, state.penalty),
    )
    radius = safeguard.radius(found.norms, reviewed.beta)
    move, length, count = run_model(model, goal, allowed, single(radius / model.unit))
    stride = model.unit * length.astype(size.dtype)
    guard = guard.proposing(size, stride, count > 0, reviewed.beta != found.beta)
    guard = select(kept, guard, state.safeguard.after_failure())

    def go_back(_: Any) -> tuple[Any, ...]:
        triples = zip(_kinds(problem), parts, plain, strict=True)
        return tuple(kind.plain_move(part, step) for kind, part, step in triples)

    move = when(~kept, go_back, move)
    return State(parts, move, plain, unit, new_penalty, guard, count)


def fixed_point(problem: NearnessProblem, point: Point) -> FixedPoint:
    problem = problem._with(factors=None)
    x, a = point.x[0], problem.metric
    level, multiplier = problem.box.coupling.apply(x), problem.parted(point.multiplier)[0]
    unit = penalty.unit(problem, norm(a * x), norm(problem.distance(x) / a))
    pressure = ratio(norm(multiplier), unit * norm(level))
    beta = unit * jnp.minimum(_GRADIENT_BETA * jnp.sqrt(1 + pressure), penalty.MOST)
    beta = jax.lax.stop_gradient(beta)
    u, unravel = ravel_pytree(_states(problem, point, beta))

    def advance(problem: NearnessProblem, u: Array) -> tuple[Array, Point]:
        t, *rest = parts = unravel(u)
        cones = Stacked(t, -problem.cone._dual_projected(problem.rhs - t), None)
        extra = problem.extra_force
        force = None if extra is None else extra((t - cones.negative)[0] / problem.metric)
        splits = [cones, *(Rows.of(problem, part) for part in rest)]
        x = entries.box_step(problem, splits, beta, force).x
        image = trees.add_scaled(parts, 1, tuple(split.step(problem, x) for split in splits))
        return ravel_pytree(image)[0], _point(problem, splits, x, beta)

    return u, advance
