"""The size by which the stopping test divides each equation's residual.

An equation's size is the sum of the magnitudes of its own terms (Oettli and Prager, 1964), so it
does not depend on the units of any other equation. Below, a *length* is a size in the units of x,
and a *price* is one in the units of the multiplier. Two cases need more than that sum.

- All the terms of an equation may vanish at the solution, and then no residual is small enough. So
  each entry of x counts as at least the shortest length that the data implies, and each multiplier
  as at least the smallest such price.
- Huge terms that cancel each other would make any residual look small. That happens when the
  iterates diverge on a problem with no solution. So beyond a limit, such terms count only for their
  own rounding error.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding, trees
from sqp_jax._base.pseudorandom import pseudorandom
from sqp_jax._base.reductions import Largest, Smallest, at_once
from sqp_jax._base.trees import Node, largest, positive_or
from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Block, Point, Problem
from sqp_jax._methods.tools.scaling import on_single_entries
from sqp_jax._sets.pooling import pooled

# Terms that cancel count in full up to this many times the size that the data implies.
MAX_CANCELLATION = 1e2
# In a row of A x = b the limit is higher if `tol` is small: the row may be violated by this share
# of the data's longest length. A problem whose solution is far larger than its data could not
# converge otherwise.
_MAX_VIOLATION = 1e-2
# A' multiplier counts in full up to this many times the terms of f that it balances. Multipliers
# that are not unique can grow without bound, and would then hide an error in stationarity.
_MAX_REACTION = 10
# In `_accounted`, an entry of x that is 0 gets this share of its length as its weight. A row whose
# entries are all 0 would otherwise have no mean.
_TIE_BREAK = 1e-9
# An operator's slope is estimated over this share of a length, which is local but far above
# rounding.
PROBE = 1 / 256
# If all of x tends to 0, it counts as the data's shortest length times eps to this power. That is
# about the default `tol`. Without a floor, a solution at 0 could never pass.
_VANISHING_POWER = 0.4


class DataScales(Node):
    """The scales that the problem's data implies. They are computed once, before the loop."""

    # The *anchor* is the point of the sets nearest to the origin. The *constants* are the
    # magnitudes of the operators' values there. For f(x) = P x + q on the orthant, these are 0 and
    # |q|.
    anchor: Arrays
    constants: Arrays
    # The sum of the magnitudes in each row of the operators' Jacobians there.
    slopes: Arrays
    # The same for each row of A, without any slack, and for each column.
    row_norms: Array
    column_norms: Arrays
    # The size of the starting point, which is used if the data implies no length.
    start_length: Array

    @classmethod
    def of(cls, problem: Problem, start: Point) -> Self:
        # If all entries of a block are coupled alike, one number stands for them.
        small = on_single_entries(problem) or problem
        main, ones = small._without_slack()[0], jax.tree.map(jnp.ones_like, small._zeros())
        anchor, length = problem._nearest_to_origin(), positive_or(largest(start.x), 1)
        forces, lengths = problem.evaluate(anchor), tuple(length * part for part in ones.x)
        terms = map(_slope_terms, problem.blocks, anchor, forces, lengths)
        return cls(
            anchor=anchor,
            constants=tuple(jnp.abs(force) for force in forces),
            slopes=tuple(part / length for part in terms),
            row_norms=_magnitudes(main)._couple(ones.x[: len(main.blocks)]),
            column_norms=_magnitudes(small).adjoint(ones.multiplier),
            start_length=length,
        )


class MinimumSizes(Node):
    """The smallest sizes that entries are compared with."""

    # The smallest size that an entry of x counts as, and the smallest that a multiplier does.
    length: Array
    price: Array
    # For each multiplier, the share of it that the operators' values explain.
    accounted: Array


class Sizes(Node):
    # The size of each row of A x = b, of each entry of x, and of each entry of f(x) - A'
    # multiplier.
    rows: Array
    lengths: Arrays
    forces: Arrays
    floors: MinimumSizes


def rounding_share(tol: Array) -> Array:
    """The share s of a term for which an error of `tol` times s is just that term's rounding.

    Adding s times a term to a size allows for the rounding in that term, and for nothing more.
    """
    return jnp.minimum(rounding.of_sum(tol.dtype) / tol, 1)


