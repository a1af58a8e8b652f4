"""A problem on boxes and simplices, written with one vector x and one dense matrix A.

    A x - s = b,  with x in a box and the slack s between limits.

Each sum of a simplex becomes a further row. A row without a slack has the limits 0 and 0.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.couplings import Matrix
from sqp_jax._core.operators import Affine, Operator
from sqp_jax._core.problem import Arrays, Block, Point, Problem, slack_block
from sqp_jax._core.sets.box import Intervals, interval
from sqp_jax._core.sets.simplex import Simplex
from sqp_jax._jax.control import varying_like
from sqp_jax._jax.functions import bounded_jit
from sqp_jax._jax.trees import Node


def dimensions(problem: Problem) -> tuple[int, int]:
    """The columns and the rows of A."""
    blocks = problem._without_slack()[0].blocks
    sums = sum(math.prod(b.shape[:-1]) for b in blocks if isinstance(b.domain, Simplex))
    return sum(math.prod(block.shape) for block in blocks), int(problem.rhs.size) + sums


def stiff_rows(problem: Problem) -> int:
    """How many rows stay in the linear system, and are not eliminated.

    No more than n can be independent. float64 has enough digits to eliminate all inequalities, even
    active ones.
    """
    (n, m), (long_rows, equalities) = dimensions(problem), problem._row_counts
    if problem._without_slack()[1] is None:
        return m if m <= 2 * n else n
    return min(n, equalities if problem._dtype == np.float64 else long_rows)


def _split(blocks: tuple[Block, ...], x: Array) -> Arrays:
    edges = itertools.accumulate((math.prod(block.shape) for block in blocks), initial=0)
    spans = zip(blocks, itertools.pairwise(edges), strict=True)
    return tuple(x[first:last].reshape(block.shape) for block, (first, last) in spans)


def _joined(parts: Any) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _in_sets(blocks: tuple[Block, ...], x: Array) -> Arrays:
    """The blocks of x, with each row of a simplex rescaled to its total."""
    pairs = zip((block.domain for block in blocks), _split(blocks, x), strict=True)
    return tuple(d._rescaled(part) if isinstance(d, Simplex) else part for d, part in pairs)


class _Joined(Operator):
    """The operators of all the blocks, which are called only inside their sets."""

    blocks: tuple[Block, ...]

    def __call__(self, x: Array) -> Array:
        pairs = zip(self.blocks, _in_sets(self.blocks, x), strict=True)
        return _joined(block.operator(part) for block, part in pairs)


class Flat(Node):
    """The problem `source` in that standard form."""

    source: Problem
    operator: Operator
    matrix: Array
    rhs: Array
    # The bounds on x, followed by the limits on s.
    lower: Array
    upper: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        (main, slack), dtype = problem._without_slack(), problem._dtype
        zero, (n, _) = main._zeros(), dimensions(problem)
        ends, sums, totals, first = [], [], [], 0
        for block, like in zip(main.blocks, zero.x, strict=True):
            if isinstance(block.domain, Simplex):
                total = block.domain._totals(like)
                ends.append((like, jnp.where(total > 0, jnp.inf, like)))
                owners = (np.arange(n, dtype=np.int32) - first) // like.shape[-1]
                sums.append(jnp.arange(total.size, dtype=jnp.int32)[:, None] == owners[None, :])
                totals.append(total)
            else:
                assert isinstance(block.domain, Intervals)
                ends.append(block.domain._bounds(like))
            first += like.size
        assert slack is None or isinstance(slack, Intervals)
        ends.append((zero.multiplier,) * 2 if slack is None else slack._bounds(zero.multiplier))
        ends += [(jnp.zeros_like(total),) * 2 for total in totals]
        columns = [b.coupling.dense(b.shape, main.rhs.shape, dtype) for b in main.blocks]
        matrix = jnp.concatenate([jnp.concatenate(columns, 1), *(s.astype(dtype) for s in sums)])

        operator = main.blocks[0].operator
        if is_quadratic(problem):
            operator = Affine(Matrix(operator.matrix.dense((n,), (n,), dtype)), operator.offset)
        else:
            operator = _Joined(main.blocks)
        lower, upper = map(_joined, zip(*ends, strict=True))
        rhs = _joined([main.rhs, *totals])
        # A zero row that holds says nothing, and may have no interior. So its limits are dropped.
        idle = jnp.all(matrix == 0, axis=1) & (lower[n:] <= -rhs) & (-rhs <= upper[n:])
        idle = jnp.pad(idle, (n, 0))
        lower, upper = jnp.where(idle, -jnp.inf, lower), jnp.where(idle, jnp.inf, upper)
        return cls(problem, operator, matrix, rhs, lower, upper)

    @property
    def n(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def problem(self) -> Problem:
        """The same as a `Problem`, whose two blocks are x and s."""
        n = self.n
        box, limits = (interval(self.lower[i], self.upper[i]) for i in (np.s_[:n], np.s_[n:]))
        x = Block(self.operator, Matrix(self.matrix), box)._with(shape=(n,))
        return Problem([x, slack_block(limits, self.rhs)], self.rhs)

    @property
    def stiff_rows(self) -> int:
        return stiff_rows(self.source)

    @property
    def bounded(self) -> Array:
        """Which values have a lower bound, and which an upper one. Fixed values have neither."""
        return jnp.isfinite(jnp.stack([self.lower, self.upper])) & (self.lower < self.upper)[None]

    @property
    def hessian(self) -> Array:
        assert isinstance(self.operator, Affine)
        return jnp.asarray(self.operator.matrix.values)

    def jacobian(self, x: Array) -> Array:
        """The operator's Jacobian, with 0 for any entry that is not finite, as on a bound."""
        pairs = zip(self._blocks, _in_sets(self._blocks, x), strict=True)
        J = jax.scipy.linalg.block_diag(*(jacobian(b.operator, part) for b, part in pairs))
        return jnp.where(jnp.isfinite(J), J, 0)

    def in_box(self, x: Array) -> Array:
        """The operator's value at an x that rounding may have taken just outside its bounds."""
        return self.operator(jnp.clip(x, self.lower[: self.n], self.upper[: self.n]))

    def terms(self, J: Array) -> Array:
        """The magnitudes of J, and below them those of A."""
        return jnp.abs(jnp.concatenate([J, self.matrix]))

    def flattened(self, point: Point) -> Point:
        """Convert a point of `source` to one of `problem`, inferring the simplices' multipliers."""
        count, zero = len(self._blocks), jnp.zeros_like(self.rhs)
        x, multipliers = point.x[:count], [point.multiplier]
        for i, (block, part) in enumerate(zip(self._blocks, x, strict=True)):
            if isinstance(block.domain, Simplex):
                field = block.operator(part) - self.source._adjoint(i, point.multiplier)
                multipliers.append(jnp.min(field, axis=-1))
        slack = _joined([*point.x[count:], zero])[: len(zero)]
        return Point((_joined(x), slack), _joined(multipliers))

    def in_sets(self, x: Array) -> Array:
        return _joined(_in_sets(self._blocks, x))

    def restored(self, point: Point) -> Point:
        """Convert a point or a direction of `problem` to one of `source`."""
        rhs, (x, slack) = self.source.rhs, point.x
        slack, multiplier = (v[: rhs.size].reshape(rhs.shape) for v in (slack, point.multiplier))
        return Point((*_split(self._blocks, x), slack)[: len(self.source.blocks)], multiplier)

    @property
    def _blocks(self) -> tuple[Block, ...]:
        blocks: tuple[Block, ...] = self.source._without_slack()[0].blocks
        return blocks


