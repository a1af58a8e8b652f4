"""The natural lengths of a general problem, which its first beta and its certificates need."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding, trees
from sqp_jax._base.trees import Node, largest, positive_or
from sqp_jax._core.problem import Arrays, Problem
from sqp_jax._methods.tools.scaling import Scaling


class Units(Node):
    """Lengths are in equilibrated units."""

    scaling: Scaling
    # The point of the sets nearest to the origin, and the operators' values there.
    anchor: Arrays
    force: Arrays
    # The largest violation of a constraint at the anchor.
    miss: Array
    # A guess at the Euclidean norm of x, and the longest length in the data.
    length: Array
    longest: Array


def find_units(problem: Problem, scaling: Scaling) -> Units:
    """`scaling` equilibrates the problem without its slack."""
    scaling, anchor, violation = _anchored(problem, scaling)
    force, d = problem.evaluate(anchor), scaling.columns
    reach, farthest = _reach(problem, d, anchor, force)
    bounds = (s._extent(x) / u for s, x, u in zip(problem._domains, anchor, d, strict=True))
    lengths = positive_or(jnp.concatenate([part.ravel() for part in (reach, *bounds)]), 0)
    miss, offset = largest(scaling.rows * violation), largest(trees.over(anchor, d))

    noise, cancelled = rounding.DATA_NOISE * largest(lengths), rounding.of_cancellation(miss.dtype)
    violation = jnp.where(miss <= jnp.maximum(noise, cancelled * offset), 0, violation)
    length = trees.norm((scaling.rows * violation, trees.over(anchor, d)))
    length = jnp.where(length > noise, length, _geometric_mean(lengths, lengths > noise))
    longest = positive_or(largest((lengths, length, farthest)), 1)
    return Units(scaling, anchor, force, miss, length, longest)


def _anchored(problem: Problem, scaling: Scaling) -> tuple[Scaling, Arrays, Array]:
    """The scaling, the anchor and its violation. A slack takes the place and units of its rows."""
    main, slack = problem._without_slack()
    anchor = main._nearest_to_origin()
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
    pull, noise = trees.times(d, force), rounding.of_cancellation(problem._dtype)
    moved = problem.project(trees.subtract(anchor, trees.times(d, pull)))
    move = trees.over(trees.subtract(moved, anchor), d)
    change = trees.times(d, trees.subtract(problem.evaluate(moved), force))
    change = jax.tree.map(lambda c, p: jnp.where(abs(c) > noise * abs(p), c, 0), change, pull)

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
