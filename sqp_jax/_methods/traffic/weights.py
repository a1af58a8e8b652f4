"""Steps on the weights of the loadings, which lie on a simplex for each origin.

They are projected gradient steps with Nesterov's momentum. Costs that are not a gradient may not
bear that, and `friction` then shifts the steps towards Malitsky's reflected ones, which converge
for any monotone map.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.control import repeat
from sqp_jax._base.patterns import pattern
from sqp_jax._base.spectral import product
from sqp_jax._base.trees import Node, dot, largest, positive_or, select, single
from sqp_jax._sets.simplex import onto_simplex

_PROBE = 0.02  # slopes are secants over this share of a link's flow, and of the mean flow
# No loading counts as flatter than this share of its origin's steepest, nor of its own excess cost.
_FLATTEST = 1e-6
_GROWTH, _BACKTRACK = 1.05, 0.7  # of the step length, after a step that was safe or was not
_REFLECTED = 0.4  # the longest safe step without momentum, over the one with it
_LEAST_FRICTION, _FRICTION_RISE = 0.03, 2  # it rises after each round that widened the gap


class Pace(Node):
    length: Array
    friction: Array


class _Walk(Node):
    # The weights and the link flows, now and a step ago.
    now: tuple[Array, Array]
    before: tuple[Array, Array]
    length: Array
    # Steps since the momentum was last dropped.
    run: Array


def _slopes(cost: Callable[[Array], Array], flows: Array, is_gradient: bool) -> Array:
    """How fast each link's cost changes when all flows do."""
    here, bump = cost(flows), _PROBE * (flows + positive_or(jnp.mean(flows), 1))
    change = jnp.abs(cost(flows + bump) - here)
    if not is_gradient:  # the terms of a sum may cancel
        jumbled = jnp.maximum(flows + bump * pattern(flows.shape, flows.dtype), 0)
        change = jnp.maximum(change, jnp.abs(cost(jumbled) - here))
    return positive_or(change / bump, 0)


def improve_weights(
    cost: Callable[[Array], Array],
    loadings: Array,
    weights: Array,
    by_origin: Array,
    pace: Pace,
    steps: Array,
    is_gradient: bool,
) -> tuple[Array, Pace]:
    """Better weights, by origin and loading. `by_origin` holds the flows that the present ones give.

    The products with the loadings are the cost. They act on changes alone, in single precision.
    """
    flows, dtype = jnp.sum(by_origin, axis=0), weights.dtype
    first_costs, unit = cost(flows), positive_or(largest(flows), 1)
    excess = product(loadings, first_costs) - product(by_origin, first_costs)[:, None]
    spread = single((loadings - by_origin[:, None]) * (1 / unit)).reshape(weights.size, -1)

    def times_spread(apply: Callable[[Array], Array], v: Array) -> Array:
        size = positive_or(largest(v), 1)
        return unit * size * apply(single(v / size)).astype(dtype)

    slopes = _slopes(cost, flows, is_gradient)
    curvature = unit * times_spread(lambda s: product(spread**2, s), slopes).reshape(weights.shape)
    least = _FLATTEST * jnp.max(curvature + jnp.abs(excess), axis=1, keepdims=True)
    metric = positive_or(curvature + least, 1)

    def gradient(costs: Array) -> Array:
        return excess + times_spread(lambda c: product(spread, c), costs - first_costs).reshape(
            weights.shape
        )

    def flows_at(w: Array) -> Array:
        return flows + times_spread(lambda d: product(d, spread), (w - weights).ravel())

    def advance(_: Array, walk: _Walk) -> _Walk:
        (w, v), (old_w, old_v) = walk.now, walk.before
        momentum = jnp.minimum(walk.run / (walk.run + 3), 1 - pace.friction)
        ahead = jnp.where(pace.friction > 0, jnp.minimum(walk.run, 1), momentum)
        seen_w, seen_v = w + ahead * (w - old_w), v + ahead * (v - old_v)
        costs = cost(seen_v)
        ease = walk.length * (1 - (1 - _REFLECTED) * jnp.sqrt(pace.friction)) / metric
        start = w + momentum * (w - old_w)
        new_w = onto_simplex(start - ease * gradient(costs), 1, ease)
        new_v = flows_at(new_w)
        # The step is safe if the metric outweighs the curvature that it met.
        met = dot(jnp.abs(cost(new_v) - costs), jnp.abs(new_v - seen_v))
        bearable = dot(metric, (new_w - seen_w) ** 2)
        safe = walk.length * met <= bearable + jnp.finfo(dtype).eps * walk.length * dot(
            costs, jnp.abs(new_v - seen_v)
        )
        uphill = (dot((start - new_w) * metric, new_w - w) > 0) & (pace.friction == 0)
        taken = _Walk(
            (new_w, new_v),
            walk.now,
            jnp.minimum(_GROWTH * walk.length, len(w[0])),
            jnp.where(uphill, 0, walk.run + 1),
        )
        shorter = _BACKTRACK * jnp.clip(
            positive_or(bearable / met, 0), walk.length / 10, walk.length
        )
        return select(safe, taken, walk._with(length=shorter))

    start = _Walk((weights, flows), (weights, flows), pace.length, jnp.zeros((), dtype))
    walk = repeat(steps, advance, start)
    found, reached = walk.now
    if not is_gradient:
        before, after = _gap(weights, excess), _gap(found, gradient(cost(reached)))
        friction = jnp.where(
            after > before,
            jnp.clip(_FRICTION_RISE * pace.friction, _LEAST_FRICTION, 1),
            pace.friction,
        )
        pace = pace._with(friction=friction)
    return found / jnp.sum(found, axis=1, keepdims=True), pace._with(length=walk.length)


def _gap(weights: Array, costs: Array) -> Array:
    """What the trips would save if each origin's took its cheapest loading."""
    return dot(weights, costs - jnp.min(costs, axis=1, keepdims=True))
