"""Equilibration: scales for the rows and columns of A that undo the user's choice of units."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding, trees
from sqp_jax._base.control import repeat
from sqp_jax._base.krylov import spectral_norm
from sqp_jax._base.trees import Node, positive_or
from sqp_jax._core.couplings import EntryMap, Entrywise, LinearFunction
from sqp_jax._core.problem import Arrays, Problem

T = TypeVar("T")

# A linear function with fewer entries than this is converted to a matrix, since a function can be
# equilibrated only roughly.
_LARGEST_EXPLICIT = 2**18
# The passes that even out geometric means, and then Euclidean norms. The first remove wild units,
# which the second would take far more passes to do.
_GEOMETRIC_PASSES = 12
_NORM_PASSES = 4


class Scaling(Node):
    """Diagonals E and D that equilibrate A, with |E A D| <= 1.

    Each is an array that broadcasts against what it scales, and may be a single number.
    """

    rows: Array
    columns: Arrays
    # 1 where a variable enters some constraint, and 0 elsewhere.
    coupled: Arrays


def without_noise(sizes: T) -> T:
    """A pytree of magnitudes, with 0 for those that are only rounding beside the largest.

    Means that follow the small entries, as geometric and harmonic ones do, must leave these out.
    """
    noise = rounding.of_formula(jnp.float64) * trees.largest(sizes)
    return jax.tree.map(lambda size: jnp.where(size > noise, size, 0), sizes)


def _squared(problem: Problem) -> Problem:
    """The problem with every entry of its couplings squared."""
    return problem._recoupled([block.coupling.squares() for block in problem.blocks])


def equilibrate(problem: Problem) -> Scaling:
    """Equilibrate the couplings, and scale them so that their spectral norm is at most 1."""
    if (signs := on_single_entries(problem)) is not None:
        small = equilibrate(signs)
        # All rows get one scale. That costs a few iterations, but each reads far less memory.
        rows = jnp.exp(jnp.mean(jnp.log(small.rows)))
        rows /= _spectral_norm(signs, jnp.broadcast_to(rows, small.rows.shape), small.columns)
        return Scaling(rows, *jax.tree.map(lambda v: v.reshape(()), (small.columns, small.coupled)))
    problem = _written_out(problem)
    squares, ones = _squared(problem), jax.tree.map(jnp.ones_like, problem._zeros().x)

    def column_sums(rows: Array) -> Arrays:
        pairs = zip(problem._domains, squares.adjoint(rows**2), strict=True)
        return tuple(domain._metric(sums) for domain, sums in pairs)

    def even_out(_: Array, scales: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        rows, columns = scales
        sums = (
            squares._couple(trees.multiply(ones, trees.multiply(columns, columns))),
            column_sums(rows),
        )
        return jax.tree.map(
            lambda s, total: s / positive_or(s * s * total, 1) ** 0.25, scales, sums
        )

    rows, columns = repeat(_NORM_PASSES, even_out, _geometric(problem))
    coupled = tuple((sums > 0).astype(rows.dtype) for sums in column_sums(rows))
    return Scaling(rows / _spectral_norm(problem, rows, columns), columns, coupled)


def on_single_entries(problem: Problem) -> Problem | None:
    """The same problem on 1 x 1 blocks, if its couplings treat all entries alike, or else None."""
    couplings = [block.coupling for block in problem.blocks]
    uniform = all(
        isinstance(c, Entrywise) and c.stacked and c.scale.shape[1:] == (1, 1) for c in couplings
    )
    if not uniform or problem.rhs.shape[1:] == (1, 1):
        return None
    blocks = tuple(block._with(shape=(1, 1)) for block in problem.blocks)
    return problem._with(blocks=blocks, rhs=problem.rhs[:, :1, :1])


def _written_out(problem: Problem) -> Problem:
    couplings = [block.coupling for block in problem.blocks]
    return problem._recoupled([
        (c.matrix(problem._dtype, _LARGEST_EXPLICIT) or c) if isinstance(c, LinearFunction) else c
        for c in couplings
    ])  # fmt: skip


def _mapped(problem: Problem, function: EntryMap) -> Problem | None:
    couplings = [block.coupling.entries(function) for block in problem.blocks]
    return None if any(c is None for c in couplings) else problem._recoupled(couplings)


def _geometric(problem: Problem) -> tuple[Array, Arrays]:
    """Scales that bring the logarithms of the nonzero entries near 0 in the mean square."""

    def counts(entries: Array) -> Array:
        return without_noise(jnp.abs(entries)) > 0

    zero = problem._zeros()
    ones = jax.tree.map(jnp.ones_like, zero)
    units = tuple(domain._metric(x) for domain, x in zip(problem._domains, ones.x, strict=True))
    ones_at = _mapped(problem, lambda a: counts(a).astype(a.dtype))
    logs = _mapped(problem, lambda a: jnp.log(jnp.where(counts(a), jnp.abs(a), 1)))
    if ones_at is None or logs is None:
        return ones.multiplier, units
    row_count, row_log = ones_at._couple(ones.x), logs._couple(ones.x)
    column_count, column_log = ones_at.adjoint(ones.multiplier), logs.adjoint(ones.multiplier)

    def sweep(_: Array, scales: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        rows = -(row_log + ones_at._couple(trees.multiply(ones.x, scales[1]))) / positive_or(
            row_count, 1
        )
        parts = zip(problem._domains, column_log, ones_at.adjoint(rows), column_count, strict=True)
        return rows, tuple(
            -domain._metric(log + rest, jnp.mean) / positive_or(domain._metric(count, jnp.mean), 1)
            for domain, log, rest, count in parts
        )

    exponents = repeat(_GEOMETRIC_PASSES, sweep, trees.zeros_like((ones.multiplier, units)))
    scales: tuple[Array, Arrays] = jax.tree.map(jnp.exp, exponents)
    return scales


def _spectral_norm(problem: Problem, rows: Array, columns: Arrays) -> Array:
    def gram(y: Array) -> Array:
        back = problem.adjoint(rows * y)
        return rows * problem._couple(trees.multiply(columns, trees.multiply(columns, back)))

    return spectral_norm(gram, rows)
