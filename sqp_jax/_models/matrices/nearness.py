"""From checked arguments to a `NearnessProblem`, and from its solution back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import is_traced
from sqp_jax._base.spectral import like, symmetrise
from sqp_jax._base.trees import Node, largest, norm, normalised, positive_or
from sqp_jax._core.couplings import Entrywise
from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Block, Point
from sqp_jax._core.solution import Solution
from sqp_jax._engine.compiling import compiled
from sqp_jax._engine.gradients import with_derivative
from sqp_jax._engine.options import Options
from sqp_jax._engine.solve import search
from sqp_jax._methods.default import is_fastest
from sqp_jax._methods.nearness.problem import Factors, NearnessProblem
from sqp_jax._models.matrices.arguments import Data
from sqp_jax._models.matrices.factoring import find_factors
from sqp_jax._models.matrices.fixed_blocks import Turn, turn_blocks
from sqp_jax._models.matrices.linear import pose_rows
from sqp_jax._models.matrices.scales import as_matrix, power_of_two, weighting
from sqp_jax._models.matrices.slacks import search_with_slacks
from sqp_jax._sets.box import FixedDiagonal, interval
from sqp_jax._sets.hermitian import PackedCone
from sqp_jax._sets.psd import PSDCone

# The cones see a small variable scaled up to within this factor of the largest. Any closer,
# and its entries' weights become too light to converge.
_UNSCALED = 100


def solve_nearness(
    data: Data, start: Point | None, options: Options, valid: Array | bool, dtype: Any
) -> Solution:
    factors, suits = find_factors(data, dtype) if is_fastest(options.method) else (None, False)
    if data.scales is not None and suits is not False:  # the factors are for the unscaled cones
        suits = is_traced(data.scales) and suits & jnp.all(data.scales == 1)
    if isinstance(suits, bool):
        return _solve(data, start, options, valid, factors if suits else None, None, dtype=dtype)
    return _solve(data, start, options, valid, factors, suits, dtype=dtype)


class _Frame(Node):
    """How the user's matrices and multipliers are written in the posed problem."""

    cone: PSDCone
    turn: Turn | None
    # X is over `unit`, and the multipliers of the cones and of the rows are over `forces`.
    unit: Array
    forces: tuple[Array, ...]

    def forth(self, matrices: Array) -> Array:
        packed = self.cone._point(symmetrise(matrices))
        return packed if self.turn is None else self.turn.forth(packed)

    def back(self, points: Array) -> Array:
        points = self.cone._symmetrised(points)
        return self.cone._matrix(points if self.turn is None else self.turn.back(points))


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
    data = data.in_precision(dtype)
    problem, frame = _pose(data, dtype)
    problem = problem._with(always_exact=options.criterion != "kkt")
    if factors is not None:
        # XLA would fold products of constant factors, which it does very slowly.
        factors = jax.lax.optimization_barrier(
            jax.tree.map(lambda v: jnp.asarray(v, dtype), factors)
        )
        factors = factors._with(
            **{k: getattr(factors, k) / frame.unit for k in ("origin", "low", "high")}
        )
    init = _start(data, problem, frame, start)
    solution = with_derivative(problem, _search(problem, init, options, valid, factors, suits))

    def restore(point: Point) -> Point:
        X = data.exactly_bounded(frame.back(point.x[0] * frame.unit))
        return Point(X, _multipliers(data, frame, problem.parted(point.multiplier)))

    point = restore(Point(solution.x, solution.multiplier))
    ray = _multipliers(data, frame, problem.parted(solution.certificate.multiplier))
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=Point(jnp.zeros_like(point.x), normalised(ray)),
        average=solution.average and restore(solution.average),
    )


