"""The problem of `solve` in the standard form: blocks on cones, boxes and simplices.

A block on a cone whose operator is constant is *eliminated*: it is the dual of rows that act on y.
Any other block is *kept* in x, and its set becomes rows that each hold one entry of x.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.couplings import Matrix, SparseMatrix, no_entries
from sqp_jax._core.problem import Block, Point
from sqp_jax._core.sets.box import Free, Intervals, NonNegative
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._core.sets.second_order import SecondOrderCone
from sqp_jax._core.sets.simplex import Simplex
from sqp_jax._core.sets.wrappers import Each
from sqp_jax._interior.cones.base import ConeStack
from sqp_jax._interior.cones.orthant import Orthant
from sqp_jax._interior.cones.product import Cones
from sqp_jax._interior.cones.second_order import SecondOrder
from sqp_jax._interior.cones.semidefinite import Semidefinite
from sqp_jax._interior.conic.programme import Dimensions, Iterate, Programme, Statement
from sqp_jax._interior.flat import jacobian
from sqp_jax._jax.control import varying_like
from sqp_jax._jax.jaxprs import is_constant


def cone_of(block: Block) -> ConeStack | None:
    """The block's set as a stack of cones, if it is a symmetric cone."""
    kind = type(block.domain.inner if isinstance(block.domain, Each) else block.domain)
    if kind is PSDCone:
        return Semidefinite(math.prod(block.shape[:-2]), block.shape[-1])
    if kind is SecondOrderCone:
        return SecondOrder(math.prod(block.shape[:-1]), block.shape[-1])
    return Orthant(math.prod(block.shape)) if kind is NonNegative else None


def _stack_of(block: Block) -> ConeStack:
    """The stack that says how the block is stored. A box's entries are stored as an orthant's."""
    return cone_of(block) or Orthant(math.prod(block.shape))


def _packed(block: Block, array: Array) -> Array:
    """The coordinates of an array that has the block's shape, after any leading axes."""
    cone = _stack_of(block)
    return cone.packed(array.reshape(*array.shape[: array.ndim - len(block.shape)], *cone.shape))


def _unpacked(block: Block, coordinates: Array) -> Array:
    return _stack_of(block).unpacked(coordinates).reshape(block.shape)


def _length(block: Block) -> int:
    return _stack_of(block).rows


def _split(blocks: Sequence[Block], coordinates: Any) -> list[Any]:
    edges = itertools.pairwise(itertools.accumulate(map(_length, blocks), initial=0))
    return [coordinates[first:last] for first, last in edges]


def _in_coordinates(block: Block, coordinates: Array) -> Array:
    return _packed(block, block.operator(_unpacked(block, coordinates)))


class _Layout:
    """Where each block goes. It depends only on shapes, and on the operators' traces."""

    def __init__(self, blocks: Sequence[Block], dtype: np.dtype) -> None:
        self.eliminated = [
            i
            for i, block in enumerate(blocks)
            if cone_of(block)
            and is_constant(block.operator, jax.ShapeDtypeStruct(block.shape, dtype))
        ]
        self.kept = [i for i in range(len(blocks)) if i not in self.eliminated]
        # The cones of the eliminated blocks, and each row's place among their coordinates.
        self.on_y, self.order = Cones.stacking([_stack_of(blocks[i]) for i in self.eliminated])

        cones, entries, signs, self.n = [], [np.zeros(0, int)], [np.zeros(0, int)], 0
        for block in (blocks[i] for i in self.kept):
            cone, length = cone_of(block), _length(block)
            is_box = cone is None and not isinstance(block.domain, Simplex)
            for sign in () if isinstance(block.domain, Free) else (1, -1) if is_box else (1,):
                cones.append(_stack_of(block))
                entries.append(self.n + np.arange(length))
                signs.append(np.full(length, sign))
            self.n += length
        self.on_x, order = Cones.stacking(cones)
        # For each row that acts on x: its entry of x, and -1 if it is an upper bound, or else 1.
        self.entries = np.concatenate(entries)[order].astype(np.int32)
        self.signs = np.concatenate(signs)[order].astype(dtype)
        # For each entry of x: whether it lies in a cone, and the sum of a simplex that it enters.
        self.in_cone, self.sums, self.sum_count = np.zeros(self.n, bool), np.full(self.n, -1), 0
        kept = [blocks[i] for i in self.kept]
        for block, places in zip(kept, _split(kept, np.arange(self.n)), strict=True):
            self.in_cone[places] = cone_of(block) is not None
            if isinstance(block.domain, Simplex):
                self.sums[places] = self.sum_count + np.arange(len(places)) // block.shape[-1]
                self.sum_count += math.prod(block.shape[:-1])


