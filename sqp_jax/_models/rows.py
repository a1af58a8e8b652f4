"""One block under the constraints lower <= A x <= upper, as QPs and games have them.

Multipliers here have the field's usual sign: f(x) + A'y = 0, with y > 0 at an upper bound.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import as_array, require_shape
from sqp_jax._base.trees import Node, normalised
from sqp_jax._core.couplings import Matrix
from sqp_jax._core.problem import Block, Point, Problem, slack_block
from sqp_jax._core.solution import Solution, Status
from sqp_jax._engine.gradients import with_derivative
from sqp_jax._engine.options import Options
from sqp_jax._engine.solve import search
from sqp_jax._sets.box import Box, interval, is_active

# Optimisation files spell infinity as 1e20, sometimes after rounding.
_INFINITY = 9e19


def read_bound(name: str, value: Any, length: int, absent: float) -> Any:
    """A scalar or a vector of bounds, with None and 1e20 made infinite."""
    bound = as_array(name, absent if value is None else value)
    require_shape(name, bound, (length,))
    if isinstance(bound, float):
        return bound * np.inf if abs(bound) >= _INFINITY else bound
    if not jnp.issubdtype(bound.dtype, jnp.floating):
        return bound
    xp = jnp if isinstance(bound, jax.core.Tracer) else np
    bound = xp.asarray(bound)
    return xp.where(xp.abs(bound) >= _INFINITY, xp.copysign(np.inf, bound), bound)


class _Folded(Node):
    """The rows with one nonzero entry, as bounds on x: the method meets those exactly."""

    rows: Array
    column: Array
    entry: Array
    # What each row says of its variable, and the box that results.
    ends: tuple[Array, Array]
    box: tuple[Array, Array]

    def multipliers(self, pressure: Array, active: tuple[Array, Array]) -> Array:
        """Give each variable's `pressure` to the first row that supplies the bound it leans on."""
        index, m = jnp.arange(len(self.rows), dtype=jnp.int32), len(self.rows)
        owns = jnp.zeros(m, bool)
        for end, bound, on, sign in zip(self.ends, self.box, active, (1, -1), strict=True):
            leans = on & (sign * pressure > 0) & jnp.isfinite(bound)
            tight = self.rows & (end == bound[self.column]) & leans[self.column]
            first = jax.ops.segment_min(jnp.where(tight, index, m), self.column, len(bound))
            owns |= first[self.column] == index
        return jnp.where(owns, pressure[self.column] / self.entry, 0)


def _fold(matrix: Matrix, own: tuple[Array, Array], lower: Array, upper: Array) -> _Folded:
    n, ones = len(own[0]), jnp.ones_like(own[0])
    pattern = matrix.entries(lambda a: (a != 0).astype(a.dtype))
    single = pattern.apply(ones) == 1
    column = jnp.where(single, pattern.apply(jnp.arange(n, dtype=ones.dtype)), 0).astype(jnp.int32)
    entry = jnp.where(single, matrix.apply(ones), 1)
    low = jnp.where(single, jnp.where(entry > 0, lower, upper) / entry, -jnp.inf)
    high = jnp.where(single, jnp.where(entry > 0, upper, lower) / entry, jnp.inf)
    box = own[0].at[column].max(low), own[1].at[column].min(high)
    # Rows that contradict each other stay rows, so that a certificate can name them.
    agree = box[0] <= box[1]
    box = jnp.where(agree, box[0], own[0]), jnp.where(agree, box[1], own[1])
    return _Folded(single & agree[column], column, entry, (low, high), box)


def solve_rows(
    operator: Any,
    domain: Box,
    matrix: Matrix,
    limits: Box,
    start: Point | None,
    options: Options,
    valid: Array,
    is_false: Callable[[Array], Array] | None = None,
) -> Solution:
    """Solve the problem with x in `domain` and A x in `limits`. All data has one precision.

    `is_false(x)` says whether a solution of the inequality fails to solve the caller's problem.
    """
    (m, n), dtype = matrix.size, matrix.values.dtype
    zero = Point(jnp.zeros(n, dtype), jnp.zeros(m, dtype))

    def pose(domain: Box, matrix: Matrix, limits: Box) -> Problem:
        block = Block(operator, matrix, domain, (n,))
        return Problem([block, slack_block(limits, zero.multiplier)], zero.multiplier)

    problem = pose(domain, matrix, limits)
    lower, upper = limits._bounds(zero.multiplier)
    folded = jax.lax.stop_gradient(_fold(matrix, domain._bounds(zero.x), lower, upper))
    emptied = folded.rows[matrix.coordinates()[0]] if m else False
    kept = matrix.entries(lambda a: jnp.where(emptied, 0, a))
    loose = interval(
        jnp.where(folded.rows, -jnp.inf, lower), jnp.where(folded.rows, jnp.inf, upper)
    )
    start = start or zero
    init = Point((start.x, kept.apply(start.x)), jnp.where(folded.rows, 0, -start.multiplier))
    solution = search(pose(interval(*folded.box), kept, loose), init, options, valid)

    def unfold(point: Point) -> Point:
        x, y = point.x[0], jnp.where(folded.rows, 0, point.multiplier)
        active = is_active(x - folded.box[0], x), is_active(folded.box[1] - x, x)
        y = y + folded.multipliers(operator(x) - matrix.adjoint(y), active)
        return Point((x, limits.project(matrix.apply(x))), y)

    ray = jnp.where(folded.rows, 0, solution.certificate.multiplier)
    ray = ray + folded.multipliers(-matrix.adjoint(ray), (jnp.ones(n, bool),) * 2)
    point, average = unfold(Point(solution.x, solution.multiplier)), solution.average
    point, average, ray = jax.lax.stop_gradient((point, average and unfold(average), ray))
    if is_false is not None:
        refuted = solution.converged & is_false(point.x[0])
        point = jax.tree.map(lambda v: jnp.where(refuted, jnp.nan, v), point)
        solution = solution._with(
            status=jnp.where(refuted, Status.INVALID_INPUT, solution.status).astype(jnp.int32),
            _not_monotone=solution._not_monotone | refuted,
        )
    solution = with_derivative(problem, solution._with(x=point.x, multiplier=point.multiplier))
    return solution._with(
        x=solution.x[0],
        multiplier=0 - solution.multiplier,
        certificate=Point(normalised(solution.certificate.x[0]), 0 - normalised(ray)),
        average=average and Point(average.x[0], -average.multiplier),
    )
