"""The size by which the stopping test divides each equation's residual.

An equation's size is the sum of the magnitudes of its own terms (Oettli and Prager, 1964). Two
cases need more than that sum, and the problem's `Units` supply it.

- **A floor.** If an equation has no constant, all of its terms may vanish at the solution, and then
  no residual is small enough. So it counts as at least the size of a small datum.
- **A cap.** Huge terms that cancel would make any residual look small, as when the iterates run
  away. So beyond a multiple of the data, they count only for their own rounding.

A single number that stands for a length, such as `span` below, is a multiple of the units.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Arrays, Block, Point, Problem
from sqp_jax._core.scaling import magnitudes
from sqp_jax._core.sets.base import Cone, pooled
from sqp_jax._core.verdict.units import (
    Units,
    geometric_mean,
    known_slope_terms,
    row_bounds,
    scattered,
)
from sqp_jax._jax import trees
from sqp_jax._jax.reductions import Largest, at_once
from sqp_jax._jax.trees import Node, harmonic_mean, largest, positive_or
from sqp_jax._linalg import rounding

# However large its terms are, an equation may be violated by at most this share of its data.
MAX_VIOLATION = 1e-2
# A' multiplier counts in full up to this many times the terms of f that it balances. Multipliers
# that are not unique can grow without bound, and would then hide an error in stationarity.
_MAX_REACTION = 10
# If all of x tends to 0, it counts as the data's length times eps to this power, which is about the
# default `tol`. Without that, a solution at 0 could never pass.
VANISHING_POWER = 0.4
# An operator's slope is estimated over this share of a length, which is local but far above
# rounding.
_PROBE = 1 / 256


class Floors(Node):
    """The smallest sizes that the entries of x, and of the multiplier, count as."""

    lengths: Arrays
    prices: Array
    # For each multiplier, the share of it that the operators' values explain.
    accounted: Array


class Sizes(Node):
    # The size of each row of A x = b, of each entry of x, and of each entry of f - A' multiplier.
    rows: Array
    lengths: Arrays
    forces: Arrays
    # The size that the data alone gives each entry of f, which a runaway iterate cannot raise.
    data_forces: Arrays
    # The work that a small force does over a short length. It is 0 if no operator acts at all.
    least_work: Array
    floors: Floors


def rounding_share(tol: Array) -> Array:
    """The share s of a term for which an error of `tol` times s is just that term's rounding."""
    return jnp.minimum(rounding.of_sum(tol.dtype) / tol, 1)


def _most(data: Array, tol: Array) -> Array:
    """The cap that a datum puts on a size. A datum of 0 puts none."""
    return positive_or(jnp.maximum(MAX_VIOLATION / tol, 1) * data, jnp.inf)


def find_sizes(problem: Problem, units: Units, point: Point, forces: Arrays, tol: Array) -> Sizes:
    """The sizes at a point, where the operators have the values `forces`."""
    (x,) = pooled(problem._domains, tuple(map(jnp.abs, point.x)))
    data = _DataLengths.at(problem, units, x)
    least = tuple(data.short * unit for unit in units.lengths)
    rows, lengths = _row_sizes(problem, units, data, x, tol), tuple(map(jnp.maximum, x, least))

    terms = _ForceTerms.at(problem, units, data, point, forces, x, lengths)
    data_forces = _data_forces(units, data)
    loads = forces_with_terms(problem, point, forces)
    own = _operator_sizes(problem, point.x, loads, terms.slopes, data_forces, tol)
    # If all of a row's entries are 0, their floors still give them weights.
    weights = trees.add_scaled(x, float(jnp.finfo(tol.dtype).eps), lengths)
    accounted = _accounted(problem, weights, own, terms.reactions)
    sizes = trees.add_scaled(own, 1, _reactions(problem, accounted * jnp.abs(point.multiplier)))
    lasting = tuple(map(_lasting_force, problem.blocks, point.x, lengths, sizes))
    work = _small_work(units, terms, lasting)
    sizes = _with_floors(problem, units, terms, sizes, work, tol)

    if problem._without_slack()[1] is not None:
        lengths = (*lengths[:-1], rows)
    floors = Floors(least, work / units.rows, accounted)
    return Sizes(rows, lengths, sizes, data_forces, data.short * work, floors)


