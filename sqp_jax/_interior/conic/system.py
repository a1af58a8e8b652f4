"""The linear system of a Newton step on cones, with the gaps and the duals eliminated.

Its matrix is that of `Programme.linear`, plus the *Schur complement* G'HG, where H is the `hessian`
of the cones' pair. H itself is never formed: for a matrix of order n it would have n^4 / 4 entries.
"""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Matrix, SparseMatrix
from sqp_jax._interior.cones.base import ConeStack, Pair
from sqp_jax._interior.cones.product import Cones, Pairs
from sqp_jax._interior.conic.programme import Dimensions, Programme
from sqp_jax._interior.conic.scales import Sides
from sqp_jax._jax.control import repeat, while_loop
from sqp_jax._linalg import spectral
from sqp_jax._linalg.dense import by_cholesky, by_lu
from sqp_jax._linalg.krylov import Linear

# A sparse G is stored as a dense one if that has at most this many entries for each that is given,
# or at most the second number in all. It is then quicker to run, and to compile.
_MOST_FILL, _SMALL = 32, 2**14
# A pair of nonzero entries takes as long as this many operations of a matrix product, since it is
# limited by memory. So does each entry that is gathered or scattered.
_PER_PAIR, _PER_ENTRY = 60, 100
# A step's decompositions and products take as long as this many changes of frame.
_PRODUCTS_A_STEP = 40
# Pairs are taken in square tiles with this side, which stay in cache.
_TILE = 128


def stays_sparse(size: tuple[int, ...], entries: int) -> bool:
    return math.prod(size) > max(_MOST_FILL * entries, _SMALL)


def step_operations(dimensions: Dimensions) -> int:
    """About how many arithmetic operations a Newton step takes."""
    schur = _schur_operations(dimensions.on_x, dimensions.variables, dimensions.entries)
    schur += _schur_operations(dimensions.on_y, dimensions.equations, None)
    cones = _PRODUCTS_A_STEP * sum(stack.operations for stack in dimensions.cones.stacks)
    return 2 * dimensions.unknowns**3 // 3 + schur + cones


def step_entries(dimensions: Dimensions) -> int:
    """How many entries the dense matrices of a step have: the system's, and those of G."""
    size, entries = (dimensions.on_x.rows, dimensions.variables), dimensions.entries
    on_x = entries if entries is not None and stays_sparse(size, entries) else math.prod(size)
    return dimensions.unknowns**2 + on_x + dimensions.on_y.rows * dimensions.equations


def _schur_operations(cones: Cones, columns: int, entries: int | None) -> int:
    """An upper estimate of the work of G'HG, for a G that is dense or has so many `entries`."""
    by_column = sum(stack.operations for stack in cones.stacks)
    if entries is None or not stays_sparse((cones.rows, columns), entries):
        return columns * (by_column + 2 * columns * cones.rows)
    return min(_PER_PAIR * entries**2, columns * _column_operations(cones, entries))


def _column_operations(cones: Cones, entries: int) -> int:
    """The work of one column of G'HG, if the column of G is made dense."""
    by_column = sum(stack.operations for stack in cones.stacks)
    return 2 * by_column + _PER_ENTRY * (entries + cones.rows)


class Sorted(SparseMatrix):
    """A sparse G, arranged for the Schur complement, after Fujisawa, Kojima and Nakata (1997).

    Most entries of G'HG are sums over a few pairs of nonzero entries. But a *heavy* column, such as
    a matrix of ones, has so many that it is quicker to multiply it by H as a whole. The entries of
    the other columns come first, in the order of their rows. All of this is found while the solve
    runs, so the pattern may be traced.
    """

    # The rows again, but past the last row for an entry of a heavy column, or for padding.
    keys: Any = None
    # The heavy columns first, and how many they are.
    order: Any = None
    heavy: Any = None

    @classmethod
    def of(cls, matrix: SparseMatrix, cones: Cones) -> Self:
        (m, n), values = matrix.size, matrix.values
        is_entry = (values != 0) & (matrix.rows < m) & (matrix.columns < n)
        rows = jnp.where(is_entry, matrix.rows, m).astype(jnp.int32)
        columns = jnp.where(is_entry, matrix.columns, 0).astype(jnp.int32)
        # An entry pairs with the others in its cone, and with at least a tile's side of them.
        members = jnp.zeros_like(rows)
        for stack, first in zip(cones.stacks, cones.starts, strict=False):
            members = jnp.where(rows >= first, rows - (rows - first) % stack.width, members)
        ones = is_entry.astype(jnp.float32)
        partners = ones * (jax.ops.segment_sum(ones, members, m + 1)[members] + _TILE)
        work = _PER_PAIR * jax.ops.segment_sum(partners, columns, n)
        is_heavy = work > float(_column_operations(cones, len(values)))
        keys = jnp.where(is_heavy[columns], m, rows)
        values = jnp.where(is_entry, values, 0)
        keys, values, rows, columns = jax.lax.sort((keys, values, rows, columns))
        order = jnp.argsort(~is_heavy).astype(jnp.int32)
        return cls(
            values, rows, columns, (m, n), 0, keys, order, jnp.sum(is_heavy, dtype=jnp.int32)
        )


