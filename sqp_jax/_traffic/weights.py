"""The inner solver for traffic: the best mix of the routes that have been found so far.

A *loading* is the link flows that result when all the trips of one origin take one tree of shortest
paths. An origin's flows are a weighted mean of its loadings, so its weights lie on a simplex.

The weights are improved by projected gradient steps with Nesterov's momentum. If the link costs are
not the gradient of a function, momentum can diverge. `damping` then blends the steps into
Malitsky's projected reflected gradient method, which converges for any monotone map.
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.sets.simplex import onto_simplex
from sqp_jax._jax.control import repeat
from sqp_jax._jax.trees import Node, dot, largest, positive_or, ratio, select, to_float32
from sqp_jax._linalg.spectral import product

# Each weight's step is divided by its curvature. This share of the origin's largest curvature and
# excess cost is added to it, so that a loading on empty roads does not get an endless step.
_MIN_CURVATURE = 1e-6
# The step length is multiplied by the first after a step is accepted, and by the second otherwise.
_GROWTH, _BACKTRACK = 1.05, 0.7
# A rejected step is also cut to what the curvature allows, but by at most this factor, as one steep
# place says little about the rest.
_MAX_CUT = 10
# A round starts with at least this step length, even if a kink in the costs cut the last round's.
_SHORTEST = 1e-3
# The reflected method needs a step of at most sqrt(2) - 1 times the gradient method's.
_REFLECTED = 0.4
# The damping starts at the first value, and is multiplied by the second, whenever a round has
# widened the gap.
_MIN_DAMPING, _DAMPING_RISE = 0.03, 2

# Momentum needs many steps to cross a flat valley. So the number of steps in a round doubles if the
# last round left more than the share `_SLOW` of its gap, and halves if it left less than `_FAST`.
_FEWEST_STEPS, _MAX_STEPS, _SLOW, _FAST = 60, 960, 0.4, 0.2
# A round can close most of the gap among its loadings and yet hardly move along such a valley, and
# the next tree then opens the gap again. So once the network's gap has not halved in `_PATIENCE`
# rounds, each round takes twice the steps of the last, up to a higher limit.
_PATIENCE, _MAX_STEPS_IN_A_STALL = 6, 8 * _MAX_STEPS


class StepControl(Node):
    """What one round passes on to the next: the step length, damping and count of steps."""

    length: Array
    damping: Array
    steps: Array
    # The network's gap when it last halved, and the rounds since.
    milestone: Array
    idle: Array

    @classmethod
    def first(cls, origins: int, dtype: Any) -> Self:
        zero = jnp.zeros((), dtype)
        return cls(zero + 1 / origins, zero, jnp.int32(_FEWEST_STEPS), zero + jnp.inf, jnp.int32(0))

    def observing(self, gap: Array) -> Self:
        """The control, once a round has measured the network's `gap`."""
        halved = gap < self.milestone / 2
        idle = jnp.where(halved, 0, self.idle + 1)
        return self._with(milestone=jnp.where(halved, gap, self.milestone), idle=idle)

    def after(self, left: Array, length: Array, is_gradient: bool) -> Self:
        """The control for the next round, if this one `left` that share of its gap."""
        steps = jnp.where(left < _FAST, self.steps // 2, self.steps)
        steps = jnp.clip(jnp.where(left > _SLOW, 2 * steps, steps), _FEWEST_STEPS, _MAX_STEPS)
        doubled = jnp.minimum(2 * self.steps, _MAX_STEPS_IN_A_STALL)
        steps = jnp.where(self.idle >= _PATIENCE, doubled, steps)
        raised = jnp.clip(_DAMPING_RISE * self.damping, _MIN_DAMPING, 1)
        damping = self.damping if is_gradient else jnp.where(left > 1, raised, self.damping)
        return self._with(length=length, damping=damping, steps=steps)


class _Iterate(Node):
    """The state of the loop of steps."""

    # The weights and the link flows, now and a step ago.
    now: tuple[Array, Array]
    before: tuple[Array, Array]
    length: Array
    # The number of steps since the momentum was last restarted.
    run: Array


class _Deviations(Node):
    """A matrix whose rows are the loadings, each less its origin's flows, divided by `unit`.

    Products with it take most of a step's time. They are applied only to changes in the weights and
    in the costs, so single precision is enough.
    """

    rows: Array
    unit: Array

    def _times(self, apply: Callable[[Array], Array], v: Array) -> Array:
        size = positive_or(largest(v), 1)
        return self.unit * size * apply(to_float32(v / size)).astype(v.dtype)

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
    control: StepControl,
    steps: Array,
    is_gradient: bool,
) -> tuple[Array, StepControl]:
    """Take `steps` steps. Returns the weights by origin and loading, and the next round's control.

    `slopes` are the derivatives of the link costs, and `by_origin` holds the present link flows.
    """
    flows, dtype = jnp.sum(by_origin, axis=0), weights.dtype
    first_costs, unit = cost(flows), positive_or(largest(flows), 1)
    origin_cost = product(by_origin, first_costs)[:, None]
    excess = product(loadings, first_costs) - origin_cost
    rows = to_float32((loadings - by_origin[:, None]) * (1 / unit)).reshape(weights.size, -1)
    deviations = _Deviations(rows, unit)
    curvature = deviations.curvatures(slopes).reshape(weights.shape)
    least = _MIN_CURVATURE * jnp.max(curvature + jnp.abs(excess), axis=1, keepdims=True)
    # An origin with one route has loadings that differ only by rounding. Their curvature is then
    # far below the rounding in their costs, and dividing by it would turn noise into huge steps.
    metric = positive_or(curvature + least + jnp.finfo(dtype).eps * origin_cost, 1)

    def gradient(costs: Array) -> Array:
        """What each loading costs more than its origin's cheapest.

        The projection on a simplex ignores a cost that all loadings share, but only in exact
        arithmetic: a long step along it would round the weights away, and leave them no sum.
        """
        own = excess + deviations.costs(costs - first_costs).reshape(weights.shape)
        return own - jnp.min(own, axis=1, keepdims=True)

    def advance(_: Array, state: _Iterate) -> _Iterate:
        (w, v), (old_w, old_v) = state.now, state.before
        momentum = jnp.minimum(state.run / (state.run + 3), 1 - control.damping)
        extrapolation = jnp.where(control.damping > 0, jnp.minimum(state.run, 1), momentum)
        trial_w, trial_v = w + extrapolation * (w - old_w), v + extrapolation * (v - old_v)
        costs = cost(trial_v)
        step_sizes = state.length * (1 - (1 - _REFLECTED) * jnp.sqrt(control.damping)) / metric
        start = w + momentum * (w - old_w)
        new_w = onto_simplex(start - step_sizes * gradient(costs), 1, step_sizes)
        new_v = trial_v + deviations.flows(new_w - trial_w)
        # The step is accepted if the curvature along it is at most what its length assumed.
        measured = dot(jnp.abs(cost(new_v) - costs), jnp.abs(new_v - trial_v))
        assumed = dot(metric, (new_w - trial_w) ** 2)
        rounding = jnp.finfo(dtype).eps * state.length * dot(costs, jnp.abs(new_v - trial_v))
        accepted = state.length * measured <= assumed + rounding
        # The momentum is restarted when it points uphill (O'Donoghue and Candes, 2015).
        uphill = (dot((start - new_w) * metric, new_w - w) > 0) & (control.damping == 0)
        longer = jnp.minimum(_GROWTH * state.length, len(w[0]))
        taken = _Iterate((new_w, new_v), state.now, longer, jnp.where(uphill, 0, state.run + 1))
        allowed = jnp.clip(
            positive_or(assumed / measured, 0), state.length / _MAX_CUT, state.length
        )
        return select(accepted, taken, state._with(length=_BACKTRACK * allowed))

    here, length = (weights, flows), jnp.maximum(control.length, _SHORTEST)
    state = repeat(steps, advance, _Iterate(here, here, length, jnp.zeros((), dtype)))
    found, reached = state.now
    left = ratio(_gap(found, gradient(cost(reached))), _gap(weights, excess))
    next_control = control.after(left, state.length, is_gradient)
    return found / jnp.sum(found, axis=1, keepdims=True), next_control


def _gap(weights: Array, costs: Array) -> Array:
    """What the trips would save if each origin's took its cheapest loading."""
    return dot(weights, costs - jnp.min(costs, axis=1, keepdims=True))