def forces_with_terms(problem: Problem, point: Point, forces: Arrays) -> Arrays:
    """The operators' values, or in a block with a term, |f| plus the size of the term's slope."""
    return tuple(
        jnp.abs(f) + domain._force(f - problem._adjoint(i, point.multiplier))
        if domain._has_term
        else f
        for i, (domain, f) in enumerate(zip(problem._domains, forces, strict=True))
    )


class _DataLengths(Node):
    """The lengths that the data implies: b, the bounds, and each constant of f over its slope."""

    # That of a small datum, and that below which a datum is taken for a rounded 0.
    short: Array
    noise: Array
    # The longest in the constraints. It is 0 if no row has a bound above the rounding of x.
    widest: Array

    @classmethod
    def at(cls, problem: Problem, units: Units, x: Arrays) -> Self:
        extents = tuple(d._extent(part) for d, part in zip(problem._domains, x, strict=True))
        x, bounds = (trees.divide(lengths, units.lengths) for lengths in (x, extents))
        rhs = jnp.abs(problem.rhs) / units.rows
        span, longest_rhs, longest_cost = at_once(*map(Largest, (x, rhs, units.cost_lengths)))
        # A bound that lies far beyond x may be a stand-in for infinity.
        near = tuple(jnp.where(MAX_VIOLATION * bound <= span, bound, 0) for bound in bounds)
        widest = jnp.maximum(longest_rhs, largest(near))
        longest = jnp.maximum(longest_cost, widest)
        eps, scale = jnp.finfo(span.dtype).eps, jnp.minimum(span, longest)
        noise = rounding.DATA_NOISE * scale
        # Huge data hardly raises a harmonic mean, and a datum that is small by chance lowers it
        # less than it would a minimum.
        costs = tuple(map(_above, units.cost_lengths, _cost_noise(problem, noise)))
        short = harmonic_mean((_above(rhs, noise), [_above(v, noise) for v in bounds], costs))
        # If all of x tends to 0, it has vanished once it is tiny beside the data, or the start.
        before = jnp.minimum(short, positive_or(longest, positive_or(units.start_length, 1)))
        short = jnp.minimum(short, span + eps**VANISHING_POWER * before)
        is_seen = largest(row_bounds(problem) / units.rows) > eps * scale / 4
        return cls(short, noise, jnp.where(is_seen, widest, 0))


def _above(sizes: Array, noise: Array | float) -> Array:
    """The finite sizes that are above `noise`, and 0 for the others."""
    return positive_or(jnp.where(sizes > noise, sizes, 0), 0)


def _cost_noise(problem: Problem, noise: Array) -> list[Array | float]:
    """`noise` for each affine block. In any other, the slope at the anchor means too little."""
    return [noise if block._is_affine(noise.dtype) else 0.0 for block in problem.blocks]


def _row_sizes(problem: Problem, units: Units, data: _DataLengths, x: Arrays, tol: Array) -> Array:
    """|A| |x| + |b| for each row, with its cap and its floor."""
    terms, bounds = magnitudes(problem), row_bounds(problem)
    bounds = jnp.where(bounds > data.noise * units.rows, bounds, jnp.inf)
    # A variable's datum is about the least change in it that would use up one of its rows' bounds.
    (own,) = pooled(
        problem._domains, tuple(positive_or(1 / v, 0) for v in terms.adjoint(1 / bounds))
    )
    capped = tuple(jnp.minimum(part, _most(datum, tol)) for part, datum in zip(x, own, strict=True))
    whole, sizes = (terms._couple(v) + jnp.abs(problem.rhs) for v in (x, capped))
    if problem._on_boxes:  # on a cone, a single entry of b is no scale
        sizes = jnp.minimum(sizes, _most(bounds, tol))
    sizes = jnp.maximum(sizes, jnp.minimum(data.short * units.rows, bounds))
    sizes = jnp.maximum(sizes, rounding_share(tol) * whole)
    # Of two rows that conflict by a bound, one is violated by half of it. So not even rounding
    # excuses a quarter of the widest bound.
    return jnp.minimum(sizes, positive_or(data.widest * units.rows / (4 * tol), jnp.inf))


