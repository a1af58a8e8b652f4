"""Blocks that differ only in their data, joined into one block so that they are compiled once."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.composed import Summed
from sqp_jax._core.couplings import Shape, SparseMatrix
from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Block, Point, Problem, Stack
from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.box import Box, Free, NonNegative
from sqp_jax._core.sets.simplex import Simplex
from sqp_jax._core.sets.wrappers import Each
from sqp_jax._jax import stacking
from sqp_jax._jax.trees import Node, static

# If the order of the blocks must be kept, they are searched for a repeating pattern this long.
_LONGEST_PATTERN = 8


class Grouping(Node):
    """For each block that a method sees, the indices of the user's blocks that it holds."""

    groups: tuple[tuple[int, ...], ...] = static()
    keeps_order: bool = static(default=False)

    @classmethod
    def none(cls, problem: Problem) -> Self:
        return cls(tuple((i,) for i in range(len(problem.blocks))))

    @classmethod
    def of(cls, problem: Problem, keeps_order: bool) -> Self:
        """Group like blocks: all of them or, to keep their order, those in a repeating pattern."""
        if len(problem.blocks) < stacking.MIN_MEMBERS:
            return cls.none(problem)
        first: dict[Hashable, int] = {}
        kinds = [first.setdefault(_kind(block) or i, i) for i, block in enumerate(problem.blocks)]
        order = list(range(len(kinds)))
        if not keeps_order:
            common = {kind for kind in first.values() if kinds.count(kind) >= stacking.MIN_MEMBERS}
            order.sort(key=lambda i: kinds[i] if kinds[i] in common else i)
        kinds, groups, at = [kinds[i] for i in order], list[tuple[int, ...]](), 0
        while at < len(kinds):
            period, count = _pattern(kinds[at:])
            end = at + period * count
            groups += [tuple(order[at + k : end : period]) for k in range(period)]
            at = end
        return cls(tuple(groups), keeps_order)

    def problem(self, problem: Problem) -> Problem:
        blocks = []
        for k, group in enumerate(self.groups):
            members = [problem.blocks[i] for i in group]
            follows = self.keeps_order and k > 0 and group[0] < self.groups[k - 1][-1]
            blocks.append(_stack(members, problem.rhs.shape, follows) if group[1:] else members[0])
        return problem._with(blocks=tuple(blocks))

    def joined(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        """One array for each group, from one for each of the user's blocks."""
        groups = ([parts[i] for i in group] for group in self.groups)
        return tuple(stacking.stack(group) if group[1:] else group[0] for group in groups)

    def restored(self, point: Point) -> Point:
        parts: dict[int, Array] = {}
        for group, x in zip(self.groups, point.x, strict=True):
            parts.update(zip(group, jnp.unstack(x) if group[1:] else [x], strict=True))
        return point._with(x=tuple(parts[i] for i in sorted(parts)))


def _pattern(kinds: list[int]) -> tuple[int, int]:
    """The length and the repeats of the pattern that covers most of the start of the list."""
    best = 1, 1
    for period in range(1, _LONGEST_PATTERN + 1):
        count = 1
        while kinds[count * period : (count + 1) * period] == kinds[:period]:
            count += 1
        if count >= stacking.MIN_MEMBERS and period * count > best[0] * best[1]:
            best = period, count
    return best


def _kind(block: Block) -> Hashable | None:
    """A key that is equal for like blocks. Those that a front end has built are left alone."""
    if isinstance(block.operator, Operator) and not isinstance(block.operator, Zero):
        return None
    return stacking.kind(_with_sparse(block, lambda matrix: matrix.with_entries(0)))


def _with_sparse(block: Block, change: Callable[[SparseMatrix], SparseMatrix]) -> Block:
    def is_sparse(node: Any) -> bool:
        return isinstance(node, SparseMatrix) and node.values.ndim == 1

    return jax.tree.map(lambda v: change(v) if is_sparse(v) else v, block, is_leaf=is_sparse)


def members_of(blocks: Sequence[Block]) -> Block:
    """The block whose arrays are the stacks of those of some like blocks."""
    nodes = jax.tree.leaves(blocks, is_leaf=lambda node: isinstance(node, SparseMatrix))
    most = max(
        (node.values.shape[-1] for node in nodes if isinstance(node, SparseMatrix)), default=0
    )
    return stacking.stack(
        [_with_sparse(b, lambda matrix: matrix.with_entries(most)) for b in blocks]
    )


def _stack(blocks: list[Block], rows: Shape, follows: bool) -> Stack:
    first, members, indices = blocks[0], members_of(blocks), np.arange(len(blocks), dtype=np.int32)
    operator = first.operator
    if not isinstance(operator, Zero):
        operator = _EachOperator(members.operator, stacking.needs_turns(operator))
    return Stack(operator)._with(
        coupling=Summed(members.coupling, indices, first.shape, rows),
        domain=_each_set(first.domain, members.domain, len(first.shape)),
        shape=(len(blocks), *first.shape),
        follows=follows,
    )


def _each_set(first: ConvexSet, members: Any, ndim: int) -> ConvexSet:
    """Boxes and simplices stay what they are, so that the interior-point form can take them."""

    def aligned(data: Any, ndim: int) -> Any:
        return data.reshape(len(data), *(1,) * (ndim + 1 - data.ndim), *data.shape[1:])

    if type(first) in (Free, NonNegative):
        return first
    if type(first) in (Box, Simplex):
        return jax.tree.map(lambda data: aligned(data, ndim - (type(first) is Simplex)), members)
    return Each(members, stacking.needs_turns(first))


class _EachOperator(Operator):
    members: Any
    in_turn: bool = static()

    def __call__(self, x: Array) -> Array:
        found: Array = stacking.map_stack(lambda f, v: f(v), self.members, x, in_turn=self.in_turn)
        return found
