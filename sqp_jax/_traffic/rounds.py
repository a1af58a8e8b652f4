"""Traffic equilibrium by restricted simplicial decomposition, applied to each origin.

A *loading* is the link flows that result when all the trips of one origin take one tree of shortest
paths, or a mean of such flows. Any mean of loadings conserves flow, so the method needs no
constraint for that. Each *round* measures the gap on new shortest paths, makes new loadings from
them in place of those with the least weight, and improves the weights.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import FixedPoint, Form, StepReport, status_if
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Status
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node, dot, largest, norm, normalised, positive_or, ratio
from sqp_jax._linalg.spectral import product
from sqp_jax._splitting.first_order import step_as_fixed_point
from sqp_jax._traffic import problem as limits
from sqp_jax._traffic.paths import shift, slopes_of
from sqp_jax._traffic.problem import Tolls, TrafficProblem
from sqp_jax._traffic.weights import StepControl, improve_weights

# The loadings that each origin keeps. More would save rounds, but make each step more expensive.
LOADINGS = 16
# A nearly empty road hardly affects the gap, so its flow may still be wrong when the gap reaches
# `tol`. A solve therefore goes on until the flows have settled, which is when a round moves them by
# at most this many times `tol`.
_SETTLED = 10
# It does not wait for that after this many rounds, or once the gap is below this share of `tol`.
_SETTLING_ROUNDS, _AMPLE = 24, 5e-4


class State(Node):
    # The loadings by origin, loading and link, and their weights by origin and loading.
    loadings: Array
    weights: Array
    tolls: Tolls
    control: StepControl
    # The steps on the weights that led here. They are counted in the next report.
    pending: Array
    rounds: Array
    flows_before: Array
    # Whether the solve has run out of iterations before. Rounds that are cut short make slow
    # progress, so a solve that goes on makes whole ones, and counts them only up to its limit.
    resumed: Array


class Simplicial(Form):
    _max_iterations: ClassVar[int] = 100_000
    _measure: ClassVar[str] = "gap"

    def init(self, problem: TrafficProblem, start: Point) -> State:
        """Route the trips in the proportions of the start's flows, or else by shortest paths."""
        graph, (by_origin, flows) = problem.graph, start.x
        prices = start.multiplier[-len(flows) :]
        tree = graph.shortest(prices)
        cold, _ = graph.load(tree.shares, problem.trips)

        def rerouted(cold: Array) -> Array:
            warm, arrived = graph.load(graph.shares_of(by_origin, tree.shares), problem.trips)
            return jnp.where(arrived[None], warm, cold)

        first = when(largest(by_origin) > 0, rerouted, cold).T
        count = min(LOADINGS, len(flows) + 2)
        return State(
            loadings=jnp.broadcast_to(first[:, None], (len(first), count, len(flows))),
            weights=jnp.broadcast_to(jnp.eye(1, count, dtype=first.dtype), (len(first), count)),
            tolls=Tolls.first(problem, prices - problem.cost(flows), jnp.sum(first, axis=0)),
            control=StepControl.first(len(first), first.dtype),
            pending=jnp.zeros((), jnp.int32),
            rounds=jnp.zeros((), jnp.int32),
            flows_before=jnp.sum(first, axis=0),
            resumed=jnp.zeros((), bool),
        )

    def step(
        self, problem: TrafficProblem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        """Measure the gap on new trees, load them, and improve the weights."""
        count = jnp.clip(remaining, 1, state.pending + 1)
        graph, left = problem.graph, remaining - count
        by_origin = product(state.weights[:, None], state.loadings)[:, 0]
        flows = jnp.sum(by_origin, axis=0)
        costs, tolls = problem.cost(flows), state.tolls.at(problem, flows)
        is_usable, prices = jnp.all((costs >= 0) & (costs < jnp.inf)), costs + tolls
        tree, met = (
            graph.shortest(prices, is_usable & (left >= 0)),
            jnp.minimum(flows, problem.limits),
        )
        spent = dot(prices, met)
        gap = jnp.abs(ratio(spent - problem.shortest_total(tree.times), spent))
        violation = limits.limit_violation(problem, flows, tolls)
        residual, infeasible = (
            largest((gap, violation, problem.imbalance(flows))),
            jnp.zeros((), bool),
        )
        if problem.has_limits:
            stalled = (
                is_usable & (left >= 0) & (violation > jnp.maximum(tol, state.tolls.violation / 2))
            )
            infeasible = when(
                stalled, lambda _: limits.prove_infeasible(problem, tolls, stalled), infeasible
            )

        moving = norm(flows - state.flows_before) > _SETTLED * tol * norm(flows)
        settling = (
            moving & (residual > _AMPLE * tol) & (state.rounds < _SETTLING_ROUNDS) & (left > 0)
        )
        # A node that cannot be reached is given a time that makes no link from it worth taking.
        times = jnp.where(tree.times < jnp.inf, tree.times, largest(positive_or(tree.times, 0)))
        ray = jnp.pad(jnp.where(infeasible, normalised(tolls), 0), (times.size, 0))
        report = StepReport(
            point=Point((by_origin.T, met), jnp.concatenate([times.ravel(), prices])),
            movement=residual,
            iterations=count,
            residual=residual,
            provisional=settling,
            failure=status_if(
                ~is_usable, Status.NUMERICAL_FAILURE, status_if(infeasible, Status.INFEASIBLE)
            ),
            certificate=Point(None, ray),
        )

        going = is_usable & ~infeasible & ((residual > tol) | settling) & (left >= 0)
        most = state.control.steps
        steps = jnp.where(going, jnp.where(state.resumed, most, jnp.clip(left - 1, 0, most)), 0)
        updated = state.tolls.updated(problem, flows, violation, gap)
        trips = jnp.where(going, problem.trips, 0)

        def tolled(flows: Array) -> Array:
            return problem.cost(flows) + updated.at(problem, flows)

        slopes = slopes_of(tolled, flows, problem.is_gradient)
        shifted = shift(graph, tree, by_origin.T, prices, slopes, state.rounds)
        whole, _ = graph.load(tree.shares, trips)
        partial, arrived = graph.load(graph.shares_of(shifted, tree.shares), trips)
        fresh = jnp.stack([whole.T, jnp.where(arrived[None], partial, whole).T], axis=1)
        loadings, weights = _with_loadings(state, fresh)
        # New tolls widen the gap, so with limits it does not show whether the rounds make progress.
        control = state.control if problem.has_limits else state.control.observing(gap)
        weights, control = improve_weights(
            tolled, slopes, loadings, weights, by_origin, control, steps, problem.is_gradient
        )
        resumed = state.resumed | (left == 0)
        return State(
            loadings, weights, updated, control, steps, state.rounds + 1, flows, resumed
        ), report

    def fixed_point(self, problem: TrafficProblem, point: Point) -> FixedPoint:
        return step_as_fixed_point(problem, point)


def _with_loadings(state: State, fresh: Array) -> tuple[Array, Array]:
    """Merge each origin's loadings of least weight, changing no flow, and add fresh ones."""
    origins = jnp.arange(len(fresh), dtype=jnp.int32)[:, None]
    negated, places = jax.lax.top_k(-state.weights, fresh.shape[1] + 1)
    total = -jnp.sum(negated, axis=1, keepdims=True)
    parts = jnp.where(total > 0, -negated / positive_or(total, 1), 1 / places.shape[1])
    merged = product(parts[:, None], state.loadings[origins, places])
    loadings = state.loadings.at[origins, places].set(jnp.concatenate([merged, fresh], axis=1))
    weights = state.weights.at[origins, places].set(jnp.pad(total, ((0, 0), (0, fresh.shape[1]))))
    return loadings, weights
