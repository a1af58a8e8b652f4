"""Variational equilibria of games with shared constraints."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, require_count, working_dtype
from sqp_jax._core.driver import Options
from sqp_jax._core.problem import Point
from sqp_jax._core.sets.box import interval
from sqp_jax._core.solution import Solution
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_per_device
from sqp_jax._jax.functions import Staged
from sqp_jax._programmes.constraints import stacked
from sqp_jax._programmes.games.feasibility import Certifying, with_proof
from sqp_jax._programmes.games.players import OwnGradients, has_better_reply, stage_costs
from sqp_jax._programmes.games.shared import read_limit, read_rows, stage_shared
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.rows import read_bound, solve_rows
from sqp_jax._programmes.solve import cast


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
    rows = read_rows(checks, shared, limit, constraints, n)

    def staged(dtype: Any, context: Any) -> tuple[tuple[Staged, ...], Staged | None]:
        return stage_costs(costs, n, dtype, context), stage_shared(shared, n, dtype, context)

    guess = working_dtype(rows, lower, upper)
    functions = staged(guess, None)
    priced = 0 if functions[1] is None else math.prod(functions[1].shape)
    limit = None if functions[1] is None else read_limit(checks, limit, priced)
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

        return has_better_reply(own, box, violation, found[:n])

    limits = interval(rows.lower, rows.upper)
    solution = solve_rows(
        priced or players, domain, rows.matrix, limits, start, options, valid, is_false
    )
    if priced is None:
        return solution
    solution = _with_prices_as_multipliers(solution, count)
    status, certificate = with_proof(*jax.lax.stop_gradient((solution, priced, domain, rows)))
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
