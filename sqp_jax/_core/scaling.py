"""Equilibration: scales for the rows and columns of A that undo the user's choice of units."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Coupling, EntryMap, Entrywise, LinearFunction
from sqp_jax._core.problem import Arrays, Problem
from sqp_jax._jax import trees
from sqp_jax._jax.control import repeat
from sqp_jax._jax.trees import Node, positive_or
from sqp_jax._linalg import rounding
from sqp_jax._linalg.krylov import spectral_norm

T = TypeVar("T")

# A linear function with fewer entries than this is converted to a matrix, since a function can be
# equilibrated only roughly.
_LARGEST_EXPLICIT = 2**18
# The passes that even out the Euclidean norms. A few are enough, as they start from rough units.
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


def magnitudes(problem: Problem) -> Problem:
    """The problem with |A| in place of A."""
    return problem._recoupled([block.coupling.magnitudes() for block in problem.blocks])


def _squared(problem: Problem) -> Problem:
    """The problem with every entry of its couplings squared."""
    return problem._recoupled([block.coupling.squares() for block in problem.blocks])


def equilibrate(problem: Problem, lengths: Arrays) -> Scaling:
    """Equilibrate the couplings, and scale them so that their spectral norm is at most 1.

    `lengths` are rough units for x, such as those of `Units`.
    """
    if (signs := _on_single_entries(problem)) is not None:
        small = equilibrate(signs, jax.tree.map(jnp.ones_like, signs._zeros().x))
        # All rows get one scale. That costs a few iterations, but each reads far less memory.
        rows = jnp.exp(jnp.mean(jnp.log(small.rows)))
        rows /= _spectral_norm(signs, jnp.broadcast_to(rows, small.rows.shape), small.columns)
        return Scaling(rows, *jax.tree.map(lambda v: v.reshape(()), (small.columns, small.coupled)))
    problem = written_out(problem)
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

    if with_entries(problem, jnp.abs) is None:  # units from samples are worse than the user's own
        lengths = ones
    pairs = zip(problem._domains, lengths, strict=False)
    columns = tuple(jnp.exp(domain._metric(jnp.log(unit), jnp.mean)) for domain, unit in pairs)
    # Units may be huge or tiny as a whole, and their squares must not overflow.
    columns = jax.tree.map(lambda unit: unit / trees.largest(columns), columns)
    rows = 1 / positive_or(magnitudes(problem)._couple(trees.multiply(ones, columns)), 1)
    rows, columns = repeat(_NORM_PASSES, even_out, (rows, columns))
    coupled = tuple((sums > 0).astype(rows.dtype) for sums in column_sums(rows))
    rows /= _spectral_norm(problem, rows, columns)
    # A power of two brings the middle of the scales to 1. It changes no step, but if they spread
    # widely it keeps beta within the range of float32.
    middle = sum(jnp.mean(jnp.log2(unit)) for unit in columns if unit.size) / len(columns)
    shift = jnp.ldexp(jnp.ones((), rows.dtype), jnp.nan_to_num(jnp.round(middle)).astype(jnp.int32))
    return Scaling(rows * shift, tuple(unit / shift for unit in columns), coupled)


def _on_single_entries(problem: Problem) -> Problem | None:
    """The same problem on 1 x 1 blocks, if its couplings treat all entries alike, or else None."""
    couplings = [block.coupling for block in problem.blocks]
    uniform = all(
        isinstance(c, Entrywise) and c.stacked and c.scale.shape[1:] == (1, 1) for c in couplings
    )
    if not uniform or problem.rhs.shape[1:] == (1, 1):
        return None
    blocks = tuple(block._with(shape=(1, 1)) for block in problem.blocks)
    return problem._with(blocks=blocks, rhs=problem.rhs[:, :1, :1])


def written_out(problem: Problem) -> Problem:
    """The problem with a matrix in place of each small linear function."""
    return _with_functions(problem, lambda c: c.matrix(problem._dtype, _LARGEST_EXPLICIT) or c)


def with_diagonals(problem: Problem) -> Problem:
    """The problem with the factors in place of each function that acts entry by entry."""
    return _with_functions(problem, lambda c: c.as_diagonal(problem._dtype))


def _with_functions(problem: Problem, change: Callable[[LinearFunction], Coupling]) -> Problem:
    def changed(part: Coupling) -> Coupling:
        return change(part) if isinstance(part, LinearFunction) else part

    return problem._recoupled([block.coupling.mapped(changed) for block in problem.blocks])


def with_entries(problem: Problem, function: EntryMap) -> Problem | None:
    """The problem with `function` applied to each entry of A, or None if some are unknown."""
    couplings = [block.coupling.entries(function) for block in problem.blocks]
    return None if any(c is None for c in couplings) else problem._recoupled(couplings)


def _spectral_norm(problem: Problem, rows: Array, columns: Arrays) -> Array:
    def gram(y: Array) -> Array:
        back = problem.adjoint(rows * y)
        return rows * problem._couple(trees.multiply(columns, trees.multiply(columns, back)))

    return spectral_norm(gram, rows)