class Blocks(Statement):
    """An entry whose bounds are equal has no interior. It is held at them, and is 0 in x."""

    @functools.cached_property
    def _layout(self) -> _Layout:
        return _Layout(self.problem.blocks, self.problem._dtype)

    @property
    def _kept(self) -> list[Block]:
        return [self.problem.blocks[i] for i in self._layout.kept]

    @property
    def _eliminated(self) -> list[Block]:
        return [self.problem.blocks[i] for i in self._layout.eliminated]

    def _joined(self, parts: Sequence[Array], *leading: int) -> Array:
        return jnp.concatenate([jnp.zeros((*leading, 0), self.problem._dtype), *parts], -1)

    def _zeros(self, block: Block) -> Array:
        return jnp.zeros(block.shape, self.problem._dtype)

    @property
    def is_affine(self) -> bool:
        return all(block._is_affine(self.problem._dtype) for block in self._kept)

    @property
    def dimensions(self) -> Dimensions:
        layout = self._layout
        equations = int(self.problem.rhs.size) + layout.sum_count
        return Dimensions(layout.n, equations, layout.on_x, layout.on_y, len(layout.entries))

    def _bounds(self) -> tuple[Array, Array]:
        """The bounds on x. An entry of a cone counts as bounded below by 0."""
        ends = []
        for block in self._kept:
            zero = self._zeros(block)
            if isinstance(block.domain, Intervals):
                ends.append([end.ravel() for end in block.domain._bounds(zero)])
            elif isinstance(block.domain, Simplex):
                ends.append(
                    [zero.ravel(), jnp.where(block.domain._totals(zero) > 0, jnp.inf, zero).ravel()]
                )
            else:
                ends.append([_packed(block, zero), jnp.full(_length(block), jnp.inf, zero.dtype)])
        return self._joined([end[0] for end in ends]), self._joined([end[1] for end in ends])

    def _held(self, x: Array) -> tuple[Array, Array]:
        """Which entries are held, and x with their true values."""
        lower, upper = self._bounds()
        return lower == upper, jnp.where(lower == upper, lower, x)

    def _row_bounds(self) -> tuple[Array, Array]:
        """Whether each row that acts on x is in force, and its bound, or else 0."""
        lower, upper = (end[self._layout.entries] for end in self._bounds())
        bounds = jnp.where(self._layout.signs > 0, lower, upper)
        is_in_force = jnp.isfinite(bounds) & (lower < upper)
        return is_in_force, jnp.where(is_in_force, bounds, 0)

    def _totals(self) -> Array:
        simplices = (block for block in self._kept if isinstance(block.domain, Simplex))
        return self._joined([b.domain._totals(self._zeros(b)).ravel() for b in simplices])

    def _columns(self, indices: Sequence[int]) -> Array:
        """The dense matrix of these blocks' couplings, in their coordinates."""
        problem, m = self.problem, int(self.problem.rhs.size)
        units = jnp.eye(m, dtype=problem._dtype).reshape(m, *problem.rhs.shape)
        units = varying_like(units, problem)
        parts = (
            _packed(problem.blocks[i], jax.vmap(functools.partial(problem._adjoint, i))(units))
            for i in indices
        )
        return self._joined(list(parts), m)

    def constraints(self) -> Programme:
        layout, dtype = self._layout, self.problem._dtype
        sums = (layout.sums[None] == np.arange(layout.sum_count)[:, None]).astype(dtype)
        A = jnp.concatenate([self._columns(layout.kept), sums])
        is_held, held = self._held(jnp.zeros(layout.n, dtype))
        rhs = self._joined([self.problem.rhs.ravel(), self._totals()]) - A @ held

        (is_in_force, bounds), rows = self._row_bounds(), len(layout.entries)
        values, index = jnp.where(is_in_force, layout.signs, 0), np.arange(rows, dtype=np.int32)
        on_x = SparseMatrix(values, index, layout.entries, (rows, layout.n))
        on_y = -self._columns(layout.eliminated).T[layout.order]
        costs = self._joined([_packed(b, b.operator(self._zeros(b))) for b in self._eliminated])
        return Programme(
            J=no_entries(layout.n, layout.n, dtype),
            A=Matrix(jnp.where(is_held[None], 0, A)),
            on_x=on_x,
            on_y=Matrix(jnp.pad(on_y, ((0, 0), (0, layout.sum_count)))),
            constants=jnp.pad(-rhs, (layout.n, 0)),
            offsets=jnp.concatenate([-layout.signs * bounds, costs[layout.order]]),
            cones=self.dimensions.cones,
        )

    def force(self, x: Array) -> Array:
        is_held, x = self._held(x)
        forces = map(_in_coordinates, self._kept, _split(self._kept, x))
        return jnp.where(is_held, 0, self._joined(list(forces)))

    def jacobian(self, x: Array) -> Matrix:
        if not self._kept:
            return no_entries(0, 0, x.dtype)
        is_held, x = self._held(x)
        parts = zip(self._kept, _split(self._kept, x), strict=True)
        J = jax.scipy.linalg.block_diag(
            *(jacobian(jax.tree_util.Partial(_in_coordinates, b), part) for b, part in parts)
        )
        return Matrix(jnp.where(jnp.isfinite(J) & ~is_held[:, None] & ~is_held[None], J, 0))

    def flattened(self, point: Point) -> tuple[Array, Array]:
        layout, problem = self._layout, self.problem

        def coordinates(arrays: Sequence[Array], indices: Sequence[int]) -> Array:
            return self._joined([_packed(problem.blocks[i], arrays[i]) for i in indices])

        # What the rows leave of each force is balanced by the sets.
        fields = list(problem._field(point).x)
        y = [point.multiplier.ravel()]
        for i, block in enumerate(problem.blocks):
            if isinstance(block.domain, Simplex):
                level = jnp.min(fields[i], axis=-1, keepdims=True)
                fields[i] -= level
                y.append(level.ravel())
        pressure = layout.signs * coordinates(fields, layout.kept)[layout.entries]
        pressure = jnp.where(layout.in_cone[layout.entries], pressure, jnp.maximum(pressure, 0))
        # A bound that is not in force has a gap of 0. It gets a dual of 0 too.
        on_x = jnp.where(self._row_bounds()[0], pressure, 0)
        x = coordinates(point.x, layout.kept)
        u = jnp.concatenate([jnp.where(self._held(x)[0], 0, x), *y])
        return u, jnp.concatenate([on_x, coordinates(point.x, layout.eliminated)[layout.order]])

    def restored(self, at: Iterate, is_direction: bool = False) -> Point:
        layout, rhs = self._layout, self.problem.rhs
        x, y = jnp.split(at.unknowns, [layout.n])
        is_held, held = self._held(x)
        x = jnp.where(is_held, 0, x) if is_direction else held
        duals = at.duals[layout.on_x.rows :][np.argsort(layout.order).astype(np.int32)]
        parts = _split(self._kept, x) + _split(self._eliminated, duals)
        found = dict(zip(layout.kept + layout.eliminated, parts, strict=True))
        blocks = tuple(_unpacked(block, found[i]) for i, block in enumerate(self.problem.blocks))
        return Point(blocks, y[: rhs.size].reshape(rhs.shape))

    def inside(self, gaps: Array) -> tuple[Array, Array]:
        layout, (lower, upper) = self._layout, self._bounds()
        is_in_force, zero = self._row_bounds()[0], jnp.zeros_like(lower)
        wanted = zero.at[layout.entries].max(jnp.where(is_in_force, gaps[: layout.on_x.rows], 0))
        inset = jnp.minimum(wanted, (upper - lower) / 2)
        x = jnp.where(lower == upper, 0, jnp.clip(zero, lower + inset, upper - inset))
        return self._rescaled(x), jnp.pad(is_in_force, (0, layout.on_y.rows))

    def on_sets(self, x: Array, gaps: Array) -> Array:
        layout, (lower, upper) = self._layout, self._bounds()
        is_in_force, bounds = self._row_bounds()
        gaps, in_cone = gaps[: layout.on_x.rows], layout.in_cone[layout.entries]
        is_read = is_in_force & (in_cone | (gaps == 0))
        x = jnp.where(lower == upper, 0, jnp.clip(x, lower, upper))
        x = x.at[jnp.where(is_read, layout.entries, layout.n)].set(bounds + gaps, mode="drop")
        return self._rescaled(x)

    def _rescaled(self, x: Array) -> Array:
        """x with each row of a simplex brought to its total."""
        parts = zip(self._kept, _split(self._kept, x), strict=True)
        return self._joined(
            [
                b.domain._rescaled(part.reshape(b.shape)).ravel()
                if isinstance(b.domain, Simplex)
                else part
                for b, part in parts
            ]
        )
