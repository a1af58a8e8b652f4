"""One block under the constraints lower <= A x <= upper, as QPs and games have them.

Multipliers here have the field's usual sign: f(x) + A'y = 0, with y > 0 at an upper bound.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import as_array, require_shape
from sqp_jax._core.couplings import Matrix
from sqp_jax._core.driver import Options
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.method import status_if
from sqp_jax._core.problem import Block, Point, Problem, slack_block
from sqp_jax._core.sets.box import Box, interval, is_active
from sqp_jax._core.solution import Solution, Status
from sqp_jax._jax.control import has_tracer
from sqp_jax._jax.trees import Node, normalised, static
from sqp_jax._programmes.choice import form_for_derivative
from sqp_jax._programmes.solve import search

# Turns each row of lower <= A x <= upper that has one nonzero entry into a bound on x.
#
# Such a row is *folded*. The method meets a bound exactly, but a row only to its tolerance.

Ends = tuple[Array, Array]


class Folding(Node):
    """Which rows are folded, and the bounds that result."""

    # For each row: whether it is folded, the column and the value of its entry, and the bounds that
    # it puts on that variable.
    rows: Array
    column: Array
    entry: Array
    ends: Ends
    # The bounds on x that result.
    box: Ends

    @classmethod
    def of(cls, matrix: Matrix, own: Ends, limits: Ends) -> Self:
        """Fold the rows. `own` are x's bounds so far, and `limits` are those of the rows."""
        (lower, upper), ones = limits, jnp.ones_like(own[0])
        pattern = matrix.entries(lambda a: (a != 0).astype(a.dtype))
        single = pattern.apply(ones) == 1
        places = pattern.apply(jnp.arange(len(ones), dtype=ones.dtype))
        column = jnp.where(single, places, 0).astype(jnp.int32)
        entry = jnp.where(single, matrix.apply(ones), 1)
        low = jnp.where(single, jnp.where(entry > 0, lower, upper) / entry, -jnp.inf)
        high = jnp.where(single, jnp.where(entry > 0, upper, lower) / entry, jnp.inf)
        box = own[0].at[column].max(low), own[1].at[column].min(high)
        # Rows that contradict each other stay rows, so that a certificate can name them.
        agree = box[0] <= box[1]
        box = jnp.where(agree, box[0], own[0]), jnp.where(agree, box[1], own[1])
        return cls(single & agree[column], column, entry, (low, high), box)

    def apply(self, matrix: Matrix, limits: Ends) -> tuple[Box, Matrix, Box]:
        """The set of x, the matrix and its limits, with the folded rows emptied."""
        emptied = self.rows[matrix.coordinates()[0]] if len(self.rows) else False
        lower = jnp.where(self.rows, -jnp.inf, limits[0])
        upper = jnp.where(self.rows, jnp.inf, limits[1])
        kept = matrix.entries(lambda a: jnp.where(emptied, 0, a))
        return interval(*self.box), kept, interval(lower, upper)

    def multipliers(self, matrix: Matrix, y: Array, x: Array, gradient: Array) -> Array:
        """The multipliers of all rows at x, from those of the rows that were kept."""
        return self._completed(
            matrix, y, gradient, (is_active(x - self.box[0], x), is_active(self.box[1] - x, x))
        )

    def certificate(self, matrix: Matrix, ray: Array) -> Array:
        """Extend a certificate of infeasibility to the folded rows. It may use any bound."""
        anywhere = jnp.ones(matrix.size[1], bool)
        return self._completed(matrix, ray, jnp.zeros_like(self.box[0]), (anywhere, anywhere))

    def _completed(self, matrix: Matrix, y: Array, gradient: Array, active: Ends) -> Array:
        """Give each variable's bound multiplier to the first row that supplies that bound."""
        y, m = jnp.where(self.rows, 0, y), len(self.rows)
        reduced, index = gradient - matrix.adjoint(y), jnp.arange(m, dtype=jnp.int32)
        owns = jnp.zeros(m, bool)
        for end, bound, on, sign in zip(self.ends, self.box, active, (1, -1), strict=True):
            leans = on & (sign * reduced > 0) & jnp.isfinite(bound)
            tight = self.rows & (end == bound[self.column]) & leans[self.column]
            first = jax.ops.segment_min(jnp.where(tight, index, m), self.column, len(bound))
            owns |= first[self.column] == index
        return y + jnp.where(owns, reduced[self.column] / self.entry, 0)


