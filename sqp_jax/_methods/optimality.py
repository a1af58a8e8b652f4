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
from sqp_jax._methods.scaling import Scaling, equilibrate, squared

_PROBE = 1 / 16  # how far towards the anchor the operators' slope is sampled
_JITTER = 1e-3  # the share of that probe which points at random, to catch terms that cancel
_CAP = 1e3  # terms may exceed the data's own size by this factor before they stop counting


class Units(Node):
    """The sizes against which residuals are measured, all found from the data."""

    scaling: Scaling
    # The point of the sets nearest to the origin, and the operators' values there.
    anchor: Arrays
    force: Arrays
    # The constraints' violation at the anchor, or zero if that is only rounding in the data.
    violation: Array
    # In equilibrated units: a guess at the Euclidean norm of x, and the longest length in the data.
    length: Array
    longest: Array
    # The least length and force that count. They matter at a solution where every term vanishes.
    least_length: Array
    least_force: Array


class Residuals(Node):
    primal: Array
    dual: Array
    gap: Array
    # The point that was judged.
    point: Point

    @property
    def worst(self) -> Array:
        return largest((self.primal, self.dual, self.gap))


def find_units(problem: Problem, start: Point) -> Units:
    main, slack = problem._without_slack()
    scaling = equilibrate(main)
    anchor = main.project(main._zeros().x)
    violation = main.violation(anchor)
    if slack is not None:
        anchor = (*anchor, slack.project(violation))
        violation = violation - anchor[-1]
        columns, coupled = 1 / scaling.rows, jnp.ones_like(violation)
        scaling = Scaling(scaling.rows, (*scaling.columns, columns), (*scaling.coupled, coupled))
    force = problem.evaluate(anchor)

    d, eps = scaling.columns, jnp.finfo(problem._dtype).eps
    lengths = _data_lengths(problem, d, anchor, force)
    noise = 1e3 * eps * largest(lengths)
    feasible = largest(scaling.rows * violation) <= noise
    violation = jnp.where(feasible, 0, violation)
    known = lengths > noise
    typical = jnp.exp(
        jnp.sum(jnp.log(jnp.where(known, lengths, 1)))
        / jnp.maximum(jnp.sum(known, dtype=noise.dtype), 1)
    )
    length = trees.norm((scaling.rows * violation, trees.over(anchor, d)))

    # If the anchor is feasible, the solution may be 0 and offer no scale. Take the shortest
    # length in the data or, if the anchor is itself a solution, the size of the start.
    solves = feasible & (largest(force) == 0)
    start_force = largest(
        (trees.times(d, problem.evaluate(start.x)), start.multiplier / scaling.rows)
    )
    start_length = positive_or(largest(trees.over(start.x, d)), start_force)
    shortest = positive_or(jnp.min(jnp.where(lengths > 0, lengths, jnp.inf)), 1)
    return Units(
        scaling=scaling,
        anchor=anchor,
        force=force,
        violation=violation,
        length=jnp.where(length > noise, length, typical),
        longest=positive_or(largest((lengths, length)), 1),
        least_length=eps**0.4 * jnp.where(solves, start_length, jnp.where(feasible, shortest, 0)),
        least_force=eps**0.4 * jnp.where(solves, start_force, 0),
    )


def _data_lengths(problem: Problem, d: Arrays, anchor: Arrays, force: Arrays) -> Array:
    """The bounds' sizes, and force / slope at the anchor, in equilibrated units; 0 for none."""
    bounds = [
        domain._extent(x) / s for domain, x, s in zip(problem._domains, anchor, d, strict=True)
    ]
    pull = trees.times(d, force)
    moved = problem.project(trees.subtract(anchor, trees.times(d, pull)))
    change = largest(trees.times(d, trees.subtract(problem.evaluate(moved), force)))
    reach = largest(pull) * largest(trees.over(trees.subtract(moved, anchor), d)) / change
    # A slope lost in rounding gives no length.
    reach = jnp.where(change > 1e3 * jnp.finfo(change.dtype).eps * largest(pull), reach, 0)
    return positive_or(jnp.concatenate([part.ravel() for part in (reach, *bounds)]), 0)


def measure(problem: Problem, units: Units, point: Point) -> Residuals:
    """Feasibility, stationarity and the duality gap of a point whose blocks are in their sets."""
    x, forces = point.x, problem.evaluate(point.x)
    share = 1e-2 if problem._dtype == jnp.float64 else 1e-1
    slopes = _slope_terms(problem, units, x, forces)
    # With no operator at all, 0 is an exact multiplier of any feasible point.
    multiplier = jnp.where(largest((forces, slopes)) == 0, 0, point.multiplier)
    squares = squared(problem)

    violation = problem.violation(x)
    primal = largest(ratio(violation, _row_sizes(squares, units, x, share)))

    # The natural residual x - P(x - t g), with t such that it compares x with x and g with g.
    lengths = _lengths(problem, units, x, share)
    weights = _force_sizes(squares, units, (forces, slopes), multiplier, share)
    field = trees.subtract(forces, problem.adjoint(multiplier))
    push = trees.times(
        lengths, jax.tree.map(lambda g, w: jnp.clip(ratio(g, w), -1e6, 1e6), field, weights)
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
    sizes = terms + share * _envelope(terms, unit) + units.least_length * unit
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
    parts = zip(x, _envelope(x, d), d, strict=True)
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
    squares: Problem, units: Units, parts: tuple[Arrays, Arrays], multiplier: Array, share: float
) -> Arrays:
    terms = jax.tree.map(lambda f, slope: jnp.maximum(jnp.abs(f), slope), *parts)
    unit = jax.tree.map(jnp.reciprocal, units.scaling.columns)
    tops = _envelope(terms, unit, units.least_force / share)
    # The multiplier may drift where it is not unique, so it counts only up to the operators' size.
    reactions = _root_sum_squares(squares.adjoint, multiplier)
    sizes = zip(terms, reactions, tops, strict=True)
    return _uniform(squares, tuple(t + jnp.minimum(r + share * top, top) for t, r, top in sizes))
