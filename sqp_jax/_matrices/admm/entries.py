"""The exact ADMM step for X on its box, and the residual by which a nearness problem stops."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.reductions import Dot, Largest, Norm, at_once
from sqp_jax._jax.trees import Node, largest, ratio
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import congruence
from sqp_jax._matrices.admm.constraint import BoxStep, Cones, SplitConstraint, Terms
from sqp_jax._matrices.admm.problem import NearnessProblem

# In the residual, a weight counts as at least this share of a typical one. Dividing by a smaller
# one would magnify rounding, and the solve could never end.
_NEGLIGIBLE_WEIGHT = 1e-4
# The largest error in one entry, relative to the largest entry, may be this many times `tol`. The
# Frobenius norm alone would hide one bad entry in a large matrix.
_ENTRY_SLACK = 10
# The distance |X - Q| must be accurate relative to itself, unless it is below this share of |X|. If
# Q is feasible the distance is 0, and no relative accuracy is possible.
_NEAR = 1e-3


def box_step(
    problem: NearnessProblem,
    splits: Sequence[SplitConstraint],
    beta: Array,
    force: Array | None = None,
) -> BoxStep:
    """Solve (1.12a) at mu = 0, with any constant `force` added to the operator."""
    weight, centre = problem.distance.weight, problem.distance.centre
    pulls, stiffnesses = zip(*(split.pull(problem) for split in splits), strict=True)
    stiffness = sum(stiffnesses)
    # This is written as a weighted mean. As a correction to a distant Q it would lose its digits.
    share = 1 / problem.pooled(weight + beta * stiffness)
    pull = weight * centre + beta * sum(pulls)
    free = share * problem.pooled(pull if force is None else pull - force)
    domain = problem.box.domain
    lower, upper = domain._bounds(free)
    return BoxStep(free, domain.project(free), beta * share, (free < lower) | (free > upper))


class Norms(Node):
    """The norms and sums that a round needs. One pass over memory finds them all."""

    # The norms of the plain ADMM step, of a X, of the cones' multiplier, and of f(X) / a.
    step: Array
    point: Array
    multiplier: Array
    force: Array
    # Twice the objective, and the duality gap <lambda, violation> or a cheap estimate of it.
    objective: Array
    slackness: Array


class Round(Node):
    """The result of one decomposition: the state of each kind of constraint, and X's step.

    The cones come first in `splits`.
    """

    splits: Sequence[Any]
    beta: Array
    box: BoxStep
    norms: Norms

    @classmethod
    def of(cls, problem: NearnessProblem, splits: Sequence[Any], beta: Array) -> Self:
        box, a, distance = box_step(problem, splits, beta), problem.metric, problem.distance
        x = box.x
        step, point, multiplier, force, objective, slackness = at_once(
            Norm([split.step(problem, x) for split in splits]),
            Norm(a * x),
            Norm(splits[0].snapshot()[1]),
            Norm(distance(x) / a),
            Dot(distance(x), x - distance.centre),
            Dot(*zip(*(split.slackness(problem, x) for split in splits), strict=True)),
        )
        norms = Norms(step, point, beta * multiplier, force, objective, beta * slackness)
        return cls(splits, beta, box, norms)

    @property
    def cones(self) -> Cones:
        cones: Cones = self.splits[0]
        return cones

    def steps(self, problem: NearnessProblem) -> tuple[Any, ...]:
        return tuple(split.step(problem, self.box.x) for split in self.splits)


def _least_size(problem: NearnessProblem, size: Array, tol: Array) -> Array:
    """The smallest norm that X is taken to have, where its true norm is `size`.

    If X is 0, no error is small relative to it, and rounding in Q is the only scale. The allowance
    is larger once X has vanished, since all of Q must then be rebuilt from the multiplier.
    """
    small, large = rounding.of_formula(tol.dtype), rounding.of_algorithm(tol.dtype)
    noise = jnp.where(size <= large * problem.least_scale, large, small)
    return jnp.minimum(noise / tol, 1) * problem.least_scale


def _gap(
    problem: NearnessProblem, norms: Norms, tol: Array, multiplier: Array, least: Array
) -> Array:
    """The relative duality gap. It makes even a short distance |X - Q| accurate."""
    near = jnp.maximum(_NEAR, rounding.of_algorithm(tol.dtype) / tol) * norms.point
    value = norms.objective + near * (near + multiplier)
    return ratio(norms.slackness, value + multiplier * least * problem.largest_metric)


def estimate(problem: NearnessProblem, found: Round, tol: Array) -> Array:
    """An estimate of `residual` from the round's norms alone."""
    norms, top = found.norms, problem.largest_metric
    least = _least_size(problem, norms.point / top, tol)
    scale = jnp.maximum(norms.point, least * top)
    gap = _gap(problem, norms, tol, norms.multiplier, least)
    return largest((ratio(jnp.maximum(1, found.beta) * norms.step, scale), gap))


def residual(
    problem: NearnessProblem, found: Round, terms: Sequence[Terms], multiplier: Any, tol: Array
) -> Array:
    """The relative KKT residual, with every part in the units of X.

    It is a backward error. X is the exact answer to a problem whose constraints are shifted by
    `primal`, and whose Q is shifted by `dual`.
    """
    box, a, x = problem.box, problem.metric, found.box.x
    h, force = problem.distance.weight, box.operator(x) - sum(part.force for part in terms)
    stiffness = jnp.where(h > 0, jnp.maximum(h, _NEGLIGIBLE_WEIGHT * a**2), a**2)
    push = problem.pooled(force) / problem.pooled(stiffness)
    primal, dual = [part.violation for part in terms], x - box.domain.project(x - push)
    # The cones' violation may have to be small in other scalings too. Each *view* is a pair: the
    # norm of the violation in that scaling, and the norm of X.
    views = []
    if problem.scales is not None:
        both = jnp.outer(problem.scales, problem.scales)
        views.append((Norm(both[None] * primal[0]), Norm(both * x)))
    if problem.magnifier is not None:
        views.append((Norm(congruence(problem.magnifier, primal[0])), Norm(x)))
    (size, top), primal_sizes, dual_sizes, pressure, views = at_once(
        *((Norm(part), Largest(part)) for part in (x, primal, dual)), Norm(multiplier), views
    )
    least, hidden = _least_size(problem, size, tol), sum(part.rounding for part in terms)
    # Rounding in a huge Q may excuse an error in stationarity. It must not excuse a violation of
    # constraints whose own scale is smaller.
    held = jnp.minimum(least, problem.extent)

    def relative(error: tuple[Array, Array], least: Array) -> Array:
        """An error relative to X, in norm and by entry. X's size counts as at least `least`."""
        return jnp.maximum(
            ratio(error[0] + hidden, jnp.maximum(size, least)),
            ratio(error[1], _ENTRY_SLACK * jnp.maximum(top, least)),
        )

    return largest((
        [ratio(violation, jnp.maximum(scale, held)) for violation, scale in views],
        relative(primal_sizes, held),
        relative(dual_sizes, least),
        _gap(problem, found.norms, tol, pressure, least),
    ))  # fmt: skip