def _pose(data: Data, dtype: Any) -> tuple[NearnessProblem, _Frame]:
    cone, n = PackedCone() if data.hermitian else PSDCone(), len(data.target)
    target, (lower, upper) = cone._point(data.target), data.entry_bounds()
    cones = [(sign, cone._point(b) if b.ndim else b) for sign, b in data.cones]
    weights, turn = weighting(data.weights, dtype), None
    metric = weights.metric
    if data.blocks is not None:
        turn, target, lower, upper = turn_blocks(data.blocks, target, lower, upper, data.floor)
        metric = metric * jnp.outer(turn.scales, turn.scales)
    scales = None if data.scales is None else jnp.asarray(data.scales, dtype)
    if scales is not None:
        seen = jnp.maximum(scales / _UNSCALED, 1)
        metric = metric * jnp.outer(seen, seen)

    near = [jnp.where(jnp.isfinite(b), jnp.maximum(sign * b, 0), 0) for sign, b in cones]
    unit = power_of_two(largest((target, jnp.clip(target, lower, upper), near)))
    scale = jnp.stack([sign * metric for sign, _ in cones])
    rhs = scale * jnp.stack([as_matrix(bound / unit, n) for _, bound in cones])
    box = FixedDiagonal(1 / unit, n) if data.plain else interval(lower / unit, upper / unit)
    distance, couple = Distance(weights.h, target / unit), Entrywise(scale, stacked=True)
    problem = NearnessProblem(Block(distance, couple, box, (n, n)), rhs, cone, scales=scales)
    problem = problem._with(**_sizes(jax.lax.stop_gradient(problem)))
    forces = [unit * weights.typical * metric[None]]
    if data.constraints:
        rows, row_scale = pose_rows(data.constraints, cone, metric, n, unit)
        # As in `solve_qp`, the user's multiplier is positive at an upper bound.
        problem, forces = problem._with(rows=rows), [*forces, -unit * weights.typical * row_scale]
    return problem, _Frame(cone, turn, unit, tuple(forces))


def _sizes(problem: NearnessProblem) -> dict[str, Array]:
    """The scales by which an X that vanishes is judged."""
    box, target = problem.box.domain, problem.distance.centre
    may_vanish = largest(box.project(jnp.zeros_like(target))) == 0
    couple, (lower, upper) = problem.box.coupling.scale, box._bounds(target)
    bounds = problem.rhs / couple
    # Within a cone, a matrix is no larger than its trace.
    ends = jnp.where(couple > 0, upper[None], lower[None]) - bounds
    traces = jnp.sum(jnp.abs(jnp.diagonal(ends, axis1=1, axis2=2)), axis=1)
    sizes = [norm(box.project(target)), *(traces + jnp.linalg.norm(bounds, axis=(1, 2)))]
    sizes += [norm(bounds)] if len(bounds) == 2 else []
    extent = jnp.min(positive_or(jnp.stack(sizes), jnp.inf))
    return {"least_scale": jnp.where(may_vanish, norm(target), 0), "extent": extent}


def _start(data: Data, problem: NearnessProblem, frame: _Frame, start: Point | None) -> Point:
    box, multiplier = problem.box, None
    x = box.domain.project(problem.distance.centre)
    if start is not None:
        (cones, *rows), dtype = start.multiplier, problem._dtype
        kind = like(data.target, dtype)
        x = frame.forth(jnp.asarray(start.x, kind)) / frame.unit
        parts = [frame.forth(jnp.asarray(cones, kind))]
        if data.constraints:
            parts.append(
                jnp.concatenate(
                    [c.as_rows(y, dtype) for c, y in zip(data.constraints, rows, strict=True)]
                )
            )
        pairs = zip(parts, frame.forces, strict=True)
        multiplier = problem.joined(
            [jnp.where(force == 0, 0, part / force) for part, force in pairs]
        )
    return Point((x,), multiplier)


def _multipliers(data: Data, frame: _Frame, parts: tuple[Array, ...]) -> Any:
    """The stack for the cones, followed by an array for each of the user's linear constraints."""
    cones, *rows = (part * force for part, force in zip(parts, frame.forces, strict=True))
    if not data.stated:
        return frame.back(cones)
    pieces = jnp.split(rows[0], np.cumsum([c.size for c in data.constraints])[:-1])
    stated = zip(data.constraints[: data.stated], pieces, strict=False)
    return frame.back(cones), *(constraint.from_rows(piece) for constraint, piece in stated)


def _search(
    problem: NearnessProblem,
    init: Point,
    options: Options,
    valid: Array,
    factors: Factors | None,
    suits: Array | None,
) -> Solution:
    """Solve in the form that suits. If that is known only now, both are compiled."""
    if not is_fastest(options.method):
        return search_with_slacks(problem, init, options, valid)
    if suits is None:
        return search(problem._with(factors=factors), init, options, valid)
    # Under `vmap` both branches run, so each must be told which members are its own.
    solution: Solution = jax.lax.cond(
        suits,
        lambda: search(problem._with(factors=factors), init, options, valid & suits),
        lambda: search(problem, init, options, valid & ~suits),
    )
    return solution