def find_sizes(
    problem: Problem, reference: DataScales, point: Point, forces: Arrays, tol: Array
) -> Sizes:
    """The sizes at a point, where the operators have the values `forces`."""
    count, share = _main_blocks(problem), rounding_share(tol)
    magnitudes, domains = _magnitudes(problem), problem._domains
    reactions = magnitudes.adjoint(jnp.abs(point.multiplier))
    x, pooled_reactions, norms = pooled(
        domains, jax.tree.map(jnp.abs, point.x), reactions, reference.column_norms
    )
    rows = magnitudes._couple(x) + jnp.abs(problem.rhs)
    least_length, longest = _data_lengths(problem, reference, point.x, x, rows, reactions)

    most = jnp.maximum(MAX_CANCELLATION, _MAX_VIOLATION / tol) * longest
    most = positive_or(most * reference.row_norms, jnp.inf)
    rows = jnp.maximum(rows, least_length * reference.row_norms)
    rows = jnp.minimum(rows, jnp.maximum(most, share * rows))
    lengths = (*(jnp.maximum(part, least_length) for part in x[:count]), *[rows] * len(x[count:]))

    slope_terms = tuple(
        map(_slope_terms, problem.blocks, point.x, forces, lengths, reference.anchor)
    )
    own = jax.tree.map(lambda f, terms: jnp.abs(f) + terms, forces, slope_terms)
    own, reactions = _pooled_forces(problem, point.x, own), pooled_reactions
    accounted = _accounted(problem, trees.add_scaled(x, _TIE_BREAK, lengths), own, reactions)
    (counted,) = pooled(domains, magnitudes.adjoint(accounted * jnp.abs(point.multiplier)))
    sizes = jax.tree.map(jnp.add, own, counted)

    least_price, noise = _data_prices(problem, reference, point.x, own, sizes, norms)

    def with_floors(size: Array, norm: Array, reaction: Array, constant: Array) -> Array:
        # A huge multiplier may add its own rounding to the size, unless that would hide a real
        # cost.
        excused = jnp.where(constant > noise * norm, 0, share * reaction)
        return jnp.maximum(size, least_price * norm) + excused

    sizes = jax.tree.map(with_floors, sizes, norms, reactions, reference.constants)
    return Sizes(rows, lengths, sizes, MinimumSizes(least_length, least_price, accounted))


def _data_lengths(
    problem: Problem,
    reference: DataScales,
    x: Arrays,
    sizes: Arrays,
    rows: Array,
    reactions: Arrays,
) -> tuple[Array, Array]:
    """The smallest size that an entry of x counts as, and the longest length in the data.

    Each entry of b implies a length, as does each bound, and each constant term of f over its
    slope. `sizes` are the pooled magnitudes of x.
    """
    count, per_row = _main_blocks(problem), 1 / reference.row_norms
    slopes = reference.slopes
    # Each length is paired with the other terms of its equation, since one datum may be small by
    # chance.
    stated = [(jnp.abs(problem.rhs) * per_row, rows * per_row)]
    stated += zip(
        trees.divide(reference.constants, slopes), trees.divide(reactions, slopes), strict=True
    )
    reached = [length for length, _ in stated]
    for i, (domain, part) in enumerate(zip(problem._domains, x, strict=True)):
        unit, others = (1, sizes[i]) if i < count else (per_row, rows * per_row)
        extent = domain._extent(part)
        stated.append((unit * extent, others))
        # A bound that x has not reached may be a stand-in for infinity.
        on_bound = domain._is_at_bound(part) if domain._separable else jnp.isfinite(extent)
        reached.append(jnp.where(on_bound, unit * jnp.abs(part), 0))
    reached = [positive_or(length, 0) for length in reached]
    longest, span = at_once(Largest(reached), Largest(sizes[:count]))
    shortest = _smallest(
        [jnp.where(length > 0, length + others, 0) for length, others in stated],
        noise=rounding.DATA_NOISE * jnp.minimum(span, longest),
    )
    shortest = jnp.minimum(shortest, positive_or(longest, jnp.inf))
    share = jnp.finfo(span.dtype).eps ** _VANISHING_POWER
    vanishing = share * jnp.minimum(shortest, positive_or(longest, reference.start_length))
    return jnp.minimum(shortest, span + vanishing), longest


