"""Typical lengths of x, estimated from the data. The first beta and certificates need them."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding, trees
from sqp_jax._base.trees import Node, largest, positive_or
from sqp_jax._core.problem import Arrays, Problem
from sqp_jax._methods.tools.scaling import Scaling


class Units(Node):
    """The scales of a problem. Its lengths are in the units of the equilibrated problem."""

    scaling: Scaling
    # The point of the sets nearest to the origin, and the operators' values there.
    anchor: Arrays
    force: Arrays
    # The largest violation of a constraint at the anchor.
    miss: Array
    # A guess at the Euclidean norm of x, and the longest length in the data.
    length: Array
    longest: Array
    # The length of the trial step by which the operators' slope was estimated.
    trial_step: Array


def find_units(problem: Problem, scaling: Scaling) -> Units:
    """Estimate the scales. `scaling` equilibrates the problem without its slack."""
    scaling, anchor, violation = _anchored(problem, scaling)
    force, d = problem.evaluate(anchor), scaling.columns
    reach, farthest, trial_step = _reach(problem, d, anchor, force)
    bounds = (s._extent(x) / u for s, x, u in zip(problem._domains, anchor, d, strict=True))
    lengths = positive_or(jnp.concatenate([part.ravel() for part in (reach, *bounds)]), 0)
    miss, offset = largest(scaling.rows * violation), largest(trees.divide(anchor, d))

    noise, cancelled = rounding.DATA_NOISE * largest(lengths), rounding.of_cancellation(miss.dtype)
    violation = jnp.where(miss <= jnp.maximum(noise, cancelled * offset), 0, violation)
    length = trees.norm((scaling.rows * violation, trees.divide(anchor, d)))
    length = jnp.where(length > noise, length, _geometric_mean(lengths, lengths > noise))
    longest = positive_or(largest((lengths, length, farthest)), 1)
    return Units(scaling, anchor, force, miss, length, longest, trial_step)


def _anchored(problem: Problem, scaling: Scaling) -> tuple[Scaling, Arrays, Array]:
    """The scaling, the anchor, and the violation there, with any slack included.

    A slack starts at the value of its rows, and is measured in their units.
    """
    main, slack = problem._without_slack()
    anchor = main._nearest_to_origin()
    violation = main.violation(anchor)
    if slack is None:
        return scaling, anchor, violation
    level = slack.project(violation)
    columns, coupled = 1 / scaling.rows, jnp.ones_like(violation)
    scaling = Scaling(scaling.rows, (*scaling.columns, columns), (*scaling.coupled, coupled))
    return scaling, (*anchor, level), violation - level


def _reach(problem: Problem, d: Arrays, anchor: Arrays, force: Arrays) -> tuple[Array, ...]:
    """Two estimates of how far the operators move x: their value at the anchor over their slope.

    The first leaves out entries where f is constant, since a huge constant cost says nothing about
    lengths. The second keeps them, since such a constant may also be a distant limit. Both are 0 if
    the slope is lost in rounding. The third result is the length of the trial step.
    """
    pull, noise = trees.multiply(d, force), rounding.of_cancellation(problem._dtype)
    moved = problem.project(trees.subtract(anchor, trees.multiply(d, pull)))
    move = trees.divide(trees.subtract(moved, anchor), d)
    change = trees.multiply(d, trees.subtract(problem.evaluate(moved), force))
    change = jax.tree.map(lambda c, p: jnp.where(abs(c) > noise * abs(p), c, 0), change, pull)

    def estimate(counted: Arrays) -> Array:
        pulls, moves = (
            jax.tree.map(lambda c, v: jnp.where(c == 0, 0, v), counted, part)
            for part in (pull, move)
        )
        return positive_or(largest(pulls) * largest(moves) / largest(change), 0)

    # With a skew operator, the entries that move may not be those whose value of f changes. The
    # first estimate is then 0, and the second takes its place.
    likely = estimate(jax.tree.map(lambda step, c: jnp.where(c == 0, 0, step), move, change))
    farthest = estimate(move)
    return positive_or(likely, farthest), farthest, largest(move)


def _geometric_mean(values: Array, counted: Array) -> Array:
    count = jnp.maximum(jnp.sum(counted, dtype=values.dtype), 1)
    return jnp.exp(jnp.sum(jnp.log(jnp.where(counted, values, 1))) / count)
