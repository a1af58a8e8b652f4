"""User equilibrium on a road network, as flows by origin tied to flows by link."""

from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_shape, working_dtype
from sqp_jax._core.couplings import Coupling, EntryMap, Segment
from sqp_jax._core.driver import Options
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.method import status_if
from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Block, Point
from sqp_jax._core.sets.box import interval, is_active
from sqp_jax._core.solution import Solution, Status
from sqp_jax._jax.batching import on_own_device
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_per_device
from sqp_jax._jax.devices import memory_of
from sqp_jax._jax.functions import Staged, as_pytree, stage
from sqp_jax._jax.trees import dot, largest, normalised, positive_or, ratio, static
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.solve import cast, search
from sqp_jax._traffic.network import Network, is_unreachable
from sqp_jax._traffic.paths import Graph
from sqp_jax._traffic.problem import TrafficProblem
from sqp_jax._traffic.rounds import LOADINGS, Simplicial

# A solve holds about this many arrays of flows by link and origin, plus the second number for each
# loading. A network that would not fit in memory is refused before it crashes.
_ARRAYS, _ARRAYS_A_LOADING = 25, 3


class _LinkCosts(Operator):
    """The network's own curve, or the user's function, which never sees a negative flow."""

    network: Network | None
    function: Staged | None

    def __call__(self, x: Array) -> Array:
        if self.function is not None:
            return self.function(jnp.where(x < 0, 0, x))
        assert self.network is not None
        return self.network.cost(x)


class _Incidence(Coupling):
    """From flows by link and origin, to each node's net inflow and minus the link totals."""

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


def solve_traffic(
    network: Network, *, limits: Any = None, cost: Any = None, **options: Unpack[SolveOptions]
) -> Solution:
    """Find the link flows at which no driver can reach their destination more cheaply.

    Args:
        network: a `Network`, from `read_tntp` or from arrays.
        limits: hard limits on the link flows, a scalar or one a link. They may be infinite.
        cost: a monotone JAX function from all link flows to all link costs, which are not
            negative. It replaces `network.cost`, and need not be a gradient.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is the link flows, and whose `multiplier` is the toll on each link
        that enforces its limit. `relative_gap` is 1 - (cost of all trips on shortest paths) /
        (cost of the flows), tolls included. By default the solve ends when that is within `tol`.
    """
    if not isinstance(network, Network):
        raise ValueError(f"network must be a Network, but is {type(network).__name__}")
    checks = Checks()
    settings, init = read_options(checks, **options)
    # A network that was rebuilt as a pytree has not been checked, nor has any traced field.
    network, has_limits = network._checked(checks), limits is not None
    dtype = working_dtype(
        network._with(tail=None, head=None), as_array("limits", 0.0 if limits is None else limits)
    )
    _require_memory(network, dtype)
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
    staged = (
        None
        if cost is None
        else _stage_cost(cost, links, dtype, (network, limits, start, checks.passed))
    )
    data = (network, limits if has_limits else None, start, hidden)
    return _solve(data, staged, settings, checks.passed, dtype=dtype)


def _require_memory(network: Network, dtype: Any) -> None:
    links, zones = len(network.tail), len(network.demand)
    arrays = _ARRAYS + _ARRAYS_A_LOADING * LOADINGS
    needed = arrays * max(links, network.nodes) * zones * dtype.itemsize
    if (available := memory_of(jax.local_devices()[0])) is not None and needed > available:
        raise ValueError(
            f"a network of {links} links and {zones} zones needs about {needed / 1e9:.1f} GB, but "
            f"the device has {available / 1e9:.1f} GB"
        )


def _stage_cost(cost: Any, links: tuple[int, ...], dtype: Any, context: Any) -> Staged:
    if not callable(cost):
        raise ValueError(f"cost must be callable, but is {type(cost).__name__}")
    staged = stage("cost", as_pytree(cost), links, dtype, context)
    if is_per_device():
        staged = stage("cost", as_pytree(cost), links, dtype, (context, staged))
    if staged.shape != links:
        raise ValueError(
            f"cost must return one cost a link, of shape {links}, but returns {staged.shape}"
        )
    return staged


