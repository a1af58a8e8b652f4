"""Relaxed ADMM for a nearest matrix, arranged so that it needs few eigendecompositions.

After each decomposition, the projection on the cones is replaced by its linearisation, which costs
only a few products in single precision. The problem with that linearisation is the *model*. ADMM
runs on the model, with Anderson acceleration, and the next decomposition decides whether the point
that it reached is kept. One decomposition with its run on the model is a *round*.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._core.method import FixedPoint, Form, StepReport, status_if
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Status
from sqp_jax._jax import trees
from sqp_jax._jax.control import when
from sqp_jax._jax.sharding import split_as
from sqp_jax._jax.trees import Node, largest, norm, ratio, select, to_float32
from sqp_jax._matrices.admm import conflicts, entries, penalty
from sqp_jax._matrices.admm.entries import Round
from sqp_jax._matrices.admm.factored import Factored
from sqp_jax._matrices.admm.model import LinearModel, run_model
from sqp_jax._matrices.admm.penalty import Penalty, Safeguard, trust_radius
from sqp_jax._matrices.admm.problem import NearnessProblem
from sqp_jax._matrices.admm.rows import Rows
from sqp_jax._matrices.admm.slab import Slab
from sqp_jax._matrices.admm.stacked import Stacked

# The most steps on the model in one round. They cost about five decompositions, and by then a fresh
# linearisation is worth more than further steps.
_MAX_MODEL_STEPS = 30
# A run on the model aims to shorten the ADMM step to at most this share of its length.
_LOOSEST_GOAL = 0.2
# If the constraints conflict, the step tends to a constant. So a proof of that, which costs a
# decomposition, is tried only if the step keeps this share of its length.
_STALLED = 0.8
# No proof is tried before this round, since feasible problems often stall early on.
_FIRST_PROOF = 5
# The true residual, which costs further products, is computed only when its estimate is within this
# factor of `tol`.
_NEARLY = 3
# For the derivative, beta is this times sqrt(1 + |lambda| / |X|). Any value gives the same result,
# and this one takes GMRES the fewest steps.
_GRADIENT_BETA = 1.6


class State(Node):
    # For each kind of constraint: its state at the last point that was kept, the move to try from
    # there, and the plain ADMM step to take if that move is rejected. Moves are in multiples of
    # `unit`.
    parts: tuple[Any, ...]
    move: tuple[Any, ...]
    plain: tuple[Any, ...]
    unit: Array
    penalty: Penalty
    safeguard: Safeguard
    # The steps on the model that found the move. They are counted in the next report.
    pending: Array
    # Whether the solve has run out of iterations before. Rounds that are cut short make slow
    # progress, so a solve that goes on makes whole ones, and counts them only up to its limit.
    resumed: Array


def _kinds(problem: NearnessProblem) -> tuple[Any, ...]:
    cones = Factored if problem.factors is not None else Slab if problem.is_slab else Stacked
    return (cones,) if problem.rows is None else (cones, Rows)


def _states(problem: NearnessProblem, point: Point, beta: Array) -> tuple[Any, ...]:
    pairs = zip(_kinds(problem), problem.parted(point.multiplier), strict=True)
    return tuple(kind.start(problem, point.x[0], multiplier, beta) for kind, multiplier in pairs)


def _point(problem: NearnessProblem, splits: Sequence[Any], x: Array, beta: Array) -> Point:
    return Point((x,), problem.joined([split.multiplier(problem, beta) for split in splits]))


class ADMM(Form):
    _max_iterations: ClassVar[int] = 20_000

    def init(self, problem: NearnessProblem, start: Point) -> State:
        zero, kinds = jnp.zeros((), problem._dtype), _kinds(problem)
        beta = zero + kinds[0].first_beta
        parts = _states(problem, start, beta)
        still = to_float32(
            tuple(kind.no_move(part) for kind, part in zip(kinds, parts, strict=True))
        )
        first = Penalty.first(beta, parts[0] if kinds[0] is Stacked else parts[0].t)
        count, resumed = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        return State(parts, still, still, zero, first, Safeguard.first(zero), count, resumed)

    def step(
        self, problem: NearnessProblem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        """Make one round: decompose, test the point, and propose the next."""
        # The barrier keeps XLA from forming multiples of d d' before the loop, and storing them
        # all.
        couple, state = jax.lax.optimization_barrier((problem.box.coupling, state))
        problem = problem._recoupled([couple])
        spent = jnp.clip(remaining, 1, state.pending + 1)
        guard, left = state.safeguard, remaining - spent
        splits = [
            kind.of(problem, kind.moved(problem, part, move, state.unit))
            for kind, part, move in zip(_kinds(problem), state.parts, state.move, strict=True)
        ]
        found = Round.of(problem, splits, state.penalty.beta)
        size = found.norms.step
        kept = guard.accepts(size)
        stalled = kept & (size > _STALLED * guard.size) & (state.penalty.rounds >= _FIRST_PROOF)
        point, residual, infeasible, ray = _measure(problem, found, tol, stalled, left)
        # A solve that has ended needs no steps on the model. One iteration is always kept in
        # reserve, so that the last point has been tested by a decomposition.
        wanted = kept & ((residual > tol) | problem.always_exact) & ~infeasible & (left >= 0)
        allowed = jnp.where(
            state.resumed, _MAX_MODEL_STEPS, jnp.clip(left - 1, 0, _MAX_MODEL_STEPS)
        )
        goal = _goal(residual, tol, found.cones.goal_power)
        successor = _propose(problem, found, state, kept, goal, jnp.where(wanted, allowed, 0))
        successor = successor._with(resumed=state.resumed | (left == 0))
        failure = status_if(kept & jnp.isnan(size), Status.NUMERICAL_FAILURE)
        return successor, StepReport(
            point=point,
            movement=largest(found.steps(problem)) * jnp.maximum(1, found.beta),
            iterations=spent,
            residual=residual,
            failure=status_if(infeasible, Status.INFEASIBLE, failure),
            certificate=Point(None, ray),
        )

    def fixed_point(self, problem: NearnessProblem, point: Point) -> FixedPoint:
        """The solution as a fixed point of a plain ADMM step, for the derivative."""
        problem = problem._with(factors=None, is_slab=False)
        x, a = point.x[0], problem.metric
        level, multiplier = problem.box.coupling.apply(x), problem.parted(point.multiplier)[0]
        unit = penalty.unit(problem, norm(a * x), norm(problem.distance(x) / a))
        pressure = ratio(norm(multiplier), unit * norm(level))
        beta = unit * jnp.minimum(_GRADIENT_BETA * jnp.sqrt(1 + pressure), penalty.MAX_BETA)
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


def _measure(
    problem: NearnessProblem, found: Round, tol: Array, stalled: Array, left: Array
) -> tuple[Point, Array, Array, Any]:
    """The point, its residual, whether the constraints are proved to conflict, and that proof.

    Until the solve is about to end, the point has only X, and the residual is an estimate.
    """
    splits, x, zero = found.splits, found.box.x, problem._zeros()
    residual = entries.estimate(problem, found, tol)

    def prove(_: Any) -> tuple[Array, Any]:
        rays = [split.ray(problem, x, found.norms.step) for split in splits]
        return conflicts.certify(problem, x, rays)

    def exactly(_: Any) -> tuple[Point, Array]:
        point = _point(problem, splits, x, found.beta)
        pairs = zip(splits, problem.parted(point.multiplier), strict=True)
        terms = [split.terms(problem, x, multiplier, found.beta) for split, multiplier in pairs]
        return point, entries.residual(problem, found, terms, point.multiplier, tol)

    unproved = jnp.zeros((), bool), zero.multiplier
    infeasible, ray = when(stalled & (residual > tol) & (left >= 0), prove, unproved)
    cones, *rows = problem.parted(ray)
    ray = problem.joined([split_as(problem.rhs, cones), *rows])
    may_end = (residual <= _NEARLY * tol) | infeasible | (left == 0) | problem.always_exact
    return *when(may_end & (left >= 0), exactly, (zero._with(x=(x,)), residual)), infeasible, ray


def _goal(residual: Array, tol: Array, power: float) -> Array:
    """The factor by which the run on the model should shorten the step.

    The model's own relative error is about the residual. So it aims straight for `tol` only if it
    is accurate enough to get there.
    """
    finish, usual = tol / residual / 2, jnp.minimum(_LOOSEST_GOAL, residual**power)
    return jnp.where(finish > residual, jnp.minimum(finish, 0.5), usual)


def _propose(
    problem: NearnessProblem, found: Round, state: State, kept: Array, goal: Array, allowed: Array
) -> State:
    """Update beta and run the model or, if the point is not `kept`, go back to the plain step.

    The model is built in either case. If it were inside a branch, XLA would hold all of the round's
    arrays for as long as the model runs.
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
    radius = trust_radius(found.norms, reviewed.beta)
    move, length, count = run_model(model, goal, allowed, to_float32(radius / model.unit))
    move_length = model.unit * length.astype(size.dtype)
    guard = guard.proposing(size, move_length, count > 0, reviewed.beta != found.beta)
    guard = select(kept, guard, state.safeguard.after_failure())

    def go_back(_: Any) -> tuple[Any, ...]:
        triples = zip(_kinds(problem), parts, plain, strict=True)
        return tuple(kind.plain_move(part, step) for kind, part, step in triples)

    move = when(~kept, go_back, move)
    return State(parts, move, plain, unit, new_penalty, guard, count, state.resumed)
