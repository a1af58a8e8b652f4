"""User equilibrium on a road network, as flows by origin tied to flows by link."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import Checks, as_array, require_shape, working_dtype
from sqp_jax._base.trees import normalised, positive_or, ratio, static
from sqp_jax._core.couplings import Coupling, EntryMap, Segment
from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.solution import Solution
from sqp_jax._engine.compiling import compiled
from sqp_jax._engine.options import Options, read_options, read_start
from sqp_jax._engine.solve import cast, run
from sqp_jax._models.network import Network, is_unreachable, shortest_times
from sqp_jax._sets.box import interval, is_active


class _LinkCosts(Operator):
    network: Network

    def __call__(self, x: Array) -> Array:
        return self.network.cost(x)


class _Incidence(Coupling):
    """Flows by link and origin -> (inflow - outflow by node and origin, minus the link totals)."""

    tail: Array
    head: Array
    # The entries at a link's tail, at its head, and in its total.
    values: Array
    nodes: int = static()

    def apply(self, x: Array) -> Array:
        balance = jnp.zeros((self.nodes, x.shape[1]), x.dtype)
        balance = (
            balance.at[self.tail].add(self.values[0] * x).at[self.head].add(self.values[1] * x)
        )
        return jnp.concatenate([balance.ravel(), self.values[2] * jnp.sum(x, axis=1)])

    def adjoint(self, y: Array) -> Array:
        links = len(self.tail)
        potentials, prices = y[:-links].reshape(self.nodes, -1), y[-links:, None]
        ends = self.values[0] * potentials[self.tail] + self.values[1] * potentials[self.head]
        return ends + self.values[2] * prices

    def entries(self, function: EntryMap) -> Self:
        return self._with(values=function(self.values))


def solve_traffic(network: Network, *, limits: Any = None, **options: Any) -> Solution:
    """Find the link flows at which no driver can reach their destination more cheaply.

    Args:
        network: a `Network`, from `read_tntp` or from arrays.
        limits: hard limits on the link flows, a scalar or one a link. They may be infinite.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is the link flows, and whose `multiplier` is the toll on each link
        that enforces its limit. `relative_gap` is 1 - (cost of all trips on shortest paths) /
        (cost of the flows), tolls included.
    """
    if not isinstance(network, Network):
        raise ValueError(f"network must be a Network, but is {type(network).__name__}")
    checks = Checks()
    settings, init = read_options(checks, **options)
    # A network that was rebuilt as a pytree has not been checked, nor has any traced field.
    network = network._checked(checks)
    checks.refuse(
        "trips are asked for between zones that no path joins",
        lambda _, trips, cut: (trips > 0) & cut,
        demand=network.demand,
        unreachable=is_unreachable(network),
    )
    links = np.shape(network.tail)
    limits = as_array("limits", np.inf if limits is None else limits)
    require_shape("limits", limits, links)
    checks.refuse("limits must not be negative", lambda _, a: ~(a >= 0), limits=limits)
    start = read_start(checks, init, links, links)
    hidden = init._hidden if isinstance(init, Solution) else None
    if hidden is not None:
        rows = (network.nodes * len(network.demand) + links[0],)
        hidden = read_start(checks, hidden, (*links, len(network.demand)), rows)
    dtype = working_dtype(network._with(tail=None, head=None), limits)
    solution: Solution = _solve(
        network, limits, start, hidden, settings, checks.passed, dtype=dtype
    )
    return solution


def _pose(network: Network, limits: Array) -> Problem:
    dtype, links, zones = limits.dtype, len(network.tail), len(network.demand)
    trips = jnp.where(jnp.eye(zones, dtype=bool), 0, network.demand)
    arrivals = jnp.pad(
        trips.T - jnp.diag(jnp.sum(trips, axis=1)), ((0, network.nodes - zones), (0, 0))
    )
    # No path needs this bound, but a bounded set makes infeasibility easy to prove.
    most = jnp.where(network._is_open(), jax.lax.stop_gradient(2 * jnp.sum(trips)), 0)
    incidence = _Incidence(network.tail, network.head, jnp.array([-1, 1, -1], dtype), network.nodes)
    by_origin = Block(Zero(), incidence, interval(jnp.zeros((), dtype), most), (links, zones))
    totals = Segment(jnp.ones((), dtype), arrivals.size, 0)
    by_link = Block(
        _LinkCosts(network), totals, interval(jnp.full((), -jnp.inf, dtype), limits), (links,)
    )
    return Problem([by_origin, by_link], jnp.pad(arrivals.ravel(), (0, links)))


@compiled
def _solve(
    network: Network,
    limits: Array,
    start: Point | None,
    hidden: Point | None,
    options: Options,
    valid: Array,
    dtype: Any,
) -> Solution:
    ends = {name: getattr(network, name).astype(jnp.int32) for name in ("tail", "head")}
    network, limits, start, hidden = cast((network, limits, start, hidden), dtype, jnp.generic)
    network = network._with(**ends)
    problem, links = _pose(network, limits), len(network.tail)

    zero = problem._zeros()
    start = start or Point(zero.x[1], zero.x[1])
    if hidden is None:
        # The multipliers are shortest times and link costs, which the start's flows can estimate.
        prices = jax.lax.stop_gradient(network.cost(start.x) + start.multiplier)
        times = positive_or(shortest_times(jax.lax.stop_gradient(network), prices), 0)
        hidden = Point(zero.x[0], jnp.concatenate([times.ravel(), prices]))
    solution = run(problem, Point((hidden.x, start.x), hidden.multiplier), options, valid)

    def read(point: Point) -> Point:
        flow = jnp.where(point.x[1] < 0, 0, point.x[1])
        toll = point.multiplier[-links:] - network.cost(flow)
        return Point(flow, jnp.where(~is_active(limits - flow, flow) | (toll < 0), 0, toll))

    answer = read(Point(solution.x, solution.multiplier))
    # Link lengths under which the trips need more road than the limits allow.
    lengths = jnp.where(
        jnp.isfinite(limits), jnp.maximum(solution.certificate.multiplier[-links:], 0), 0
    )
    return solution._with(
        x=answer.x,
        multiplier=answer.multiplier,
        certificate=Point(zero.x[1], normalised(lengths)),
        average=solution.average and read(solution.average),
        relative_gap=_relative_gap(*jax.lax.stop_gradient((network, answer))),
        _hidden=Point(solution.x[0], solution.multiplier),
    )


def _relative_gap(network: Network, answer: Point) -> Array:
    costs = network.cost(answer.x) + answer.multiplier
    times = shortest_times(network, costs)[: len(network.demand)].T
    spent = jnp.sum(costs * answer.x)
    return ratio(spent - jnp.sum(jnp.where(network.demand > 0, network.demand * times, 0)), spent)