def _accounted(problem: Problem, x: Arrays, own: Arrays, reactions: Arrays) -> Array:
    """For each multiplier, the share of it that the operators' terms in its row explain.

    It is a mean over the row, weighted by |x|. So a huge cost on an entry at 0 explains nothing.
    """
    count, magnitudes = _main_blocks(problem), _magnitudes(problem)
    shares = jax.tree.map(lambda f, r: _MAX_REACTION * jnp.fmin(f / r, 1), own, reactions)
    weights = (*x[:count], *trees.zeros_like(x[count:]))
    mean = magnitudes._couple(trees.multiply(weights, shares)) / magnitudes._couple(weights)
    return jnp.fmin(mean, 1)


def _data_prices(
    problem: Problem, reference: DataScales, x: Arrays, own: Arrays, sizes: Arrays, norms: Arrays
) -> tuple[Array, Array]:
    """The smallest size that a multiplier counts as, and the price below which a cost is noise.

    Each entry on which an operator acts implies a price: its size, over the norm of its column of
    A.
    """
    prices = jax.tree.map(lambda f, size, n: jnp.where(f > 0, size / n, 0), own, sizes, norms)
    parts = zip(problem._domains, x, prices, strict=True)
    free = [jnp.where(domain._is_at_bound(part), 0, positive_or(p, 0)) for domain, part, p in parts]
    stated = [positive_or(price, 0) for price in trees.divide(reference.constants, norms)]
    noise = rounding.DATA_NOISE * jnp.minimum(*at_once(Largest(free), Largest(stated)))
    return positive_or(_smallest(prices, noise), 0), noise


def _main_blocks(problem: Problem) -> int:
    """How many blocks there are without a slack, which comes last."""
    return len(problem._without_slack()[0].blocks)


def _magnitudes(problem: Problem) -> Problem:
    """The problem with |A| in place of A."""
    return problem._recoupled([block.coupling.magnitudes() for block in problem.blocks])


def _smallest(values: Any, noise: Array) -> Array:
    """The smallest entry above `noise`, or infinity."""
    return at_once(Smallest([jnp.where(v > noise, v, jnp.inf) for v in values]))[0]


def _slope_terms(
    block: Block, x: Array, force: Array, lengths: Array, anchor: Array | None = None
) -> Array:
    """|J| @ lengths for the operator's Jacobian J, or a low estimate of it by finite differences.

    A difference along one direction may cancel by chance. So if an `anchor` is given, a second one
    is taken towards it.
    """
    operator, domain = block.operator, block.domain
    if isinstance(operator, Operator) and (known := operator.slope_terms(lengths)) is not None:
        return known

    def response(probe: Array) -> Array:
        return positive_or(jnp.abs(operator(probe) - force) / PROBE, 0)

    if not domain._separable:
        if anchor is None:
            way = domain.project(x + pseudorandom(x.shape, x.dtype) * lengths) - x
            stretch = largest(lengths) / largest(way)
        else:  # a projection may be expensive, and a step towards the anchor needs none
            way = anchor - x
            stretch = jnp.maximum(largest(lengths) / largest(way), 1)
        return positive_or(stretch * response(x + PROBE * way), 0)
    step = PROBE * pseudorandom(x.shape, x.dtype) * lengths
    # The probe turns back from a bound, where the operator may be undefined.
    scattered = domain.project(x + jnp.where(domain.project(x + step) == x + step, step, -step))
    if anchor is None:
        return response(scattered)
    probes = jnp.stack([scattered, x + PROBE * (anchor - x)])
    return jnp.max(jax.lax.map(response, probes), axis=0)


def _pooled_forces(problem: Problem, x: Arrays, sizes: Arrays) -> Arrays:
    """Pool the sizes of f, leaving out the entries that are at a bound.

    A huge cost that holds one entry at its bound must not raise the size for the others.
    """
    parts = zip(problem._domains, x, sizes, strict=True)
    free = tuple(
        s if d._separable else jnp.where(d._is_at_bound(part), 0, s) for d, part, s in parts
    )
    return tuple(map(positive_or, *pooled(problem._domains, free, sizes)))
