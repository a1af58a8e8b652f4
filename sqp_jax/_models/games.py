"""Variational equilibria of games with shared linear constraints."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import Checks, as_array, require_count, working_dtype
from sqp_jax._base.control import is_per_device, varying_like
from sqp_jax._base.functions import Staged, as_pytree, stage
from sqp_jax._base.patterns import pattern
from sqp_jax._base.trees import largest, positive_or, static
from sqp_jax._core.couplings import Matrix, as_matrix
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Point
from sqp_jax._core.solution import Solution
from sqp_jax._engine.compiling import compiled
from sqp_jax._engine.options import Options, read_options, read_start
from sqp_jax._engine.solve import cast
from sqp_jax._models.rows import read_bound, solve_rows
from sqp_jax._sets.box import Box, interval


class _OwnGradients(Operator):
    """Each player's gradient with respect to their own strategy, end to end."""

    costs: tuple[Staged, ...]
    sizes: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        # Inside `shard_map`, JAX would sum a derivative at a shared point over the devices.
        x = varying_like(x, self)
        edges = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        return jnp.concatenate([
            jax.grad(lambda x, cost=cost: cost(x).reshape(()))(x)[first:last]
            for cost, (first, last) in zip(self.costs, edges, strict=True)
        ])  # fmt: skip


def solve_game(
    costs: Sequence[Callable[[Array], Array]],
    sizes: Sequence[int],
    *,
    lower: Any = 0.0,
    upper: Any = None,
    shared: Any = None,
    limit: Any = None,
    **options: Any,
) -> Solution:
    """Find the equilibrium at which all players pay the same price for each shared constraint.

    Each cost must be convex in its player's own strategy, and the game must be monotone. A
    stationary point that a player is found to gain by leaving gets `Status.INVALID_INPUT`.

    Args:
        costs: for each player, their scalar cost as a JAX function of the whole flat vector x.
        sizes: how many entries of x each player controls, in order.
        lower, upper: bounds on x, scalars or vectors; None is no bound.
        shared, limit: the constraints `shared @ x <= limit`. `shared` is dense or sparse.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is all the strategies, and whose `multiplier` holds the prices,
        not negative, of the shared constraints.
    """
    checks = Checks()
    settings, init = read_options(checks, **options)
    if callable(costs) or np.ndim(sizes) != 1 or len(costs) != len(sizes) or not len(sizes):
        raise ValueError("costs and sizes must be sequences with one entry for each player")
    sizes = tuple(require_count(f"sizes[{i}]", size) for i, size in enumerate(sizes))
    n = sum(sizes)
    lower, upper = read_bound("lower", lower, n, -np.inf), read_bound("upper", upper, n, np.inf)
    checks.bounds(lower, upper)
    matrix, limit = _read_shared(checks, shared, limit, n)
    start = read_start(checks, init, (n,), matrix.size[:1])

    data = (matrix, lower, upper, limit)
    guess = working_dtype(data)
    staged = _stage_costs(costs, n, guess, None)
    if (dtype := working_dtype(data, staged)) != guess or is_per_device():
        staged = _stage_costs(costs, n, dtype, (data, staged, start, checks.passed))
    solution: Solution = _solve(
        _OwnGradients(staged, sizes), data, start, settings, checks.passed, dtype=dtype
    )
    return solution


def _read_shared(checks: Checks, shared: Any, limit: Any, n: int) -> tuple[Matrix, Any]:
    if (shared is None) != (limit is None):
        raise ValueError("shared and limit must be given together")
    if shared is None:
        return Matrix(np.zeros((0, n), np.int8)), np.inf
    if not hasattr(shared, "todense") and np.ndim(shared := as_array("shared", shared)) == 1:
        shared = shared[None, :]
    matrix = as_matrix("shared", shared)
    if matrix.size[1] != n:
        raise ValueError(f"shared must have sum(sizes) = {n} columns, but has shape {matrix.size}")
    matrix._check(checks, "shared")
    limit = read_bound("limit", limit, matrix.size[0], np.inf)
    checks.refuse("limit must be a number or +inf", lambda _, a: ~(a > -np.inf), limit=limit)
    return matrix, limit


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


@compiled
def _solve(
    operator: _OwnGradients,
    data: Any,
    start: Point | None,
    options: Options,
    valid: Array,
    dtype: Any,
) -> Solution:
    matrix = data[0].astype(dtype)
    lower, upper, limit, start = cast((*data[1:], start), dtype, jnp.generic)
    domain, limits = interval(lower, upper), interval(jnp.full_like(limit, -jnp.inf), limit)

    def is_false(x: Array) -> Array:
        return _has_better_reply(*jax.lax.stop_gradient((operator, domain, matrix, limit, x)))

    return solve_rows(operator, domain, matrix, limits, start, options, valid, is_false)


def _has_better_reply(
    operator: _OwnGradients, domain: Box, matrix: Matrix, limit: Array, x: Array
) -> Array:
    """Whether one of a few feasible moves gains a player more than a convex cost could.

    That proves a stationary x to be no equilibrium, as when a payoff was given for a cost.
    """
    owners = np.repeat(np.arange(len(operator.sizes)), operator.sizes)
    size, noise = positive_or(largest(x), 1), pattern(x.shape, x.dtype)
    allowed, gradients = jnp.maximum(limit, matrix.apply(x)), operator(x)
    lengths = jnp.array([0.03, -0.03, 1, -1, 30, -30], x.dtype)[:, None]
    moves = size * jnp.concatenate([lengths * jnp.abs(noise)[None], lengths * noise[None]])
    reach = 1 + jnp.max(jnp.abs(moves), axis=1) / size
    # A cost may be 0 at x only because its terms cancel. Elsewhere it shows their size.
    known = jnp.stack([x, domain.project(x + size * noise / 2)])

    def gains(player: int, cost: Staged) -> Array:
        replies = jnp.where((owners == player)[None], domain.project(x[None] + moves), x[None])
        values = jax.lax.map(lambda y: cost(y).reshape(()), jnp.concatenate([known, replies]))
        here, elsewhere, there = values[0], positive_or(jnp.abs(values[1]), 0), values[2:]
        terms = gradients[None] * (replies - x[None])
        rounding = jnp.abs(here) + jnp.abs(there) + reach * elsewhere + jnp.abs(terms).sum(axis=1)
        least = here + jnp.minimum(terms.sum(axis=1), 0) - jnp.finfo(x.dtype).eps ** 0.5 * rounding
        feasible = jnp.all(jax.vmap(matrix.apply)(replies) <= allowed[None], axis=1)
        return jnp.any(feasible & (there < least))

    return jnp.any(jnp.stack([gains(*pair) for pair in enumerate(operator.costs)]))