class _ForceTerms(Node):
    """The magnitudes of the terms in each entry of f(x) - A' multiplier, before any cap."""

    # |J| |x| for the operator's Jacobian J, and |A'| |multiplier|.
    slopes: Arrays
    reactions: Arrays
    # Whether the entry has a constant term, and whether it has either that or a slope.
    has_constant: Arrays
    cannot_vanish: Arrays

    @classmethod
    def at(
        cls,
        problem: Problem,
        units: Units,
        data: _DataLengths,
        point: Point,
        forces: Arrays,
        x: Arrays,
        floored: Arrays,
    ) -> Self:
        """`x` is the magnitude of each entry, and `floored` is that or its floor."""
        parts = problem.blocks, point.x, forces, x, floored, units.anchor
        local, wide = zip(*map(_slope_terms, *parts), strict=True)
        reactions = _reactions(problem, jnp.abs(point.multiplier))
        noises = _cost_noise(problem, data.noise)
        has_constant = _has_constant(units, noises, trees.add_scaled(local, 1, reactions))
        # An equation with a constant needs no floor. A floor could be far longer than its own
        # variable, and the slope of a logarithm would then swamp it.
        slopes = jax.tree.map(jnp.where, has_constant, local, wide)
        cannot_vanish = jax.tree.map(lambda has, slope: has | (slope > 0), has_constant, wide)
        return cls(slopes, reactions, has_constant, cannot_vanish)


def _reactions(problem: Problem, prices: Array) -> Arrays:
    return pooled(problem._domains, magnitudes(problem).adjoint(prices))[0]


def _data_forces(units: Units, data: _DataLengths) -> Arrays:
    """The size of each entry of f a short length from the anchor, or a typical size if greater."""
    forces = trees.add_scaled(units.constants, data.short, units.slopes)
    typical = geometric_mean(trees.multiply(forces, units.lengths))
    return tuple(jnp.maximum(f, typical / u) for f, u in zip(forces, units.lengths, strict=True))


def _operator_sizes(
    problem: Problem, x: Arrays, forces: Arrays, slopes: Arrays, data_forces: Arrays, tol: Array
) -> Arrays:
    """|f| + |J| |x|. The second term is capped, since a runaway iterate makes it huge."""
    parts = zip(forces, slopes, data_forces, strict=True)
    sizes = tuple(abs(f) + jnp.minimum(slope, _most(datum, tol)) for f, slope, datum in parts)
    return _pooled_forces(problem, x, sizes)


def _lasting_force(block: Block, x: Array, length: Array, size: Array) -> Array:
    """The size of a force, capped by the operator's value one `length` further inside a cone.

    Near a pole on the cone's boundary, f is huge in one direction, and so is its pooled size. But
    it is so only over a tiny distance, and does no such work.
    """
    is_cone = isinstance(getattr(block.domain, "inner", block.domain), Cone)
    if not is_cone or block._is_affine(x.dtype):
        return size
    inside = jnp.abs(block.operator(x + length * block.domain._interior(x)))
    return jnp.minimum(size, positive_or(block.domain._metric(inside) / MAX_VIOLATION, jnp.inf))


def _small_work(units: Units, terms: _ForceTerms, sizes: Arrays) -> Array:
    """The work of a small force over one unit, from the equations whose terms cannot all vanish.

    It is a harmonic mean, so one huge cost does not raise the floor for the others.
    """
    parts = zip(terms.cannot_vanish, sizes, units.lengths, strict=True)
    works = tuple(jnp.where(counts, size * unit, 0) for counts, size, unit in parts)
    return positive_or(harmonic_mean(works), 0)


