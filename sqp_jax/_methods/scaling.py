"""Natural units for the rows and columns of the couplings."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import repeat
from sqp_jax._base.patterns import pattern
from sqp_jax._base.trees import Node, positive_or
from sqp_jax._core.couplings import EntryMap, LinearFunction
from sqp_jax._core.problem import Arrays, Problem

_LARGEST_EXPLICIT = 2**18  # a linear function with fewer entries than this is written out
_GEOMETRIC_PASSES = 12
_NORM_PASSES = 4
_POWER_STEPS = 50
_POWER_MARGIN = 1.05  # the power method approaches the norm from below
_NOISE = 1e-15  # an entry this much below the largest does not count towards a geometric mean


class Scaling(Node):
    """Diagonals E and D that equilibrate A, with |E A D| <= 1 in the spectral norm."""

    rows: Array
    columns: Arrays
    # 1 where a variable enters some constraint, and 0 elsewhere.
    coupled: Arrays


def squared(problem: Problem) -> Problem:
    """The problem with every entry of its couplings squared."""
    return problem._recoupled([block.coupling.squares() for block in problem.blocks])


def equilibrate(problem: Problem) -> Scaling:
    """Geometric means undo the user's units, then a few passes even out the Euclidean norms."""
    problem = _written_out(problem)
    squares = squared(problem)

    def column_sums(rows: Array) -> Arrays:
        pairs = zip(problem._domains, squares.adjoint(rows**2), strict=True)
        return tuple(domain._metric(sums) for domain, sums in pairs)

    def even_out(_: Array, scales: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        rows, columns = scales
        sums = (squares._couple(trees.times(columns, columns)), column_sums(rows))
        return jax.tree.map(
            lambda s, total: s / positive_or(s * s * total, 1) ** 0.25, scales, sums
        )

    rows, columns = repeat(_NORM_PASSES, even_out, _geometric(problem))
    coupled = tuple((sums > 0).astype(rows.dtype) for sums in column_sums(rows))
    return Scaling(rows / _spectral_norm(problem, rows, columns), columns, coupled)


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
        return jnp.abs(entries) > _NOISE * trees.largest(entries)

    zero = problem._zeros()
    ones = jax.tree.map(jnp.ones_like, zero)
    ones_at = _mapped(problem, lambda a: counts(a).astype(a.dtype))
    logs = _mapped(problem, lambda a: jnp.log(jnp.where(counts(a), jnp.abs(a), 1)))
    if ones_at is None or logs is None:
        return ones.multiplier, ones.x
    row_count, row_log = ones_at._couple(ones.x), logs._couple(ones.x)
    column_count, column_log = ones_at.adjoint(ones.multiplier), logs.adjoint(ones.multiplier)

    def sweep(_: Array, scales: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        rows = -(row_log + ones_at._couple(scales[1])) / positive_or(row_count, 1)
        parts = zip(problem._domains, column_log, ones_at.adjoint(rows), column_count, strict=True)
        return rows, tuple(
            -domain._metric(log + rest, jnp.mean) / positive_or(domain._metric(count, jnp.mean), 1)
            for domain, log, rest, count in parts
        )

    exponents = repeat(_GEOMETRIC_PASSES, sweep, (zero.multiplier, zero.x))
    scales: tuple[Array, Arrays] = jax.tree.map(jnp.exp, exponents)
    return scales


def _spectral_norm(problem: Problem, rows: Array, columns: Arrays) -> Array:
    def multiply(_: Array, v: Array) -> Array:
        back = problem.adjoint(rows * v / positive_or(trees.norm(v), 1))
        return rows * problem._couple(trees.times(columns, trees.times(columns, back)))

    start = pattern(rows.shape, rows.dtype)
    image = repeat(_POWER_STEPS, multiply, start)
    return positive_or(_POWER_MARGIN * jnp.sqrt(trees.norm(image)), 1)