def _pose(
    network: Network, cost: Staged | None, limits: Array | None, dtype: Any
) -> TrafficProblem:
    graph, links, zones = network._graph(), len(network.tail), len(network.demand)
    trips = jnp.where(jnp.eye(zones, dtype=bool), 0, network.demand).T
    trips = jnp.pad(trips, ((0, network.nodes - zones), (0, 0)))
    arrivals = trips - jnp.eye(network.nodes, zones, dtype=dtype) * jnp.sum(
        trips, axis=0, keepdims=True
    )
    # No path needs this bound, but a bounded set makes infeasibility easy to prove.
    most = jnp.where(graph.is_open(), jax.lax.stop_gradient(2 * jnp.sum(trips)), 0)
    incidence = _Incidence(graph.tail, graph.head, jnp.array([-1, 1, -1], dtype), network.nodes)
    by_origin = Block(Zero(), incidence, interval(jnp.zeros((), dtype), most), (links, zones))
    endless = jnp.full((), jnp.inf, dtype)
    by_link = Block(
        _LinkCosts(network if cost is None else None, cost),
        Segment(jnp.ones((), dtype), arrivals.size, 0),
        interval(-endless, endless if limits is None else limits),
        (links,),
    )
    rhs = jnp.pad(arrivals.ravel(), (0, links))
    return TrafficProblem([by_origin, by_link], rhs, graph, trips, limits is not None, cost is None)


@compiled
def _solve(data: Any, cost: Staged | None, options: Options, valid: Array, dtype: Any) -> Solution:
    network, limits, start, hidden = cast(data, dtype, jnp.generic)
    network = network._with(tail=data[0].tail, head=data[0].head)
    problem, links = _pose(network, cost, limits, dtype), len(network.tail)
    fixed, zero = jax.lax.stop_gradient(problem), problem._zeros()
    start = jax.lax.stop_gradient(start) or Point(zero.x[1], zero.x[1])
    if hidden is None:
        # The multipliers are shortest times and link costs, which the start's flows can estimate.
        prices = fixed.cost(start.x) + start.multiplier
        times = positive_or(_shortest_times(fixed.graph, prices), 0)
        hidden = Point(zero.x[0], jnp.concatenate([times.ravel(), prices]))
    found = search(
        problem, Point((hidden.x, start.x), hidden.multiplier), options, valid, Simplicial()
    )
    negative = found.converged & jnp.any(fixed.cost(found.x[1]) < 0)
    solution = with_derivative(
        Simplicial(),
        problem,
        found._with(status=status_if(negative, Status.NUMERICAL_FAILURE, found.status)),
        options,
    )

    def read(point: Point) -> Point:
        flow = jnp.where(point.x[1] < 0, 0, point.x[1])
        toll = point.multiplier[-links:] - problem.blocks[1].operator(flow)
        # A toll stands only on a link that is at its limit, as far as `tol` can tell.
        slack = jax.lax.stop_gradient(
            fixed.limits - flow - 2 * jnp.asarray(options.tolerance(dtype), dtype) * largest(flow)
        )
        return Point(flow, jnp.where(is_active(slack, flow) & (toll > 0), toll, 0))

    answer = read(Point(solution.x, solution.multiplier))
    # Link lengths under which the trips need more road than the limits allow.
    lengths = jnp.maximum(solution.certificate.multiplier[-links:], 0)
    return solution._with(
        x=answer.x,
        multiplier=answer.multiplier,
        certificate=Point(zero.x[1], normalised(jnp.where(jnp.isfinite(fixed.limits), lengths, 0))),
        average=solution.average and read(solution.average),
        relative_gap=_relative_gap(fixed, jax.lax.stop_gradient(answer)),
        _hidden=Point(solution.x[0], solution.multiplier),
    )


@on_own_device
def _shortest_times(graph: Graph, costs: Array) -> Array:
    return graph.shortest(costs).times


def _relative_gap(problem: TrafficProblem, answer: Point) -> Array:
    costs = problem.cost(answer.x) + answer.multiplier
    spent = dot(costs, answer.x)
    return ratio(spent - problem.shortest_total(_shortest_times(problem.graph, costs)), spent)