def is_quadratic(problem: Problem) -> bool:
    """Whether it is a QP from `solve_qp`, whose P has been found symmetric and semidefinite."""
    return isinstance(problem.blocks[0].operator, Affine)


# Dense Jacobians of the user's operators.

# Columns are computed this many at a time, since each needs a copy of the operator's working
# memory.
_MAX_AT_ONCE = 64
# What JAX raises if an operation has no derivative of the kind that is asked for.
_NO_RULE = (NotImplementedError, TypeError, ValueError)


def jacobian(operator: Callable[[Array], Array], x: Array) -> Array:
    """A square matrix, found in forward mode or, for a `custom_vjp`, in reverse mode."""
    try:
        return _forward(operator, x)
    except _NO_RULE:
        return _reverse(operator, x)


def has_jacobian(operator: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any) -> bool:
    try:
        jax.eval_shape(jacobian, operator, jax.ShapeDtypeStruct(shape, dtype))
    except _NO_RULE:
        return False
    return True


@bounded_jit
def _forward(operator: Callable[[Array], Array], x: Array) -> Array:
    x = varying_like(x, operator)
    return matrix_of(lambda v: jax.jvp(operator, (x,), (v,))[1], x)


@bounded_jit
def _reverse(operator: Callable[[Array], Array], x: Array) -> Array:
    x = varying_like(x, operator)
    _, pull_back = jax.vjp(operator, x)
    return matrix_of(lambda v: pull_back(v)[0], x).T


def matrix_of(linear: Callable[[Array], Array], like: Array) -> Array:
    """The matrix of a linear map on arrays like this one."""
    n = like.size
    groups = n // _MAX_AT_ONCE + 1
    places = np.arange(groups * -(-n // groups), dtype=np.int32).reshape(groups, -(-n // groups))

    def image(place: Array) -> Array:
        unit = (jnp.arange(n, dtype=jnp.int32) == place).astype(like.dtype)
        return linear(varying_like(unit.reshape(like.shape), like)).ravel()

    return jax.lax.map(jax.vmap(image), places).reshape(places.size, n)[:n].T
