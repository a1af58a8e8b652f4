"""The default method on nearness problems: exact steps, with few decompositions.

After each decomposition the projection on the cones is replaced by its linearisation, which costs
four half-size, single-precision products. The method runs on that model, with Anderson
acceleration, and the next decomposition decides whether the point it reached is kept.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import spectral
from sqp_jax._base.control import when
from sqp_jax._base.spectral import PositivePart
from sqp_jax._base.trees import Node, largest, norm, positive_or, ratio
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._methods.adaptive import closed_form
from sqp_jax._methods.adaptive.anderson import Anderson
from sqp_jax._methods.base import Findings

_RELAXATION = 1.8
_MEMORY = 5
_MOST_MODEL_STEPS = 30
# beta is relative to a typical weight. Too small a value costs far less than too large a one.
_FIRST_BETA, _LEAST_BETA = 2.5, 0.03
_LAST_BETA_ROUND = 1000  # beta is fixed from here on, which the proof of convergence needs


class State(Node):
    t: Array
    beta: Array
    most_beta: Array
    # Whether t came from the model, and the plain step to take if it proves no better.
    modelled: Array
    fallback: Array
    # The last two accepted residuals |AX - S - b|, and how far the model then moved t.
    size: Array
    earlier_size: Array
    stride: Array
    # The weight of a proximal term that keeps the model near where it is valid.
    damping: Array
    # S + b and lambda when beta was last reviewed, and the round of the next review.
    marked: tuple[Array, Array]
    review: Array
    rounds: Array
    # Model steps that led to t, and have not been reported yet.
    pending: Array


def init(problem: Problem, start: Point) -> State:
    zero, count = jnp.zeros((), problem._dtype), jnp.zeros((), jnp.int32)
    beta = zero + _FIRST_BETA
    t = closed_form.to_state(problem, start, beta)
    no = jnp.zeros((), bool)
    return State(
        t=t,
        beta=beta,
        most_beta=zero + closed_form.MOST_BETA,
        modelled=no,
        fallback=t,
        size=zero + jnp.inf,
        earlier_size=zero,
        stride=zero,
        damping=zero,
        marked=(t, t),
        review=count,
        rounds=count,
        pending=count,
    )


def step(problem: Problem, state: State, tol: Array, remaining: Array) -> tuple[State, Findings]:
    """Decompose once, judge the point, and propose the next."""
    t, beta = state.t, state.beta
    excess = PositivePart.at(problem.rhs - t)
    negative = -excess.value(problem.rhs - t)
    _, x, violation = closed_form.box_step(problem, t, negative, beta)
    point = closed_form.to_point(problem, t, negative, x, beta)
    residual = closed_form.residual(problem, point, violation, -excess.values[:, ::-1], tol)

    # A plain step never raises this residual, so the model must beat the last two.
    progress = norm(violation) / state.size
    keep = ~state.modelled | (
        norm(violation) < (1 - 1e-4) * jnp.maximum(state.size, state.earlier_size)
    )
    infeasible, ray = when(
        keep & (progress > 0.8) & (residual > tol),
        lambda _: closed_form.certify(problem, x, violation),
        (jnp.zeros((), bool), jnp.zeros_like(t)),
    )
    findings = Findings(
        point=point,
        movement=largest(violation) * jnp.maximum(1, beta),
        iterations=state.pending + 1,
        residual=residual,
        verdict=jnp.where(infeasible, Status.INFEASIBLE, -1).astype(jnp.int32),
        certificate=Point(None, ray),
    )

    # A new beta rescales the negative eigenvalues of t - b, and leaves the vectors alone.
    state = _review(state, keep, t - negative, point.multiplier)
    shrink = beta / state.beta
    t, negative = t + (shrink - 1) * negative, shrink * negative
    free, x, violation = closed_form.box_step(problem, t, negative, state.beta)

    # The last iteration must be a true one, and a finished solve needs no proposal.
    allowed = jnp.minimum(_MOST_MODEL_STEPS, remaining - findings.iterations - 1)
    allowed = jnp.where(keep & (residual > tol), allowed, 0)
    # The model's relative error is about the residual. Ask it to finish only once it can.
    finish = 0.5 * tol / residual
    goal = jnp.where(finish > 3 * residual, finish, jnp.minimum(0.3, jnp.sqrt(residual)))
    model = _linear_model(problem, state, excess.stretched(shrink), free, x, violation)
    size = norm(violation)
    move, steps = _run_model(model, ratio(violation, size).astype(jnp.float32), goal, allowed)
    move = size * spectral.symmetrise(move).astype(t.dtype)
    plain = t + _RELAXATION * violation
    return state._with(
        t=jnp.where(keep, jnp.where(steps > 0, t + move, plain), state.fallback),
        modelled=keep & (steps > 0),
        fallback=plain,
        size=jnp.where(keep, size, state.size),
        earlier_size=jnp.where(keep & state.modelled, state.size, 0),
        stride=norm(move),
        pending=steps,
    ), findings


def _review(state: State, keep: Array, level: Array, multiplier: Array) -> State:
    """Adapt the damping after each proposal, and beta at ever longer intervals."""
    rounds = state.rounds + 1
    damping = jnp.minimum(1, jnp.maximum(4 * state.damping, state.size / state.stride))
    damping = jnp.where(keep, jnp.where(state.modelled, state.damping / 3, state.damping), damping)
    # Proposals that keep failing are a sign that beta is too large.
    most = jnp.where(
        state.modelled, jnp.minimum(1.5 * state.most_beta, closed_form.MOST_BETA), state.most_beta
    )
    most = jnp.where(keep, most, jnp.maximum(state.most_beta / 3, 1))

    # The best beta is about the ratio of how far lambda and S move. That ratio feeds on beta
    # itself when the iterates drift, so it is used only within limits set by |lambda| / |X|.
    due = keep & (rounds >= state.review) & (rounds < _LAST_BETA_ROUND)
    spread = norm(multiplier - state.marked[1]) / norm(level - state.marked[0])
    aim = jnp.clip(jnp.sqrt(state.beta * jnp.nan_to_num(spread)), state.beta / 4, 4 * state.beta)
    load = ratio(norm(multiplier), norm(level[0]))
    aim = jnp.clip(aim, jnp.maximum(_LEAST_BETA, 1.3 * jnp.sqrt(load)), 2.5 * jnp.sqrt(1 + load))
    aim = jnp.minimum(aim, most)
    return state._with(
        beta=jnp.where(due & (rounds > 1), aim, state.beta),
        most_beta=most,
        damping=damping,
        marked=(
            jnp.where(due, level, state.marked[0]),
            jnp.where(due, multiplier, state.marked[1]),
        ),
        review=jnp.where(due, rounds + 1 + rounds // 5, state.review),
        rounds=rounds,
    )


def _linear_model(
    problem: Problem,
    state: State,
    excess: PositivePart,
    free: Array,
    x: Array,
    violation: Array,
) -> Callable[[Array], Array]:
    """The change in the violation when t moves, with the cones linearised and the box exact.

    Moves are in units of the present violation, so single precision suffices at any accuracy.
    """
    box, unit = problem.blocks[0], positive_or(norm(violation), 1)
    lower, upper = box.domain._bounds(x)
    offset, below, above = (((v - x) / unit).astype(jnp.float32) for v in (free, lower, upper))
    derivative = excess.derivative(jnp.float32)
    couple, gain, damping = jax.tree.map(
        lambda v: v.astype(jnp.float32),
        (box.coupling, closed_form.gain(problem, state.beta), state.damping),
    )

    def change(move: Array) -> Array:
        negative = derivative(move)
        shift = jnp.clip(offset + gain * couple.adjoint(move - 2 * negative), below, above)
        result: Array = couple.apply(shift) + negative - (1 + damping) * move
        return result

    return change


def _run_model(
    change: Callable[[Array], Array], violation: Array, goal: Array, allowed: Array
) -> tuple[Array, Array]:
    """Iterate until the model's violation, which starts at norm 1, is below `goal`."""
    Carry = tuple[Array, Array, Anderson]

    def advance(carry: Carry) -> Carry:
        move, _, anderson = carry
        left = violation + change(move)
        image, size = move + _RELAXATION * left, norm(left)
        anderson, jump = anderson.extrapolate(left, image, size)
        return image + jump, size, anderson

    def unfinished(carry: Carry) -> Array:
        return (carry[1] > goal) & (carry[2].count <= allowed)

    # The first step, from a move of zero, needs no product.
    first, anderson = _RELAXATION * violation, Anderson.empty(_MEMORY, violation)
    anderson = anderson._with(residual=violation, image=first, count=anderson.count + 1)
    move, _, anderson = jax.lax.while_loop(
        unfinished, advance, (first, jnp.float32(jnp.inf), anderson)
    )
    # A model that overflowed proposes no move, which is then rejected like any poor proposal.
    return jnp.where(jnp.isfinite(norm(move)), move, 0), anderson.count - 1
