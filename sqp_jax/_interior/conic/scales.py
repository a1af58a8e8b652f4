"""Units for a programme's unknowns and rows, in which its data are near 1.

Newton's steps do not depend on units. But the start does, and so do the smallest sizes that the
verdict allows for. A semidefinite cone keeps its shape under X -> D X D for a diagonal D, so each
of its diagonal entries has a unit of its own. Any other cone has one unit.

Equation i of the programme pairs with unknown i, and the constants pair with one more unknown that
is fixed at 1. So the data form one square matrix, which is scaled alike on both sides.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.verdict.sizes import VANISHING_POWER
from sqp_jax._interior.conic.programme import Iterate, Programme
from sqp_jax._jax.control import repeat
from sqp_jax._jax.trees import Node, harmonic_mean, largest, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import conjugate_gradients

# The fit of the logarithms stops at this relative residual, or after so many steps. Units that are
# right to a small factor are enough.
_FIT_GOAL, _MAX_FIT_STEPS = 1e-3, 50
# Entries at the level of rounding pull that fit. So these passes follow, which go by the large
# entries. Each halves the logarithm of what is left.
_NORM_PASSES = 4


def _sums(programme: Programme, v: Array) -> Array:
    """The square matrix, made symmetric, times v, which holds the unknowns, the rows and the 1."""
    n, count = programme.n, len(programme.constants)
    u, z, one = v[:count], v[count:-1], v[-1]
    skew = jnp.pad(programme.J.adjoint(u[:n]) - programme.J.apply(u[:n]), (0, count - n))
    by_unknown = programme.linear(u, 1) + skew / 2 + programme.adjoint(z)
    last = programme.constants @ u + programme.offsets @ z
    by_row = programme.apply(u) + one * programme.offsets
    return jnp.concatenate([by_unknown + one * programme.constants, by_row, last[None]])


def _tying(programme: Programme) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The map that gives each row the mean of the two that it is tied to, and its adjoint."""
    first, second = programme.cones.ties() + len(programme.constants)
    rows = slice(len(programme.constants), -1)

    def spread(v: Array) -> Array:
        return v.at[rows].set((v[first] + v[second]) / 2)

    def collect(v: Array) -> Array:
        half = v[rows] / 2
        return v.at[rows].set(0).at[first].add(half).at[second].add(half)

    return spread, collect


def _as_units(programme: Programme, scales: Array) -> tuple[Iterate, Array]:
    """The units, and their work, for the scales of the square matrix."""
    u, z, one = jnp.split(scales, [len(programme.constants), len(scales) - 1])
    return Iterate(u / one[0], 1 / (z * one[0]), z / one[0]), 1 / one[0] ** 2


def find_units(programme: Programme) -> tuple[Iterate, Array]:
    """The units of u, s and z, which are powers of two, and that of the objective."""
    spread, collect = _tying(programme)
    ones = jnp.ones(len(programme.constants) + len(programme.offsets) + 1, programme.offsets.dtype)
    pattern = programme.entries(lambda a: (a != 0).astype(a.dtype))
    logarithms = programme.entries(lambda a: jnp.log2(positive_or(jnp.abs(a), 1)))
    counts = _sums(pattern, ones)
    inverses = positive_or(1 / collect(counts), 0)

    # Curtis and Reid's (1972) least-squares fit has the same result whatever the user's units.
    def normal(v: Array) -> Array:
        return collect(counts * spread(v) + _sums(pattern, spread(v)))

    rhs, goal = -collect(_sums(logarithms, ones)), jnp.asarray(_FIT_GOAL, ones.dtype)
    fit = conjugate_gradients(normal, rhs, lambda r: inverses * r, goal, _MAX_FIT_STEPS).x
    squares = programme.scaled(*_as_units(programme, jnp.exp2(spread(fit)))).entries(jnp.square)

    def even_out(_: Array, change: Array) -> Array:
        factors = jnp.exp2(2 * spread(change))
        means = collect(factors * _sums(squares, factors)) * inverses
        return change - jnp.log2(positive_or(means, 1)) / 4

    found = fit + repeat(_NORM_PASSES, even_out, jnp.zeros_like(fit))
    # A row takes the mean of two exponents, so those of the rows are made even.
    steps = ones.at[len(programme.constants) : -1].set(2)
    exponents = spread(steps * jnp.round(found / steps)).astype(jnp.int32)
    return _as_units(programme, jnp.ldexp(ones, exponents))


class Sides(Node):
    """A number for each of the two kinds of quantity in an equilibrated programme.

    *Lengths* are x, the rows of A x = b, and the constraints on x. *Forces* are f(x), the
    multipliers, and the constraints on those.
    """

    length: Array
    force: Array

    @classmethod
    def of(cls, programme: Programme, at: Iterate) -> Self:
        """The largest magnitude of each kind at a point."""
        (u, s, z), n, first = (at.unknowns, at.gaps, at.duals), programme.n, programme.on_x.size[0]
        lengths, forces = (u[:n], s[:first], z[first:]), (u[n:], s[first:], z[:first])
        return cls(*(largest(jnp.concatenate(parts)) for parts in (lengths, forces)))

    def of_unknowns(self, programme: Programme) -> Iterate:
        """The number for each entry of u, s and z."""
        masks = programme.is_x, programme.is_on_x, ~programme.is_on_x
        return Iterate(*(jnp.where(is_length, self.length, self.force) for is_length in masks))

    def of_equations(self, programme: Programme) -> tuple[Array, Array]:
        """The number for each of the two residuals."""
        rows = jnp.where(programme.is_on_x, self.length, self.force)
        return jnp.where(programme.is_x, self.force, self.length), rows


class DataSizes(Node):
    """The largest datum of each kind, and a small one. They are never 0."""

    large: Sides
    small: Sides

    @classmethod
    def of(cls, programme: Programme) -> Self:
        constants, offsets = jnp.abs(programme.constants), jnp.abs(programme.offsets)
        is_length = jnp.concatenate([~programme.is_x, programme.is_on_x])
        data = jnp.concatenate([constants, offsets])
        lengths, forces = jnp.where(is_length, data, 0), jnp.where(is_length, 0, data)
        slope = largest(programme.J.values)

        def sides(reduce: Callable[[Array], Array]) -> Sides:
            length, force = (
                positive_or(reduce(jnp.where(v > rounding.DATA_NOISE * largest(v), v, 0)), 0)
                for v in (lengths, forces)
            )
            # Where one kind has no datum, the operator's slope converts the other's.
            length = positive_or(length, positive_or(force / slope, 1))
            return Sides(length, positive_or(force, positive_or(slope * length, 1)))

        large, small = sides(largest), sides(harmonic_mean)
        large = large._with(force=jnp.maximum(large.force, slope * large.length))
        return cls(large, jax.tree.map(jnp.minimum, small, large))

    def spans(self, programme: Programme, at: Iterate) -> tuple[Sides, Sides]:
        """The largest magnitudes at a point, which are never 0, and the least that any counts as.

        All terms of an equation may vanish. It then counts as a small datum or, if the whole point
        vanishes, as a tiny share of one.
        """
        spans, tiny = Sides.of(programme, at), jnp.finfo(at.gaps.dtype).eps ** VANISHING_POWER
        floors = jax.tree.map(lambda s, v: jnp.minimum(s, v + tiny * s), self.small, spans)
        return jax.tree.map(jnp.maximum, spans, floors), floors
