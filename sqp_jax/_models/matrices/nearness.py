"""From checked arguments to a `NearnessProblem`, and from its solution back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.spectral import symmetrise
from sqp_jax._base.trees import largest, normalised, select
from sqp_jax._core.couplings import Entrywise
from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Block, Point, slack_block
from sqp_jax._core.solution import Solution
from sqp_jax._engine.compiling import compiled
from sqp_jax._engine.gradients import with_derivative
from sqp_jax._engine.options import Options
from sqp_jax._engine.solve import cast, search
from sqp_jax._methods.default import AdaptiveSQP
from sqp_jax._methods.nearness.problem import Factors, NearnessProblem
from sqp_jax._models.matrices.arguments import Data
from sqp_jax._models.matrices.factoring import find_factors
from sqp_jax._models.matrices.scales import as_matrix, power_of_two, weighting
from sqp_jax._sets.box import FixedDiagonal, interval
from sqp_jax._sets.psd import PSDCone


def solve_nearness(
    data: Data, start: Point | None, options: Options, valid: Array | bool, dtype: Any
) -> Solution:
    factors, suits = None, False
    if isinstance(options.method, AdaptiveSQP):
        factors, suits = find_factors(data, dtype)
    if isinstance(suits, bool):
        factors, suits = factors if suits else None, None
    return _solve(data, start, options, valid, factors, suits, dtype=dtype)


@compiled
def _solve(
    data: Data,
    start: Point | None,
    options: Options,
    valid: Array,
    factors: Factors | None,
    suits: Array | None,
    dtype: Any,
) -> Solution:
    data, start, factors = cast((data, start, factors), dtype, jnp.generic)
    # XLA would fold products of constant factors, which it does very slowly.
    factors = factors and jax.lax.optimization_barrier(factors)
    data = jax.tree.map(lambda v: symmetrise(v) if v.ndim == 2 else v, data)
    target, n = data.target, len(data.target)
    lower, upper = _entry_bounds(data)

    nearest = jnp.clip(target, lower, upper)
    near = [jnp.where(jnp.isfinite(b), jnp.maximum(sign * b, 0), 0) for sign, b in data.cones]
    unit, weights = power_of_two(largest((target, nearest, near))), weighting(data.weights, dtype)
    scale = jnp.stack([sign * weights.metric for sign, _ in data.cones])
    rhs = scale * jnp.stack([as_matrix(bound / unit, n) for _, bound in data.cones])
    box = FixedDiagonal(1 / unit, n) if data.plain else interval(lower / unit, upper / unit)
    distance, couple = Distance(weights.h, target / unit), Entrywise(scale, stacked=True)
    blocks = [Block(distance, couple, box, target.shape), slack_block(PSDCone(), rhs)]
    problem = NearnessProblem(blocks, rhs, always_exact=options.criterion != "kkt")

    force = unit * weights.typical * weights.metric[None]
    x = (nearest if start is None else symmetrise(start.x)) / unit
    init = Point((x, scale * x[None] - rhs), start and symmetrise(start.multiplier) / force)
    factors = factors and factors._with(
        origin=factors.origin / unit, low=factors.low / unit, high=factors.high / unit
    )
    solution = with_derivative(problem, _search(problem, init, options, valid, factors, suits))

    def restore(point: Point) -> Point:
        return Point(symmetrise(point.x[0]) * unit, point.multiplier * force)

    point = restore(Point(solution.x, solution.multiplier))
    ray = solution.certificate.multiplier * weights.metric[None]
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=Point(jnp.zeros_like(target), normalised(ray)),
        average=solution.average and restore(solution.average),
    )


def _search(
    problem: NearnessProblem,
    init: Point,
    options: Options,
    valid: Array,
    factors: Factors | None,
    suits: Array | None,
) -> Solution:
    """Solve in the form that suits. If that is known only now, the other form makes no step."""
    if suits is None:
        return search(problem._with(factors=factors), init, options, valid)
    factored = search(problem._with(factors=factors), init, options, valid & suits)
    return select(suits, factored, search(problem, init, options, valid & ~suits))


def _entry_bounds(data: Data) -> tuple[Array, Array]:
    if data.fixed is None:
        return data.lower, data.upper
    diagonal = jnp.eye(len(data.target), dtype=bool)
    held, values = diagonal | (data.fixed != 0), jnp.where(diagonal, 1, data.target)
    return jnp.where(held, values, data.lower), jnp.where(held, values, data.upper)
