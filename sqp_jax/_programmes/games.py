"""Variational equilibria of games with shared constraints."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, require_count, working_dtype
from sqp_jax._core.driver import Options
from sqp_jax._core.method import status_if
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.sets.box import Box, interval
from sqp_jax._core.solution import Solution, Status
from sqp_jax._core.verdict.certificates import radius
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_per_device, varying_like
from sqp_jax._jax.functions import Staged, as_pytree, bounded_jit, stage
from sqp_jax._jax.trees import dot, largest, normalised, positive_or, select, static
from sqp_jax._linalg.krylov import pseudorandom
from sqp_jax._programmes.constraints import (
    Rows,
    constraint_rows,
    read_matrix,
    stacked,
)
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.rows import read_bound, solve_rows
from sqp_jax._programmes.solve import cast

# The players' costs, their gradients, and a test that no player would move.

# The trial moves, relative to the size of x. A cost that is not convex may show it only nearby, or
# only far away.
_LENGTHS = (0.03, -0.03, 1, -1, 30, -30)


class OwnGradients(Operator):
    """The game's operator: each player's gradient in their own strategy, concatenated."""

    costs: tuple[Staged, ...]
    sizes: tuple[int, ...] = static()

    @bounded_jit  # a solve calls this in some twenty places, and so traces it once
    def __call__(self, x: Array) -> Array:
        # Inside `shard_map`, JAX would sum a derivative at a shared point over the devices.
        x = varying_like(x, self)
        edges = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        return jnp.concatenate([
            jax.grad(lambda x, cost=cost: cost(x).reshape(()))(x)[first:last]
            for cost, (first, last) in zip(self.costs, edges, strict=True)
        ])  # fmt: skip


def _stage_costs(costs: Sequence[Any], n: int, dtype: Any, context: Any) -> tuple[Staged, ...]:
    staged = []
    for i, cost in enumerate(costs):
        if not callable(cost):
            raise ValueError(f"costs[{i}] must be callable, but is {type(cost).__name__}")
        staged.append(stage(f"costs[{i}]", as_pytree(cost), (n,), dtype, context))
        if np.prod(staged[-1].shape) != 1:
            raise ValueError(
                f"costs[{i}] must return a scalar, but returns shape {staged[-1].shape}"
            )
    return tuple(staged)


def _has_better_reply(
    operator: OwnGradients, domain: Box, violation: Callable[[Array], Array], x: Array
) -> Array:
    """Whether one of a few feasible moves gains a player more than a convex cost could allow.

    That proves that a stationary x is no equilibrium, as when a payoff was given in place of a
    cost. `violation` is positive for each shared constraint that is broken.
    """
    owners = np.repeat(np.arange(len(operator.sizes)), operator.sizes)
    size, noise = positive_or(largest(x), 1), pseudorandom(x.shape, x.dtype)
    allowed, gradients = jnp.maximum(violation(x), 0), operator(x)
    lengths = jnp.array(_LENGTHS, x.dtype)[:, None]
    moves = size * jnp.concatenate([lengths * jnp.abs(noise)[None], lengths * noise[None]])
    reach = 1 + jnp.max(jnp.abs(moves), axis=1) / size
    # A cost may be 0 at x only because its terms cancel. Its value at a second point shows their
    # size.
    known = jnp.stack([x, domain.project(x + size * noise / 2)])

    def gains(player: int, cost: Staged) -> Array:
        replies = jnp.where((owners == player)[None], domain.project(x[None] + moves), x[None])
        values = jax.lax.map(lambda y: cost(y).reshape(()), jnp.concatenate([known, replies]))
        here, elsewhere, there = values[0], positive_or(jnp.abs(values[1]), 0), values[2:]
        terms = gradients[None] * (replies - x[None])
        rounding = jnp.abs(here) + jnp.abs(there) + reach * elsewhere + jnp.abs(terms).sum(axis=1)
        least = here + jnp.minimum(terms.sum(axis=1), 0) - jnp.finfo(x.dtype).eps ** 0.5 * rounding
        feasible = jnp.all(jax.lax.map(violation, replies) <= allowed[None], axis=1)
        return jnp.any(feasible & (there < least))

    return jnp.any(jnp.stack([gains(*pair) for pair in enumerate(operator.costs)]))


# The constraints that players share: rows of matrices, and a convex function.


class Priced(Operator):
    """The operator of a game with a convex shared constraint g(x) <= limit, whose prices are p.

    It maps (x, p) to (f(x) + g'(x)^T p, limit - g(x)), and is monotone if g is convex and p >= 0.
    """

    inner: Operator
    function: Staged
    limit: Array

    def excess(self, x: Array) -> Array:
        """g(x) - limit, and 0 where there is no limit."""
        bounded = jnp.isfinite(self.limit)
        return jnp.where(bounded, self.function(x).ravel() - jnp.where(bounded, self.limit, 0), 0)

    def __call__(self, x: Array) -> Array:
        strategies, prices = jnp.split(varying_like(x, self), [len(x) - len(self.limit)])
        excess, pull_back = jax.vjp(self.excess, strategies)
        reaction = pull_back(prices)[0]
        return jnp.concatenate([self.inner(strategies) + reaction, -excess])


def _read_rows(checks: Checks, shared: Any, limit: Any, constraints: Any, n: int) -> list[Rows]:
    """The rows of `shared`, unless it is a function, and then those of each constraint."""
    if (shared is None) != (limit is None):
        raise ValueError("shared and limit must be given together")
    found = []
    if shared is not None and not callable(shared):
        matrix = read_matrix(checks, "shared", shared, n)
        found.append(Rows(matrix, -np.inf, _read_limit(checks, limit, matrix.size[0])))
    return found + constraint_rows(checks, constraints, n, "in a game; give a function as shared")


def _read_limit(checks: Checks, limit: Any, count: int) -> Any:
    limit = read_bound("limit", limit, count, np.inf)
    checks.refuse("limit must be a number or +inf", lambda _, a: ~(a > -np.inf), limit=limit)
    return limit


def _stage_shared(shared: Any, n: int, dtype: Any, context: Any) -> Staged | None:
    if not callable(shared):
        return None
    staged = stage("shared", as_pytree(shared), (n,), dtype, context)
    if len(staged.shape) > 1:
        raise ValueError(f"shared must return a scalar or a vector, but returns {staged.shape}")
    return staged


# Proofs that a game with a convex shared constraint is infeasible.
#
# Sum the constraints, with their prices as weights. That sum is convex, so it lies above its
# tangent. If the tangent is positive for all strategies, none of them is feasible.


class Certifying(Priced):
    """A `Priced` operator that can prove infeasibility, where its prices rise for ever."""

    strategies: Box

    def proves_infeasible(self, x: Array, lengths: Array) -> Array:
        x, prices = jnp.split(x, [len(x) - len(self.limit)])
        return self.is_positive(lambda y: dot(normalised(prices), self.excess(y)), x, lengths)

    def is_positive(self, convex: Callable[[Array], Array], x: Array, lengths: Array) -> Array:
        """Whether the tangent at x shows a convex function to be positive for all strategies.

        `lengths` are the units of the strategies and the prices.
        """
        (value, slope), lengths = jax.value_and_grad(convex)(x), lengths[: len(x)]
        far = x - radius(x.dtype) * (1 + largest(x / lengths)) * lengths * jnp.sign(slope)
        lowest, (lower, upper) = self.strategies.project(far), self.strategies._bounds(x)
        # If it still falls out there, and no bound has stopped it, it may reach 0 further on.
        falling = (lower < far) & (far < upper) & (jax.grad(convex)(lowest) * slope > 0)
        positive: Array = (value + dot(slope, lowest - x) > 0) & ~jnp.any(falling)
        return positive


def _with_proof(
    solution: Solution, game: Certifying, domain: Box, rows: Rows
) -> tuple[Array, Point]:
    """The final status and certificate, after trying the last prices as a proof."""
    x, (prices, others) = solution.x, jnp.split(solution.multiplier, [len(game.limit)])
    whole = jnp.concatenate([x, prices])
    alone = Problem(Block(game, rows.matrix, domain, whole.shape), jnp.zeros_like(others))
    (lengths,) = Units.of(alone, (whole,)).lengths
    others = jnp.where(game.proves_infeasible(whole, lengths), 0, others)
    weights = normalised(jnp.concatenate([prices, others]))
    own, others = jnp.split(weights, [len(prices)])
    ends = jnp.where(others > 0, rows.upper, jnp.where(others < 0, rows.lower, 0))

    def summed(y: Array) -> Array:
        values = rows.matrix.apply(jnp.pad(y, (0, len(own))))
        return dot(own, game.excess(y)) + dot(others, values - ends)

    # A tangent proves nothing if it is positive only by rounding, as it may be at a feasible x. So
    # unless the solve has proved a conflict itself, the sum must be well above its terms' rounding.
    terms = dot(own, jnp.where(own > 0, jnp.abs(game.limit), 0)) + dot(abs(others), abs(ends))
    is_unmet = ~solution.converged & (summed(x) > jnp.finfo(x.dtype).eps ** 0.5 * terms)
    proved = is_unmet | (solution.status == int(Status.INFEASIBLE))
    proved &= game.is_positive(summed, x, lengths)
    certificate = select(proved, Point(jnp.zeros_like(x), weights), solution.certificate)
    return status_if(proved, Status.INFEASIBLE, solution.status), certificate


# The front end.


def solve_game(
    costs: Sequence[Callable[[Array], Array]],
    sizes: Sequence[int],
    *,
    lower: Any = 0.0,
    upper: Any = None,
    shared: Any = None,
    limit: Any = None,
    constraints: Any = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Find the equilibrium at which all players pay the same price for each shared constraint.

    Each cost must be convex in its player's own strategy, and the game must be monotone. A
    stationary point that a player is found to gain by leaving gets `Status.INVALID_INPUT`.

    Args:
        costs: for each player, their scalar cost as a JAX function of the whole flat vector x.
        sizes: how many entries of x each player controls, in order.
        lower: a lower bound on x: a scalar or a vector. None is no bound.
        upper: the same from above.
        shared: a dense or sparse matrix, for the constraints `shared @ x <= limit`. Or a smooth
            convex JAX function of x, for `shared(x) <= limit`.
        limit: the limits of those constraints.
        constraints: a `LinearConstraint` or a list of them, for equalities and ranges.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is all the strategies, and whose `multiplier` holds the prices: first
        those of `shared`, which are not negative, then one for each row of `constraints`, which is
        positive at an upper bound and negative at a lower.
    """
    checks = Checks()
    settings, init = read_options(checks, **options)
    if callable(costs) or np.ndim(sizes) != 1 or len(costs) != len(sizes) or not len(sizes):
        raise ValueError("costs and sizes must be sequences with one entry for each player")
    sizes = tuple(require_count(f"sizes[{i}]", size) for i, size in enumerate(sizes))
    n = sum(sizes)
    lower, upper = read_bound("lower", lower, n, -np.inf), read_bound("upper", upper, n, np.inf)
    checks.bounds(lower, upper)
    rows = _read_rows(checks, shared, limit, constraints, n)

    def staged(dtype: Any, context: Any) -> tuple[tuple[Staged, ...], Staged | None]:
        return _stage_costs(costs, n, dtype, context), _stage_shared(shared, n, dtype, context)

    guess = working_dtype(rows, lower, upper)
    functions = staged(guess, None)
    priced = 0 if functions[1] is None else math.prod(functions[1].shape)
    limit = None if functions[1] is None else _read_limit(checks, limit, priced)
    start = read_start(checks, init, (n,), (priced + sum(r.matrix.size[0] for r in rows),))
    data = (rows, lower, upper, limit)
    if (dtype := working_dtype(data, functions)) != guess or is_per_device():
        functions = staged(dtype, (data, functions, start, checks.passed))
    players = OwnGradients(functions[0], sizes)
    return _solve(players, functions[1], data, start, settings, checks.passed, dtype=dtype, order=n)


@compiled
def _solve(
    players: OwnGradients,
    shared: Staged | None,
    data: Any,
    start: Point | None,
    options: Options,
    valid: Array,
    dtype: Any,
) -> Solution:
    """The prices of a convex function are further variables, which follow the strategies."""
    n, count = sum(players.sizes), 0 if shared is None else math.prod(shared.shape)
    rows = stacked(data[0], n + count, dtype)
    lower, upper, limit, start = cast((*data[1:], start), dtype, jnp.generic)
    domain = strategies = interval(lower, upper)
    priced = None
    if shared is not None:
        limit = jnp.broadcast_to(limit, count)
        priced = Certifying(players, shared, limit, strategies)
        dearest = jnp.where(jnp.isfinite(priced.limit), jnp.inf, 0).astype(dtype)
        lowest = jnp.pad(jnp.broadcast_to(lower, n), (0, count))
        domain = interval(lowest, jnp.concatenate([jnp.broadcast_to(upper, n), dearest]))
        if start is not None:
            prices, others = jnp.split(start.multiplier, [count])
            start = Point(jnp.concatenate([start.x, prices]), others)

    def is_false(found: Array) -> Array:
        own, box, linear, convex = jax.lax.stop_gradient((players, strategies, rows, priced))

        def violation(x: Array) -> Array:
            values = linear.matrix.apply(jnp.pad(x, (0, count)))
            outside = jnp.maximum(values - linear.upper, linear.lower - values)
            return outside if convex is None else jnp.concatenate([convex.excess(x), outside])

        return _has_better_reply(own, box, violation, found[:n])

    limits = interval(rows.lower, rows.upper)
    solution = solve_rows(
        priced or players, domain, rows.matrix, limits, start, options, valid, is_false
    )
    if priced is None:
        return solution
    solution = _with_prices_as_multipliers(solution, count)
    status, certificate = _with_proof(*jax.lax.stop_gradient((solution, priced, domain, rows)))
    return solution._with(status=status, certificate=certificate)


def _with_prices_as_multipliers(solution: Solution, count: int) -> Solution:
    def moved(point: Point) -> Point:
        x, prices = jnp.split(point.x, [len(point.x) - count])
        return Point(x, jnp.concatenate([prices, point.multiplier]))

    answer, proof = moved(Point(solution.x, solution.multiplier)), moved(solution.certificate)
    return solution._with(
        x=answer.x,
        multiplier=answer.multiplier,
        certificate=proof,
        average=solution.average and moved(solution.average),
    )
