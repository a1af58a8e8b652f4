"""Steps on the weights of the loadings, which lie on a simplex for each origin.

They are projected gradient steps with Nesterov's momentum. Costs that are not a gradient may not
bear that, and `friction` then shifts the steps towards Malitsky's reflected ones, which converge
for any monotone map.
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.control import repeat
from sqp_jax._base.spectral import product
from sqp_jax._base.trees import Node, dot, largest, positive_or, ratio, select, single
from sqp_jax._sets.simplex import onto_simplex

# No loading counts as flatter than this share of its origin's steepest, nor of its own excess cost.
_FLATTEST = 1e-6
_GROWTH, _BACKTRACK = 1.05, 0.7  # of the step length, after a step that was safe or was not
_MOST_CUT = 10  # one steep place shortens the step by at most this further factor
_SHORTEST = 1e-3  # no round starts from a shorter one, whatever kink the last round met
_REFLECTED = 0.4  # the longest safe step without momentum, over the one with it
_LEAST_FRICTION, _FRICTION_RISE = 0.03, 2  # it rises after each round that widened the gap

# Momentum needs long runs to cross a flat valley. So the steps of a round double if they left more
# than the first share of the gap among the loadings, and halve if they left less than the second.
_FEWEST_STEPS, _MOST_STEPS, _SLOW, _FAST = 60, 960, 0.4, 0.2


class Pace(Node):
    length: Array
    friction: Array
    steps: Array

    @classmethod
    def first(cls, origins: int, dtype: Any) -> Self:
        zero = jnp.zeros((), dtype)
        return cls(zero + 1 / origins, zero, jnp.int32(_FEWEST_STEPS))

    def after(self, left: Array, length: Array, is_gradient: bool) -> Self:
        """The pace for the next round, if this one `left` that share of its gap."""
        steps = jnp.where(left < _FAST, self.steps // 2, self.steps)
        steps = jnp.clip(jnp.where(left > _SLOW, 2 * steps, steps), _FEWEST_STEPS, _MOST_STEPS)
        raised = jnp.clip(_FRICTION_RISE * self.friction, _LEAST_FRICTION, 1)
        friction = self.friction if is_gradient else jnp.where(left > 1, raised, self.friction)
        return self._with(length=length, friction=friction, steps=steps)


class _Walk(Node):
    # The weights and the link flows, now and a step ago.
    now: tuple[Array, Array]
    before: tuple[Array, Array]
    length: Array
    # Steps since the momentum was last dropped.
    run: Array


class _Deviations(Node):
    """Each loading less its origin's flows, in `unit`, as the rows of one matrix.

    The products with it are the cost. They act on changes alone, so single precision suffices.
    """

    rows: Array
    unit: Array

    def _times(self, apply: Callable[[Array], Array], v: Array) -> Array:
        size = positive_or(largest(v), 1)
        return self.unit * size * apply(single(v / size)).astype(v.dtype)

    def flows(self, weights: Array) -> Array:
        return self._times(lambda w: product(w, self.rows), weights.ravel())

    def costs(self, link_costs: Array) -> Array:
        return self._times(lambda c: product(self.rows, c), link_costs)

    def curvatures(self, slopes: Array) -> Array:
        return self.unit * self._times(lambda s: product(self.rows**2, s), slopes)


def improve_weights(
    cost: Callable[[Array], Array],
    slopes: Array,
    loadings: Array,
    weights: Array,
    by_origin: Array,
    pace: Pace,
    steps: Array,
    is_gradient: bool,
) -> tuple[Array, Pace]:
    """Better weights, by origin and loading. `by_origin` holds the present flows."""
    flows, dtype = jnp.sum(by_origin, axis=0), weights.dtype
    first_costs, unit = cost(flows), positive_or(largest(flows), 1)
    spent = product(by_origin, first_costs)[:, None]
    excess = product(loadings, first_costs) - spent
    rows = single((loadings - by_origin[:, None]) * (1 / unit)).reshape(weights.size, -1)
    deviations = _Deviations(rows, unit)
    curvature = deviations.curvatures(slopes).reshape(weights.shape)
    least = _FLATTEST * jnp.max(curvature + jnp.abs(excess), axis=1, keepdims=True)
    # An origin with one route has loadings that differ only by rounding. Their curvature is then
    # far below the rounding in their costs, and dividing by it would turn noise into huge steps.
    metric = positive_or(curvature + least + jnp.finfo(dtype).eps * spent, 1)

    def gradient(costs: Array) -> Array:
        """What each loading costs more than its origin's cheapest.

        The projection on a simplex ignores a cost that all loadings share, but only in exact
        arithmetic: a long step along it would round the weights away, and leave them no sum.
        """
        own = excess + deviations.costs(costs - first_costs).reshape(weights.shape)
        return own - jnp.min(own, axis=1, keepdims=True)

    def advance(_: Array, walk: _Walk) -> _Walk:
        (w, v), (old_w, old_v) = walk.now, walk.before
        momentum = jnp.minimum(walk.run / (walk.run + 3), 1 - pace.friction)
        ahead = jnp.where(pace.friction > 0, jnp.minimum(walk.run, 1), momentum)
        seen_w, seen_v = w + ahead * (w - old_w), v + ahead * (v - old_v)
        costs = cost(seen_v)
        ease = walk.length * (1 - (1 - _REFLECTED) * jnp.sqrt(pace.friction)) / metric
        start = w + momentum * (w - old_w)
        new_w = onto_simplex(start - ease * gradient(costs), 1, ease)
        new_v = seen_v + deviations.flows(new_w - seen_w)
        # The step is safe if the metric outweighs the curvature that it met.
        met = dot(jnp.abs(cost(new_v) - costs), jnp.abs(new_v - seen_v))
        bearable = dot(metric, (new_w - seen_w) ** 2)
        rounding = jnp.finfo(dtype).eps * walk.length * dot(costs, jnp.abs(new_v - seen_v))
        safe = walk.length * met <= bearable + rounding
        uphill = (dot((start - new_w) * metric, new_w - w) > 0) & (pace.friction == 0)
        longer = jnp.minimum(_GROWTH * walk.length, len(w[0]))
        taken = _Walk((new_w, new_v), walk.now, longer, jnp.where(uphill, 0, walk.run + 1))
        borne = jnp.clip(positive_or(bearable / met, 0), walk.length / _MOST_CUT, walk.length)
        return select(safe, taken, walk._with(length=_BACKTRACK * borne))

    here, length = (weights, flows), jnp.maximum(pace.length, _SHORTEST)
    walk = repeat(steps, advance, _Walk(here, here, length, jnp.zeros((), dtype)))
    found, reached = walk.now
    left = ratio(_gap(found, gradient(cost(reached))), _gap(weights, excess))
    return found / jnp.sum(found, axis=1, keepdims=True), pace.after(left, walk.length, is_gradient)


def _gap(weights: Array, costs: Array) -> Array:
    """What the trips would save if each origin's took its cheapest loading."""
    return dot(weights, costs - jnp.min(costs, axis=1, keepdims=True))