# The problem with its rows, and its solution in the user's terms.

# Optimisation files spell infinity as 1e20, sometimes after rounding.
_INFINITY = 9e19


class _RowsProblem(Problem):
    """A problem that knows its `_row_counts` from the structure of A, before any value is known."""

    counts: tuple[int, int] = static(default=(0, 0))

    @property
    def _row_counts(self) -> tuple[int, int]:
        return self.counts


def read_bound(name: str, value: Any, length: int, absent: float) -> Any:
    """A scalar or a vector of bounds, with None and 1e20 made infinite."""
    bound = as_array(name, absent if value is None else value)
    require_shape(name, bound, (length,))
    if isinstance(bound, float):
        return bound * np.inf if abs(bound) >= _INFINITY else bound
    if not jnp.issubdtype(bound.dtype, jnp.floating):
        return bound
    xp = jnp if has_tracer(bound) else np
    bound = xp.asarray(bound)
    return xp.where(xp.abs(bound) >= _INFINITY, xp.copysign(np.inf, bound), bound)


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

    `is_false(x)` says whether x, although it solves the variational inequality, fails to solve the
    caller's problem.
    """
    (m, n), dtype = matrix.size, matrix.values.dtype
    zero = Point(jnp.zeros(n, dtype), jnp.zeros(m, dtype))
    start, ends = start or zero, limits._bounds(zero.multiplier)
    folding = jax.lax.stop_gradient(Folding.of(matrix, domain._bounds(zero.x), ends))
    box, kept, loose = folding.apply(matrix, ends)
    init = Point((start.x, kept.apply(start.x)), jnp.where(folding.rows, 0, -start.multiplier))
    long_rows = matrix.long_rows
    counts = long_rows, 0 if limits.lower is None or limits.upper is None else long_rows
    posed = _pose(operator, box, kept, loose)
    solution = search(_RowsProblem(posed.blocks, posed.rhs, counts), init, options, valid)
    solution = jax.lax.stop_gradient(_unfolded(solution, folding, operator, matrix, limits))
    if is_false is not None:
        solution = _refuted(solution, solution.converged & is_false(solution.x[0]))
    # Folding has no derivative, so the derivative is taken from the rows as they were given.
    given = _pose(operator, domain, matrix, limits)
    return _with_usual_signs(with_derivative(form_for_derivative(given), given, solution, options))


def _pose(operator: Any, domain: Box, matrix: Matrix, limits: Box) -> Problem:
    """A x - s = 0, with the slack s between the limits."""
    (m, n), dtype = matrix.size, matrix.values.dtype
    rhs = jnp.zeros(m, dtype)
    return Problem([Block(operator, matrix, domain, (n,)), slack_block(limits, rhs)], rhs)


def _unfolded(
    solution: Solution, folding: Folding, operator: Any, matrix: Matrix, limits: Box
) -> Solution:
    def unfold(point: Point) -> Point:
        x = point.x[0]
        y = folding.multipliers(matrix, point.multiplier, x, operator(x))
        return Point((x, limits.project(matrix.apply(x))), y)

    point, proof = unfold(Point(solution.x, solution.multiplier)), solution.certificate
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        average=solution.average and unfold(solution.average),
        certificate=Point(proof.x, folding.certificate(matrix, proof.multiplier)),
    )


def _refuted(solution: Solution, wrong: Array) -> Solution:
    x, multiplier = jax.tree.map(
        lambda v: jnp.where(wrong, jnp.nan, v), (solution.x, solution.multiplier)
    )
    return solution._with(
        x=x,
        multiplier=multiplier,
        status=status_if(wrong, Status.INVALID_INPUT, solution.status),
        _not_monotone=solution._not_monotone | wrong,
    )


def _with_usual_signs(solution: Solution) -> Solution:
    """Drop the slack, and negate the multipliers. Subtracting from 0 leaves no -0."""
    proof, average = solution.certificate, solution.average
    return solution._with(
        x=solution.x[0],
        multiplier=0 - solution.multiplier,
        certificate=Point(normalised(proof.x[0]), 0 - normalised(proof.multiplier)),
        average=average and Point(average.x[0], -average.multiplier),
    )
