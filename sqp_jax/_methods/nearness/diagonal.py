"""The default method where only the diagonal is held, as for a plain correlation matrix.

At beta = 1 a step leaves t equal to Q off the diagonal, so the state is n numbers, w. The violation
is then minus the gradient of the convex function |(t - b)+|^2 / 2 - <diag(X - b), w>. So the linear
model is symmetric and suits conjugate gradients, and that function can judge each proposal.
"""

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding
from sqp_jax._base.control import when
from sqp_jax._base.krylov import conjugate_gradients
from sqp_jax._base.spectral import PositivePart
from sqp_jax._base.trees import (
    Node,
    all_finite,
    dot,
    largest,
    norm,
    normalised,
    positive_or,
    ratio,
    select,
)
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Status
from sqp_jax._methods.base import Findings, verdict
from sqp_jax._methods.nearness import admm, entries
from sqp_jax._methods.nearness.problem import NearnessProblem
from sqp_jax._methods.nearness.stacked import Stacked
from sqp_jax._sets.box import FixedDiagonal

MOST_ITERATIONS, fixed_point = admm.MOST_ITERATIONS, admm.fixed_point
_MOST_MODEL_STEPS = 200
# The model is damped by this share of the relative gap, and always by a few of float32's roundings.
_DAMPING, _LEAST_DAMPING = 0.1, 1e-6
# The model's relative error is at least what float32 allows, and at most what keeps Newton's rate.
_TIGHTEST_GOAL, _LOOSEST_GOAL = 1e-5, 1e-2
_MARGIN = 0.1  # a last step aims at this share of `tol`, as a miss costs a decomposition
# The usual constants of a backtracking search: Armijo's share, and the range of a shortening.
_ARMIJO, _MOST_SHRINK, _LEAST_SHRINK = 1e-4, 0.1, 0.5
# If Q's entries dwarf the diagonal, the model holds only for short moves. So the diagonal starts at
# their scale, and falls by this factor whenever it is met to within this share.
_FALL, _MET = 3, 0.4


class State(Node):
    """A search along a line from the last point that was kept."""

    # The diagonal of X - b that is sought for now.
    level: Array
    w: Array
    height: Array
    direction: Array
    # How fast the function falls along the direction, and how far to go along it next.
    descent: Array
    length: Array


def applies(problem: NearnessProblem) -> bool:
    return isinstance(problem.box.domain, FixedDiagonal)


def _last_level(problem: NearnessProblem) -> Array:
    """The true diagonal of X - b, where b is a multiple of the identity."""
    level: Array = problem.box.domain.value - problem.rhs[0, 0, 0]
    return level


def init(problem: NearnessProblem, start: Point) -> State:
    zero, last = jnp.zeros((), problem._dtype), _last_level(problem)
    level = jnp.maximum(last, largest(start.x[0] - problem.rhs[0]) / _FALL)
    w = jnp.diagonal(Stacked.start(problem, start.x[0], start.multiplier, zero + 1)[0])
    return State(jnp.where(last > 0, level, 0), w, zero + jnp.inf, jnp.zeros_like(w), zero, zero)