def arranged(programme: Programme) -> Programme:
    """The programme with G stored as the Schur complement needs it."""

    def stored(matrix: Matrix, cones: Cones) -> Matrix:
        if isinstance(matrix, SparseMatrix) and stays_sparse(matrix.size, len(matrix.values)):
            return Sorted.of(matrix.with_entries(max(len(matrix.values), 1)), cones)
        return Matrix(matrix._table())

    on_x, on_y = (stored(matrix, cones) for matrix, cones, _ in _halves(programme))
    return programme._with(on_x=on_x, on_y=on_y)


def _halves(programme: Programme) -> Iterator[tuple[Matrix, Cones, slice]]:
    """The rows that act on x and then those on y: their matrix, cones, and place among stacks."""
    stacks, count = programme.cones.stacks, programme.cones.starts.index(programme.on_x.size[0])
    for matrix, place in ((programme.on_x, slice(count)), (programme.on_y, slice(count, None))):
        yield matrix, Cones(stacks[place]), place


def _dense_schur(G: Array, cones: Cones, pair: Pairs) -> Array:
    framed = pair.framed(cones.unpacked(G.T))
    return spectral.product(cones.packed(framed), cones.packed(pair.weighted(framed)).T)


def _sparse_schur(G: Sorted, cones: Cones, pair: Pairs, wanted: Array) -> Array:
    n = G.size[1]
    schur = jnp.zeros((n, n), G.values.dtype)
    for stack, own, first in zip(cones.stacks, pair.parts, cones.starts, strict=False):
        schur = _with_pairs(schur, G, stack, own, first, wanted)

    def with_column(k: Array, schur: Array) -> Array:
        j = G.order[k]
        column = G.apply((jnp.arange(n, dtype=j.dtype) == j).astype(schur.dtype))
        image = pair.unframed(pair.weighted(pair.framed(cones.unpacked(column))))
        found = G.adjoint(cones.packed(image))
        return schur.at[j].set(found).at[:, j].set(found)

    return repeat(jnp.where(wanted, G.heavy, 0), with_column, schur)


def _with_pairs(
    schur: Array, G: Sorted, stack: ConeStack, pair: Pair, first: int, wanted: Array
) -> Array:
    """Add the terms of the light columns' entries in one stack, whose rows start at `first`."""
    side = min(_TILE, len(G.keys))
    rows, columns, values = (jnp.pad(v, (0, side)) for v in (G.keys - first, G.columns, G.values))

    def place_of(row: Array | int) -> Array:
        return jnp.sum(G.keys - first < row, dtype=jnp.int32)

    def run(start: Array, end: Array) -> tuple[Array, Array, Array]:
        """A tile's side of entries from `start`, with zeros from `end` on."""
        own = [jax.lax.dynamic_slice(v, [start], [side]) for v in (rows, columns, values)]
        is_in = start + jnp.arange(side, dtype=jnp.int32) < end
        return jnp.where(is_in, own[0], own[0][0]), own[1], jnp.where(is_in, own[2], 0)

    begin, end = place_of(0), jnp.where(wanted, place_of(stack.rows), 0)

    def with_strip(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, schur = carry
        own_rows, own_columns, own_values = run(start, end)
        # Only entries in the same cones as these can pair with them.
        low, high = jnp.min(own_rows) // stack.width, jnp.max(own_rows) // stack.width + 1
        last = jnp.where(start < end, place_of(high * stack.width), 0)

        def with_tile(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            other_rows, other_columns, other_values = run(carry[0], last)
            tile = other_values[:, None] * pair.hessian(other_rows, own_rows)
            return carry[0] + side, carry[1].at[other_columns].add(tile)

        blank = place_of(low * stack.width), jnp.zeros((len(schur), side), schur.dtype)
        strip = while_loop(lambda carry: carry[0] < last, with_tile, blank)[1]
        return start + side, schur.at[own_columns].add(own_values[:, None] * strip.T)

    return while_loop(lambda carry: carry[0] < end, with_strip, (begin, schur))[1]


def factorised(
    programme: Programme,
    pair: Pairs,
    sizes: Sides,
    damping: Array,
    is_symmetric: bool,
    wanted: Array,
) -> Linear:
    """A solver for the system, with the share `damping` of its diagonal added to that.

    The system is singular if the solution is not unique, or if some equations depend on others.
    `sizes` give a scale where the diagonal has none. Under `vmap`, a member for which no result is
    `wanted` keeps no loop going.
    """
    dtype, (p, n) = programme.offsets.dtype, programme.A.size
    corners = []
    for G, cones, place in _halves(programme):
        own = Pairs.of(pair.parts[place])
        if 0 in G.size:
            corners.append(jnp.zeros((G.size[1],) * 2, dtype))
        elif isinstance(G, Sorted):
            corners.append(_sparse_schur(G, cones, own, wanted))
        else:
            corners.append(_dense_schur(G.values, cones, own))
    A = programme.A._table()
    top = corners[0] + programme.J._table() if programme.J.values.size else corners[0]
    matrix = jnp.block([[top, -A.T], [A, corners[1]]]) if n and p else top if n else corners[1]
    lengths = sizes.of_unknowns(programme).unknowns
    stiffness = sizes.of_equations(programme)[0] / lengths
    matrix += jnp.diag(damping * (jnp.abs(jnp.diagonal(matrix)) + stiffness))
    return by_cholesky(matrix) if n == 0 or (is_symmetric and p == 0) else by_lu(matrix, lengths)
