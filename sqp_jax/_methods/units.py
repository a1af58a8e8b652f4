"""The sizes against which a general problem's residuals are measured, all found from its data."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.trees import Node, largest, positive_or
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.scaling import Scaling, equilibrate

_ULPS = 1e3  # a violation or a change within this many roundings of its terms is taken for 0
# Files hold numbers such as 1e-17 for 0. Below this share of the longest, a length is one.
DATA_NOISE = 2e-13
# Where all terms vanish, the data's size counts, times eps to this power: about the default `tol`.
_LEAST_POWER = 0.4


class Units(Node):
    """Lengths, and the least force, are in equilibrated units."""

    scaling: Scaling
    # The point of the sets nearest to the origin, and the operators' values there.
    anchor: Arrays
    force: Arrays
    # The constraints' violation at the anchor, or zero if that may be rounding in the data.
    violation: Array
    # A guess at the Euclidean norm of x, and the longest length in the data.
    length: Array
    longest: Array
    # How far the constraints and the operators move x, whatever the distant bounds would allow,
    # and the operators' magnitudes within that distance.
    natural_length: Array
    natural_force: Arrays
    # The least length and force that count. They matter at a solution where every term vanishes.
    least_length: Array
    least_force: Array


def find_units(problem: Problem, start: Point) -> Units:
    scaling, anchor, violation = _anchored(problem)
    force, d, eps = problem.evaluate(anchor), scaling.columns, jnp.finfo(problem._dtype).eps
    reach, farthest = _reach(problem, d, anchor, force)
    bounds = (s._extent(x) / u for s, x, u in zip(problem._domains, anchor, d, strict=True))
    lengths = positive_or(jnp.concatenate([part.ravel() for part in (reach, *bounds)]), 0)
    miss, offset = largest(scaling.rows * violation), largest(trees.over(anchor, d))

    noise, rounding = DATA_NOISE * largest(lengths), _ULPS * eps * offset
    feasible = miss <= jnp.maximum(noise, rounding)
    violation = jnp.where(feasible, 0, violation)
    length = trees.norm((scaling.rows * violation, trees.over(anchor, d)))
    length = jnp.where(length > noise, length, _geometric_mean(lengths, lengths > noise))
    longest = positive_or(largest((lengths, length, farthest)), 1)
    natural = positive_or(largest((miss, offset, reach)), jnp.minimum(longest, 1))

    # If the anchor is feasible, the solution may be 0 and offer no scale. Take the shortest
    # length in the data or, if the anchor is itself a solution, the size of the start.
    solves = feasible & (largest(force) == 0)
    start_length, start_force = _sizes(problem, scaling, start)
    shortest = positive_or(jnp.min(jnp.where(lengths > 0, lengths, jnp.inf)), 1)
    least = jnp.where(solves, start_length, jnp.where(feasible, shortest, 0))
    # What looks like rounding beside a distant bound may be a true violation.
    least = jnp.where(miss > rounding, jnp.minimum(least, miss), least)
    return Units(
        scaling=scaling,
        anchor=anchor,
        force=force,
        violation=violation,
        length=length,
        longest=longest,
        natural_length=natural,
        natural_force=_force_within(problem, anchor, force, trees.add_scaled(anchor, natural, d)),
        least_length=eps**_LEAST_POWER * least,
        least_force=eps**_LEAST_POWER * jnp.where(solves, start_force, 0),
    )


def _anchored(problem: Problem) -> tuple[Scaling, Arrays, Array]:
    """The scaling, the anchor and its violation. A slack takes the place and units of its rows."""
    main, slack = problem._without_slack()
    scaling, anchor = equilibrate(main), main.project(main._zeros().x)
    violation = main.violation(anchor)
    if slack is None:
        return scaling, anchor, violation
    level = slack.project(violation)
    columns, coupled = 1 / scaling.rows, jnp.ones_like(violation)
    scaling = Scaling(scaling.rows, (*scaling.columns, columns), (*scaling.coupled, coupled))
    return scaling, (*anchor, level), violation - level


def _reach(problem: Problem, d: Arrays, anchor: Arrays, force: Arrays) -> tuple[Array, Array]:
    """Force over slope at the anchor, or 0 if the slope is lost in rounding.

    The first estimate leaves out any entry whose own force does not change, as that may be a huge
    penalty, which sets no length. The second keeps it, as it may also be a distant limit.
    """
    pull, eps = trees.times(d, force), jnp.finfo(problem._dtype).eps
    moved = problem.project(trees.subtract(anchor, trees.times(d, pull)))
    move = trees.over(trees.subtract(moved, anchor), d)
    change = trees.times(d, trees.subtract(problem.evaluate(moved), force))
    change = jax.tree.map(lambda c, p: jnp.where(abs(c) > _ULPS * eps * abs(p), c, 0), change, pull)

    def estimate(counted: Arrays) -> Array:
        pulls, moves = (
            jax.tree.map(lambda c, v: jnp.where(c == 0, 0, v), counted, part)
            for part in (pull, move)
        )
        return positive_or(largest(pulls) * largest(moves) / largest(change), 0)

    # Under a skew operator, no entry need both move and feel it.
    likely = estimate(jax.tree.map(lambda step, c: jnp.where(c == 0, 0, step), move, change))
    farthest = estimate(move)
    return positive_or(likely, farthest), farthest


def _geometric_mean(values: Array, counted: Array) -> Array:
    count = jnp.maximum(jnp.sum(counted, dtype=values.dtype), 1)
    return jnp.exp(jnp.sum(jnp.log(jnp.where(counted, values, 1))) / count)


def _sizes(problem: Problem, scaling: Scaling, point: Point) -> tuple[Array, Array]:
    """A point's length and force."""
    d = scaling.columns
    force = largest((trees.times(d, problem.evaluate(point.x)), point.multiplier / scaling.rows))
    return positive_or(largest(trees.over(point.x, d)), force), force


def _force_within(problem: Problem, near: Arrays, force: Arrays, far: Arrays) -> Arrays:
    """The larger magnitude at two points. Only boxes go `far`: other projections may be dear."""
    parts = zip(problem._domains, near, far, strict=True)
    far = tuple(domain.project(x) if domain._separable else at for domain, at, x in parts)
    forces = force, problem.evaluate(far)
    larger: Arrays = jax.tree.map(
        jnp.maximum, *jax.tree.map(lambda f: positive_or(jnp.abs(f), 0), forces)
    )
    return larger