def step(
    problem: NearnessProblem, state: State, tol: Array, remaining: Array
) -> tuple[State, Findings]:
    """Decompose once, judge the point, and propose the next."""
    Q, floor = problem.distance.centre, problem.rhs[0]
    w = state.w + state.length * state.direction
    diagonal, trace = jnp.eye(len(w), dtype=bool), len(w) * state.level

    # Adding a constant to w leaves the eigenvectors alone, so the best constant comes free.
    unshifted = problem.cone._dual_linearised(jnp.where(diagonal, w[:, None], Q) - floor)
    shift = _shift(unshifted.values, trace)
    w, projection = w + shift, unshifted.of(unshifted.values + shift, unshifted.vectors)
    t, values = jnp.where(diagonal, w[:, None], Q), projection.values
    positive = projection.value(t - floor)
    point, residual = _judge(problem, t, positive, values, tol)
    reached, last = jnp.diagonal(positive), _last_level(problem)

    def height(level: Array) -> Array:
        return norm(jnp.maximum(values, 0)) ** 2 / 2 - level * jnp.sum(w)

    # Armijo's rule. Near the answer the fall is lost in rounding, and every proposal is kept.
    promised, rise = state.length * state.descent, height(state.level) - state.height
    keep = rise <= rounding.of_sum(w.dtype) * largest(values) * trace - _ARMIJO * promised
    # After a failure, go to the lowest point of the parabola through what is known.
    shrink = jnp.clip(
        positive_or(promised / (2 * (rise + promised)), 0), _MOST_SHRINK, _LEAST_SHRINK
    )

    met = largest(reached - state.level) < _MET * state.level
    level = jnp.where(met, jnp.maximum(state.level / _FALL, last), state.level)
    gap = level - reached
    # The model need be solved no better than it is true, nor than `tol` asks.
    goal = jnp.clip(jnp.maximum(residual, _MARGIN * tol / residual), _TIGHTEST_GOAL, _LOOSEST_GOAL)
    wanted = keep & (residual > tol) & (remaining > 1)
    allowed = jnp.where(wanted, _MOST_MODEL_STEPS, 0)
    direction = when(wanted, lambda gap: _solve_model(projection, gap, goal, allowed), gap)
    return select(
        keep,
        State(level, w, height(level), direction, dot(gap, direction), jnp.ones_like(level)),
        state._with(length=shrink * state.length),
    ), Findings(
        point,
        largest(reached - last),
        residual=residual,
        verdict=verdict(~all_finite(reached), Status.NUMERICAL_FAILURE),
    )


def _judge(
    problem: NearnessProblem, t: Array, positive: Array, values: Array, tol: Array
) -> tuple[Point, Array]:
    """The point and its residual, given the `positive` part and the eigenvalues of t - b."""
    split, beta = Stacked(t[None], (t - problem.rhs[0] - positive)[None], None), jnp.ones_like(tol)
    found = entries.Round.of(problem, [split], beta)
    x = found.box.x
    point = Point((x,), split.multiplier(problem, beta))
    terms = split.terms(problem, x, point.multiplier, -values[None, ::-1])
    residual = entries.residual(problem, found, [terms], point.multiplier, tol)
    # A small error in a diagonal entry rescales its whole row, which may be far larger.
    reached, last = jnp.diagonal(positive), _last_level(problem)
    rescaling = ratio(reached - last, jnp.maximum(reached, last))[:, None] * positive
    return point, largest((residual, norm(rescaling) / found.norms.point))


def _shift(values: Array, trace: Array) -> Array:
    """The s for which the positive parts of the ascending `values` + s sum to `trace`."""
    counts = jnp.arange(1, len(values) + 1, dtype=values.dtype)
    return jnp.min((trace - jnp.cumsum(values[::-1])) / counts)


def _solve_model(projection: PositivePart, gap: Array, goal: Array, allowed: Array) -> Array:
    """The move of w that closes `gap` if the projection is linear. Single precision suffices."""
    derivative, diagonal = projection.diagonal_derivative(jnp.float32)
    # The model may be singular. This keeps a move within the spectrum's scale, and fades out.
    damping = _DAMPING * jnp.minimum(largest(gap) / largest(projection.values), 1)
    damping = damping.astype(jnp.float32) + _LEAST_DAMPING * largest(diagonal)
    move = conjugate_gradients(
        lambda v: derivative(v) + damping * v,
        normalised(gap).astype(jnp.float32),
        lambda v: v / (jnp.abs(diagonal) + damping),
        goal.astype(jnp.float32),
        allowed,
    ).x
    move = largest(gap) * move.astype(gap.dtype)
    # If the model fails, `gap` itself is the method's plain step.
    return jnp.where(positive_or(dot(move, gap), 0) > 0, move, gap)