def _with_floors(
    problem: Problem, units: Units, terms: _ForceTerms, sizes: Arrays, work: Array, tol: Array
) -> Arrays:
    """Raise each equation that has no constant to its floor, and allow for rounding."""

    def raised(
        has_constant: Array, size: Array, unit: Array, slope: Array, reaction: Array
    ) -> Array:
        floor = jnp.where(has_constant, 0, work / unit)
        # A huge multiplier may add its own rounding to the size, unless that would hide a cost.
        cancelled = slope + jnp.where(has_constant, 0, reaction)
        return jnp.maximum(size, floor) + rounding_share(tol) * cancelled

    parts = terms.has_constant, sizes, units.lengths, terms.slopes, terms.reactions
    # Tied entries must end with one size, or a solution's projected step would not return to it.
    return pooled(problem._domains, tuple(map(raised, *parts)))[0]


def _has_constant(units: Units, noises: list[Array | float], terms: Arrays) -> Arrays:
    """Which entries of f have a constant that is more than a rounded 0.

    A constant is compared with its own slope, and with the constants in its rows. Those count for
    no more than the greatest that other `terms` balance, since a penalty may be huge.
    """
    balanced = tuple(map(jnp.minimum, units.constants, terms))
    greatest = largest(trees.multiply(balanced, units.lengths))
    parts = zip(
        units.constants, units.slopes, noises, units.nearby_costs, units.lengths, strict=True
    )
    return tuple(
        constant > noise * slope + rounding.DATA_NOISE * jnp.minimum(greatest / u, nearby)
        for constant, slope, noise, nearby, u in parts
    )


def _accounted(problem: Problem, x: Arrays, own: Arrays, reactions: Arrays) -> Array:
    """For each multiplier, the share of it that the operators' terms in its row explain.

    It is a mean over the row, weighted by |x|. So a huge cost on an entry at 0 explains nothing.
    """
    count, terms = len(problem._without_slack()[0].blocks), magnitudes(problem)
    shares = jax.tree.map(lambda f, r: _MAX_REACTION * jnp.fmin(f / r, 1), own, reactions)
    weights = (*x[:count], *trees.zeros_like(x[count:]))
    mean = terms._couple(trees.multiply(weights, shares)) / terms._couple(weights)
    return jnp.fmin(mean, 1)


def _slope_terms(
    block: Block, x: Array, force: Array, local: Array, wide: Array, anchor: Array
) -> tuple[Array, Array]:
    """|J| @ local and |J| @ wide for the operator's Jacobian J at x, or low estimates of them.

    A finite difference along one direction may cancel by chance, so a second one is taken towards
    the anchor.
    """
    if (known := known_slope_terms(block, wide)) is not None:
        return known, known

    def response(probe: Array) -> Array:
        return positive_or(jnp.abs(block.operator(probe) - force) / _PROBE, 0)

    # An affine operator has one slope everywhere, so it is safe to probe over the wider lengths.
    inwards, is_affine = x + _PROBE * (anchor - x), block._is_affine(x.dtype)
    if block.domain._separable:
        lengths = (wide,) if is_affine else (local, wide)
        probes = [inwards, *(scattered(block, x, _PROBE * length) for length in lengths)]
        radial, *others = jax.lax.map(response, jnp.stack(probes))
        return jnp.maximum(radial, others[0]), jnp.maximum(radial, others[-1])
    radial = response(inwards)  # a projection may be expensive, and this step needs none
    stretched = positive_or(wide / local * radial, 0)
    return stretched if is_affine else radial, stretched


def _pooled_forces(problem: Problem, x: Arrays, sizes: Arrays) -> Arrays:
    """Pool the sizes of f, leaving out the entries that are 0.

    A huge cost that holds one entry at 0 must not raise the size for the others.
    """
    parts = zip(problem._domains, x, sizes, strict=True)
    free = tuple(s if d._separable else jnp.where(part == 0, 0, s) for d, part, s in parts)
    return tuple(map(positive_or, *pooled(problem._domains, free, sizes)))
