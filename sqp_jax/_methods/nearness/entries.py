"""The block X, on its box: its exact step, and how far it is from optimal."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.spectral import congruence
from sqp_jax._base.trees import Node, dot, largest, norm, ratio
from sqp_jax._core.problem import Point
from sqp_jax._methods.nearness.problem import BoxStep, Cones, NearnessProblem, Split, Terms

_NEGLIGIBLE_WEIGHT = 1e-4  # relative to a typical one; below it an entry is held less tightly
_ENTRY_SLACK = 10  # no single entry may be this many times worse than the whole
_NEAR = 1e-3  # a distance below this share of |X| need not be accurate relative to itself
# Roundings that a difference, and an inner product of such differences, are allowed.
_DIFFERENCE_ULPS, _PRODUCT_ULPS = 20, 100


def box_step(
    problem: NearnessProblem, splits: Sequence[Split], beta: Array, force: Array | None = None
) -> BoxStep:
    """Solve (1.12a) at mu = 0, with any constant `force` added to the operator."""
    weight, centre = problem.distance.weight, problem.distance.centre
    pulls, stiffnesses = zip(*(split.pull(problem) for split in splits), strict=True)
    stiffness = sum(stiffnesses)
    # As a weighted mean, since a correction to a distant Q would cancel most of its digits.
    share = 1 / (weight + beta * stiffness)
    pull = weight * centre + beta * sum(pulls)
    free = share * (pull if force is None else pull - force)
    return BoxStep(free, problem.box.domain.project(free), beta * share)


class Norms(Node):
    """The norms of the plain step, of a X, and of the cones' multiplier."""

    step: Array
    point: Array
    multiplier: Array


class Round(Node):
    """What one decomposition shows: each kind of constraint, the cones first, and X's reply."""

    splits: Sequence[Any]
    beta: Array
    box: BoxStep
    norms: Norms

    @classmethod
    def of(cls, problem: NearnessProblem, splits: Sequence[Any], beta: Array) -> Self:
        box = box_step(problem, splits, beta)
        step = norm([split.step(problem, box.x) for split in splits])
        norms = Norms(step, norm(problem.metric * box.x), beta * norm(splits[0].marks()[1]))
        return cls(splits, beta, box, norms)

    @property
    def cones(self) -> Cones:
        cones: Cones = self.splits[0]
        return cones

    def steps(self, problem: NearnessProblem) -> tuple[Any, ...]:
        return tuple(split.step(problem, self.box.x) for split in self.splits)


def _least_size(problem: NearnessProblem, size: Array, tol: Array) -> Array:
    """If X, of norm `size`, vanishes, rounding in Q is the scale that remains.

    Where X is nothing but rounding, Q is all multiplier, which takes several products to form.
    """
    eps = jnp.finfo(tol.dtype).eps
    vanished = size <= _PRODUCT_ULPS * eps * problem.least_scale
    rounding = jnp.where(vanished, _PRODUCT_ULPS * eps, _DIFFERENCE_ULPS * eps)
    return jnp.minimum(rounding / tol, 1) * problem.least_scale


def _gap(
    problem: NearnessProblem,
    splits: Sequence[Split],
    x: Array,
    beta: Array,
    tol: Array,
    multiplier: Array,
    least: Array,
) -> Array:
    """The gap makes a short distance |X - Q| accurate relative to itself, and not only to |X|."""
    a, distance = problem.metric, problem.distance
    near = jnp.maximum(_NEAR, _PRODUCT_ULPS * jnp.finfo(x.dtype).eps / tol) * norm(a * x)
    value = dot(distance(x), x - distance.centre) + near * (near + multiplier)
    value += multiplier * least * largest(a)
    return ratio(jnp.asarray(sum(split.slackness(problem, x, beta) for split in splits)), value)


def estimate(problem: NearnessProblem, found: Round, tol: Array) -> Array:
    """About the residual, in far fewer passes over memory."""
    norms, beta = found.norms, found.beta
    top = largest(problem.metric)
    least = _least_size(problem, norms.point / top, tol)
    scale = jnp.maximum(norms.point, least * top)
    gap = _gap(problem, found.splits, found.box.x, beta, tol, norms.multiplier, least)
    return largest((ratio(jnp.maximum(1, beta) * norms.step, scale), gap))


def residual(
    problem: NearnessProblem,
    splits: Sequence[Split],
    terms: Sequence[Terms],
    point: Point,
    beta: Array,
    tol: Array,
) -> Array:
    """The relative KKT residual, with every part in the units of X.

    X is the exact answer for constraints shifted by `primal` and a Q shifted by `dual`.
    """
    box, a, x = problem.box, problem.metric, point.x[0]
    h, force = problem.distance.weight, box.operator(x) - sum(part.force for part in terms)
    stiffness = jnp.where(h > 0, jnp.maximum(h, _NEGLIGIBLE_WEIGHT * a**2), a**2)
    primal, dual = [part.violation for part in terms], x - box.domain.project(x - force / stiffness)
    least, rounding = _least_size(problem, norm(x), tol), sum(part.rounding for part in terms)
    # Rounding in Q excuses an error in the forces, but no violation that the bounds can show.
    held = jnp.minimum(least, problem.extent)
    own_scale = jnp.zeros((), x.dtype)
    if problem.scales is not None:
        both = jnp.outer(problem.scales, problem.scales)
        own_scale = ratio(norm(both[None] * primal[0]), jnp.maximum(norm(both * x), held))
    if problem.magnifier is not None:
        harm = ratio(norm(congruence(problem.magnifier, primal[0])), norm(x))
        own_scale = jnp.maximum(own_scale, harm)
    return largest((
        own_scale,
        _relative(primal, rounding, x, held),
        _relative(dual, rounding, x, least),
        _gap(problem, splits, x, beta, tol, norm(point.multiplier), least),
    ))  # fmt: skip


def _relative(error: Any, rounding: Any, x: Array, least: Array) -> Array:
    """An error beside X, whose size is taken to be at least `least`: in norm, and by entry."""
    return jnp.maximum(
        ratio(norm(error) + rounding, jnp.maximum(norm(x), least)),
        ratio(largest(error), _ENTRY_SLACK * jnp.maximum(largest(x), least)),
    )
