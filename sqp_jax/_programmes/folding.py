"""Turns each row of lower <= A x <= upper that has one nonzero entry into a bound on x.

Such a row is *folded*. The method meets a bound exactly, but a row only to its tolerance.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Matrix
from sqp_jax._core.sets.box import Box, interval, is_active
from sqp_jax._jax.trees import Node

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
