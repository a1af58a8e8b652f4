"""The fit of L L' to a matrix C off its diagonal, where the loadings L have a few columns.

For a limited rank each row of L has length 1. For a factor model it has length at most 1.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import Method, StepReport, status_if
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.solution import Status
from sqp_jax._jax.trees import (
    Node,
    dot,
    harmonic_mean,
    largest,
    norm,
    positive_or,
    ratio,
    select,
    static,
)
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import decompose, product


class UnitRows(ConvexSet):
    """The matrices whose rows lie in the unit ball or, which is not convex, on its sphere."""

    on_sphere: bool = static()
    columns: int = static()

    def project(self, x: Array) -> Array:
        lengths = jnp.linalg.norm(x, axis=1, keepdims=True)
        if not self.on_sphere:
            return x / jnp.maximum(lengths, 1)
        first_axis = jnp.eye(1, x.shape[1], dtype=x.dtype)
        return jnp.where(lengths == 0, first_axis, x / positive_or(lengths, 1))


class Misfit(Operator):
    """The gradient of the objective |H o (L L' - C)|^2 / 4, which leaves out the diagonal."""

    target: Array
    # The squares of H, with a zero diagonal, scaled to a mean of 1. None stands for all ones.
    weights: Array | None

    def errors(self, loadings: Array) -> tuple[Array, Array]:
        """L L' - C off the diagonal, and the same times the squared weights."""
        is_diagonal = jnp.eye(len(loadings), dtype=bool)
        errors = jnp.where(is_diagonal, 0, product(loadings, loadings.T) - self.target)
        return errors, errors if self.weights is None else self.weights * errors

    def row_weights(self) -> Array:
        """The mean squared weight of each row, as a column."""
        if self.weights is None:
            return jnp.ones_like(self.target[:, :1])
        return jnp.mean(self.weights, axis=1, keepdims=True)

    def __call__(self, x: Array) -> Array:
        return product(self.errors(x)[1], x)


# Spectral projected gradients for the loadings L (Borsdorf, Higham and Raydan, 2010).
#
# Plain gradients are slow if some factors are much weaker than others. So each row's gradient is
# divided by L'L, which is about the objective's curvature in that row.

# The nonmonotone line search of Grippo, Lampariello and Lucidi, with their usual constants. A step
# must gain this share of what the slope promises, compared with the worst of this many recent
# values. A monotone search takes a quarter more steps.
_SUFFICIENT, _REMEMBERED = 1e-4, 10
# The step length is divided by this after a rejected step, and multiplied by it if the objective
# shows no curvature.
_BACKTRACK = 4
# Where the objective is flat, the step length would otherwise overflow.
_LONGEST = 1e6


def _by_row(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=1, keepdims=True)


class Iterate(Node):
    """The loadings, with the objective and a model of its curvature there."""

    loadings: Array
    value: Array
    gradient: Array
    # The eigenvalues and eigenvectors of L'L, and each row's curvature along those vectors.
    strengths: Array
    axes: Array
    curvature: Array

    @classmethod
    def at(cls, misfit: Misfit, loadings: Array) -> Self:
        errors, forces = misfit.errors(loadings)
        gradient, weights = product(forces, loadings), misfit.row_weights()
        strengths, axes = decompose(product(loadings.T, weights * loadings))
        strengths = jnp.maximum(strengths, jnp.finfo(strengths.dtype).eps * strengths[-1])[None]
        # The errors and the constraint on each row add curvature too. For a column of L that tends
        # to zero, that is the only curvature.
        extra = jnp.sqrt(_by_row(forces, forces)) + jnp.abs(_by_row(gradient, loadings))
        value, curvature = jnp.sum(_by_row(errors, forces)) / 4, weights * strengths + extra
        return cls(loadings, value, gradient, strengths, axes, positive_or(curvature, 1))

    def move(self, rows: UnitRows, length: Array | float) -> tuple[Array, Array]:
        """The scaled gradient step with each row's constraint linearised, and their multipliers."""
        L, gradient = (product(part, self.axes) for part in (self.loadings, self.gradient))
        free, normal = -gradient / self.curvature, L / self.curvature
        room = 0 if rows.on_sphere else jnp.maximum(1 - _by_row(L, L), 0) / (2 * length)
        excess = _by_row(L, free) - room
        multiplier = ratio(excess if rows.on_sphere else jnp.maximum(excess, 0), _by_row(L, normal))
        return length * product(free - multiplier * normal, self.axes.T), multiplier

    def residual(self, move: Array) -> Array:
        """The larger of two relative sizes: a full step's change in L L', and the gradient."""
        move, roots = product(move, self.axes), jnp.sqrt(self.strengths)
        size = jnp.maximum(norm(self.strengths), len(move) ** 0.5)
        terms = jnp.maximum(roots[0, -1], 1) * (size + 2 * jnp.sqrt(self.value))
        return largest((norm(move * roots) / size, norm(move * self.curvature) / terms))

    def gap(self, misfit: Misfit, move: Array, tol: Array) -> Array:
        """The fall that moving each row by its whole length promises, beside the objective.

        One heavy weight makes a row's curvature look large in every direction, so a short step says
        little. This uses no curvature, and is within `tol` if that share is within its square root.
        """
        if misfit.weights is None:
            return jnp.zeros_like(tol)
        slopes = product(move, self.axes) * self.curvature
        fall, count = jnp.sum(jnp.sqrt(_by_row(slopes, slopes))), misfit.weights.size
        # An exact fit leaves no objective. Its errors must then be small beside the light weights.
        least = jnp.sqrt(tol) * positive_or(harmonic_mean(misfit.weights), 1)
        least += rounding.of_formula(tol.dtype) / jnp.sqrt(tol)
        return jnp.sqrt(tol) * fall / (4 * self.value + count * least)


class State(Node):
    current: Iterate
    length: Array
    recent_values: Array


class ScaledGradient(Method):
    """The method for a problem whose one block has a `Misfit` on `UnitRows`."""

    def init(self, problem: Problem, start: Point) -> State:
        first = Iterate.at(problem.blocks[0].operator, start.x[0])
        return State(first, jnp.ones_like(first.value), jnp.full(_REMEMBERED, first.value))

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        """Try one step, and keep it if the objective falls enough."""
        misfit, rows, old = problem.blocks[0].operator, problem.blocks[0].domain, state.current
        move = old.move(rows, state.length)[0] + _sign_change(misfit, rows, old)
        new = Iterate.at(misfit, rows.project(old.loadings + move))
        worst = jnp.max(state.recent_values) * (1 + rounding.of_formula(tol.dtype))
        kept = new.value <= worst + _SUFFICIENT * jnp.minimum(dot(old.gradient, move), 0)

        current = select(kept, new, old)
        full_move, multiplier = current.move(rows, 1.0)
        full_move += _sign_change(misfit, rows, current)
        length = _spectral_length(old, new, multiplier, _BACKTRACK * state.length)
        recent_values = jnp.append(state.recent_values[1:], new.value)
        successor = State(
            current,
            jnp.where(kept, jnp.minimum(length, _LONGEST), state.length / _BACKTRACK),
            jnp.where(kept, recent_values, state.recent_values),
        )
        return successor, StepReport(
            point=Point((current.loadings,), problem.rhs),
            movement=largest(full_move),
            residual=largest((current.residual(full_move), current.gap(misfit, full_move, tol))),
            failure=status_if(~jnp.isfinite(current.value), Status.NUMERICAL_FAILURE),
        )

    def _members_at_once(self, problem: Problem) -> int:
        return 1


def _spectral_length(old: Iterate, new: Iterate, multiplier: Array, uncurved: Array) -> Array:
    """Barzilai and Borwein's step length, for the Lagrangian, in the metric of the curvature."""
    step = new.loadings - old.loadings
    response = new.gradient - old.gradient + multiplier * step
    rotated = product(step, new.axes)
    return positive_or(dot(rotated, new.curvature * rotated) / dot(step, response), uncurved)


def _sign_change(misfit: Misfit, rows: UnitRows, at: Iterate) -> Array:
    """The best change of one sign. At rank 1 each loading is 1 or -1, so no other move exists."""
    L = at.loadings
    if not rows.on_sphere or L.shape[1] > 1:
        return jnp.zeros_like(L)
    # Changing a sign lowers the objective by four times the sum of the entries in that row of C
    # whose signs disagree with L L'.
    total = len(L) - 1 if misfit.weights is None else len(L) * misfit.row_weights()
    gains = L * at.gradient - total * (1 + rounding.of_formula(L.dtype))
    best = jnp.arange(len(L), dtype=jnp.int32)[:, None] == jnp.argmax(gains).astype(jnp.int32)
    return jnp.where(best & (gains > 0), -2 * L, 0)


# A lower bound that can prove a fit to be the best of all (Zhang and Wu, 2003).


def least_distance(misfit: Misfit, rank: int, multiplier: Array, scales: Array) -> Array:
    """A lower bound on the squared weighted distance to any correlation matrix of this rank.

    If X and C have a unit diagonal, then |X - C|^2 = |X - (C + D)|^2 - |D|^2 for every diagonal D.
    The first term is at least the sum of the squared eigenvalues of C + D, without its `rank`
    largest positive ones. The bound is tightest if D holds the multipliers of the unit rows.

    The same holds for S X S and S C S with a diagonal S, if no squared weight is below s_i^2 s_j^2.
    `scales` is the shape of s^2, which loses nothing if the weights are those of the variables.
    """
    is_diagonal = jnp.eye(len(multiplier), dtype=bool)
    if misfit.weights is not None:
        shares = misfit.weights / jnp.outer(scales, scales)
        least_share = jnp.min(jnp.where(is_diagonal | jnp.isnan(shares), jnp.inf, shares))
        scales = scales * jnp.sqrt(positive_or(least_share, 0))
    shift = jnp.where(scales > 0, ratio(-multiplier, scales), 0)
    scaled = misfit.target * jnp.sqrt(jnp.outer(scales, scales))
    values = decompose(jnp.where(is_diagonal, (scales + shift)[None], scaled))[0]
    rest = jnp.concatenate([values[:-rank], jnp.minimum(values[-rank:], 0)])
    return jnp.maximum(dot(rest, rest) - dot(shift, shift), 0)
