"""The relative KKT residual: how far a point is from solving the user's own problem.

Each residual is set against the terms that make it up, entry by entry, plus a small share of the
largest such term. Nothing here depends on a method's penalty or step, so a parameter that runs
away cannot fake convergence. Terms that a drifting iterate could inflate are capped by the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.patterns import pattern
from sqp_jax._base.trees import Node, largest, positive_or, ratio
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.scaling import squared
from sqp_jax._methods.units import Units

_PROBE = 1 / 16  # how far towards the anchor the operators' slope is sampled
_JITTER = 1e-3  # the share of that probe which points at random, to catch terms that cancel
_CAP = 1e3  # terms may exceed the data's own size by this factor before they stop counting
# By bits of precision: the share of the largest term that each entry's size includes.
_SHARES = {64: 1e-2, 32: 1e-1}
_LONGEST_PUSH = 1e6  # in lengths; it keeps a force that has no size from overflowing


class Residuals(Node):
    primal: Array
    dual: Array
    gap: Array
    # The point that was judged.
    point: Point

    @property
    def worst(self) -> Array:
        return largest((self.primal, self.dual, self.gap))


def measure(problem: Problem, units: Units, point: Point) -> Residuals:
    """Feasibility, stationarity and the duality gap of a point whose blocks are in their sets."""
    x, forces = point.x, problem.evaluate(point.x)
    share = _SHARES[jnp.finfo(problem._dtype).bits]
    slopes = _slope_terms(problem, units, x, forces)
    # With no operator at all, 0 is an exact multiplier of any feasible point.
    multiplier = jnp.where(largest((forces, slopes)) == 0, 0, point.multiplier)
    squares = squared(problem)

    violation = problem.violation(x)
    primal = largest(ratio(violation, _row_sizes(squares, units, x, share)))

    # The natural residual x - P(x - t g), with t such that it compares x with x and g with g.
    lengths = _lengths(problem, units, x, share)
    weights = _force_sizes(squares, units, (forces, slopes), Point(x, multiplier), share)
    field = trees.subtract(forces, problem.adjoint(multiplier))
    pushes = jax.tree.map(ratio, field, weights)
    push = trees.times(
        lengths, jax.tree.map(lambda v: v.clip(-_LONGEST_PUSH, _LONGEST_PUSH), pushes)
    )
    miss = trees.subtract(x, problem.project(trees.subtract(x, push)))
    relative = trees.over(miss, lengths)

    gap = (
        jnp.abs(trees.dot(multiplier, violation))
        + jnp.abs(trees.dot(x, trees.times(relative, weights)))
        + jnp.abs(trees.dot(field, miss))
    )
    value = jnp.abs(trees.dot(x, forces)) + share * trees.dot(lengths, weights)
    sound = trees.all_finite((forces, field, value, lengths))
    gap = jnp.where(sound, ratio(gap, value), jnp.inf)
    return Residuals(primal, largest(relative), gap, Point(x, multiplier))


def _envelope(terms: Any, unit: Any, least: Array | float = 0) -> Any:
    """The largest term as each entry sees it: in the user's units or equilibrated, if less."""
    plain, scaled = largest(terms), largest(trees.over(terms, unit))
    return jax.tree.map(lambda u: jnp.maximum(jnp.minimum(plain, scaled * u), least * u), unit)


def _root_sum_squares(apply: Any, v: Any) -> Any:
    """sqrt(sum_j A_ij^2 v_j^2), given the product with the squared entries."""
    size = positive_or(largest(v), 1)
    sums = apply(jax.tree.map(lambda part: (part / size) ** 2, v))
    return jax.tree.map(lambda total: size * jnp.sqrt(total), sums)


def _row_sizes(squares: Problem, units: Units, x: Arrays, share: float) -> Array:
    unit = 1 / units.scaling.rows
    terms = jnp.maximum(_root_sum_squares(squares._couple, x), jnp.abs(squares.rhs))
    top = jnp.minimum(_envelope(terms, unit), _CAP * units.longest * unit)
    sizes = terms + share * top + units.least_length * unit
    # A huge x in the null space of A must not excuse a violation of the data's size.
    cap = positive_or(_CAP * _envelope(units.violation, unit), jnp.inf)
    rounding = jnp.finfo(terms.dtype).eps ** 0.5
    sizes = jnp.minimum(sizes, jnp.maximum(cap, rounding * sizes))
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


def _uniform(problem: Problem, sizes: Arrays) -> Arrays:
    def typical(values: Array) -> Array:
        top = positive_or(largest(values), 1)
        return top * jnp.sqrt(jnp.mean((values / top) ** 2))

    return tuple(d._metric(s, typical) for d, s in zip(problem._domains, sizes, strict=True))


def _lengths(problem: Problem, units: Units, x: Arrays, share: float) -> Arrays:
    d = units.scaling.columns
    least = jnp.maximum(units.least_length, jnp.finfo(problem._dtype).tiny ** 0.5)
    tops = jax.tree.map(
        lambda top, u: jnp.minimum(top, _CAP * units.natural_length * u), _envelope(x, d), d
    )
    parts = zip(x, tops, d, strict=True)
    return _uniform(problem, tuple(jnp.abs(v) + share * top + least * u for v, top, u in parts))


def _slope_terms(problem: Problem, units: Units, x: Arrays, forces: Arrays) -> Arrays:
    """For f(x) = P x + q, about |P x|: at a solution it may cancel q and leave f no size."""
    probes = []
    for domain, part, anchor in zip(problem._domains, x, units.anchor, strict=True):
        probe = part + _PROBE * (anchor - part)
        if domain._separable:
            jitter = pattern(part.shape, part.dtype)
            probe = domain.project(probe + _PROBE * _JITTER * jitter * part)
        probes.append(probe)
    changes = trees.subtract(problem.evaluate(tuple(probes)), forces)
    unit = jax.tree.map(jnp.reciprocal, units.scaling.columns)
    return tuple(
        jnp.minimum(positive_or(jnp.abs(change), 0) / _PROBE, positive_or(_CAP * top, jnp.inf))
        for change, top in zip(changes, _envelope(units.force, unit), strict=True)
    )


def _force_sizes(
    squares: Problem, units: Units, parts: tuple[Arrays, Arrays], point: Point, share: float
) -> Arrays:
    terms = jax.tree.map(lambda f, slope: jnp.maximum(jnp.abs(f), slope), *parts)
    unit = jax.tree.map(jnp.reciprocal, units.scaling.columns)
    # Where there is no solution x runs off, and its huge forces must not excuse the other entries'.
    far = largest(trees.times(point.x, unit)) > _CAP * units.natural_length

    def size(term: Array, reaction: Array, top: Array, data: Array) -> Array:
        cap = positive_or(jnp.where(far, data, 0), jnp.inf)
        # The multiplier may drift where it is not unique, so it counts only up to the top.
        return term + jnp.minimum(reaction + jnp.minimum(share * top, cap), top)

    reactions = _root_sum_squares(squares.adjoint, point.multiplier)
    tops = _envelope(terms, unit, units.least_force / share)
    data = _envelope(units.natural_force, unit)
    return _uniform(squares, jax.tree.map(size, terms, reactions, tops, data))
