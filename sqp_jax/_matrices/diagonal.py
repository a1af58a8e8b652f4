"""The nearest correlation matrix with no other constraints, by a semismooth Newton method.

At beta = 1, an ADMM step leaves its state t equal to Q off the diagonal. So only the n diagonal
entries w are unknown. They minimise the convex dual function

    |(t - b)+|^2 / 2 - <diag(X - b), w>,

where b is the floor, and (.)+ is the projection on the cone. Conjugate gradients find each Newton
step, and a backtracking search on that function keeps the method convergent (Qi and Sun, 2006).
"""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import StepReport, status_if
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Status
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import (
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
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import conjugate_gradients
from sqp_jax._linalg.spectral import PositivePart
from sqp_jax._matrices.admm import entries
from sqp_jax._matrices.admm.problem import NearnessProblem
from sqp_jax._matrices.admm.rounds import ADMM
from sqp_jax._matrices.admm.stacked import Stacked

# The most steps of conjugate gradients, which stagnate in float32 if they have not ended by then.
_MAX_MODEL_STEPS = 200
# The Hessian may be singular. So this share of the relative gradient is added to its diagonal,
# which the proof of convergence needs. The second share of its own diagonal covers rounding in
# float32.
_DAMPING, _MIN_DAMPING = 0.1, 1e-6
# The range of relative residuals that is asked of conjugate gradients. float32 cannot reach less
# than the first, and above the second Newton's method would lose its fast convergence.
_TIGHTEST_GOAL, _LOOSEST_GOAL = 1e-5, 1e-2
# The last step aims at this share of `tol`, since just missing `tol` costs another decomposition.
_MARGIN = 0.1
# The usual constants of a backtracking search: Armijo's share, and the range of factors by which a
# rejected step is shortened.
_ARMIJO, _MAX_SHRINK, _MIN_SHRINK = 1e-4, 0.1, 0.5
# If Q's entries are far larger than the diagonal, Newton's steps are very short, and a solve can
# take a hundred times as long. So the diagonal that is sought starts at the scale of Q. It is
# divided by the first number whenever it is met to within the second.
_FALL, _MET = 3, 0.4


class State(Node):
    """The state of a line search from the last point that was kept."""

    # The diagonal of X - b that is sought for now.
    level: Array
    w: Array
    # The dual function at w.
    height: Array
    direction: Array
    # How fast the function falls along the direction, and how far to go along it next.
    descent: Array
    length: Array


def _last_level(problem: NearnessProblem) -> Array:
    """The true diagonal of X - b, where b is a multiple of the identity."""
    level: Array = problem.box.domain.value - problem.rhs[0, 0, 0]
    return level


class DiagonalNewton(ADMM):
    """The form for a plain correlation matrix. It has the derivative of ADMM."""

    def init(self, problem: NearnessProblem, start: Point) -> State:
        zero, last = jnp.zeros((), problem._dtype), _last_level(problem)
        level = jnp.maximum(last, largest(start.x[0] - problem.rhs[0]) / _FALL)
        w = jnp.diagonal(Stacked.start(problem, start.x[0], start.multiplier, zero + 1)[0])
        return State(
            jnp.where(last > 0, level, 0), w, zero + jnp.inf, jnp.zeros_like(w), zero, zero
        )

    def step(
        self, problem: NearnessProblem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        """Decompose once, test the point, and propose the next."""
        Q, floor = problem.distance.centre, problem.rhs[0]
        w = state.w + state.length * state.direction
        diagonal, trace = jnp.eye(len(w), dtype=bool), len(w) * state.level

        # Adding a constant to w does not change the eigenvectors, so the best one is found for
        # free.
        unshifted = problem.cone._dual_linearised(jnp.where(diagonal, w[:, None], Q) - floor)
        shift = _shift(unshifted.values, trace)
        w, projection = w + shift, unshifted.of(unshifted.values + shift, unshifted.vectors)
        t, values = jnp.where(diagonal, w[:, None], Q), projection.values
        positive = projection.value(t - floor)
        point, residual = _measure(problem, t, positive, values, tol)
        reached, last = jnp.diagonal(positive), _last_level(problem)

        def height(level: Array) -> Array:
            return norm(jnp.maximum(values, 0)) ** 2 / 2 - level * jnp.sum(w)

        # Armijo's rule. Near the answer the fall is lost in rounding, and every proposal is kept.
        promised, rise = state.length * state.descent, height(state.level) - state.height
        keep = rise <= rounding.of_sum(w.dtype) * largest(values) * trace - _ARMIJO * promised
        # After a failure, go to the lowest point of the parabola through what is known.
        shrink = jnp.clip(
            positive_or(promised / (2 * (rise + promised)), 0), _MAX_SHRINK, _MIN_SHRINK
        )

        met = largest(reached - state.level) < _MET * state.level
        level = jnp.where(met, jnp.maximum(state.level / _FALL, last), state.level)
        gap = level - reached
        # Solve no more accurately than the linearisation holds, or than `tol` needs.
        goal = jnp.clip(
            jnp.maximum(residual, _MARGIN * tol / residual), _TIGHTEST_GOAL, _LOOSEST_GOAL
        )
        wanted = keep & (residual > tol) & (remaining > 0)
        allowed = jnp.where(wanted, _MAX_MODEL_STEPS, 0)
        direction = when(wanted, lambda gap: _solve_model(projection, gap, goal, allowed), gap)
        return select(
            keep,
            State(level, w, height(level), direction, dot(gap, direction), jnp.ones_like(level)),
            state._with(length=shrink * state.length),
        ), StepReport(
            point,
            largest(reached - last),
            residual=residual,
            failure=status_if(~all_finite(reached), Status.NUMERICAL_FAILURE),
        )


def _measure(
    problem: NearnessProblem, t: Array, positive: Array, values: Array, tol: Array
) -> tuple[Point, Array]:
    """The point and its residual, given the `positive` part and the eigenvalues of t - b."""
    split, beta = Stacked(t[None], (t - problem.rhs[0] - positive)[None], None), jnp.ones_like(tol)
    found = entries.Round.of(problem, [split], beta)
    x = found.box.x
    point = Point((x,), split.multiplier(problem, beta))
    terms = split.terms(problem, x, point.multiplier, beta, -values[None, ::-1])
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
    """The Newton step: the change in w that closes `gap` if the projection is linear.

    Single precision is enough, since the next decomposition corrects any error.
    """
    derivative, diagonal = projection.diagonal_derivative(jnp.float32)
    # The damping keeps the step within the scale of the spectrum, and tends to 0 with the gap.
    damping = _DAMPING * jnp.minimum(largest(gap) / largest(projection.values), 1)
    damping = damping.astype(jnp.float32) + _MIN_DAMPING * largest(diagonal)
    move = conjugate_gradients(
        lambda v: derivative(v) + damping * v,
        normalised(gap).astype(jnp.float32),
        lambda v: v / (jnp.abs(diagonal) + damping),
        goal.astype(jnp.float32),
        allowed,
    ).x
    move = largest(gap) * move.astype(gap.dtype)
    # If that fails, `gap` is the plain gradient step.
    return jnp.where(positive_or(dot(move, gap), 0) > 0, move, gap)
