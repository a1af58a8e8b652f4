"""A conic programme as a `Problem`: A x + s = b, with a block of slacks for each kind of cone."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Coupling, EntryMap, Matrix, Segment, SparseMatrix, no_entries
from sqp_jax._core.operators import Affine, Zero
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.sets.box import Free
from sqp_jax._interior.cones.product import Cones
from sqp_jax._interior.cones.semidefinite import Semidefinite
from sqp_jax._interior.conic.programme import Dimensions, Iterate, Programme, Statement
from sqp_jax._jax.trees import static


class _Triangles(Coupling):
    """A stack of matrices as the rows of its lower triangles, with rows of zeros around them."""

    # The factors of an entry on the diagonal, and of each of the two that share a row.
    values: Array
    cone: Semidefinite
    before: int = static()
    after: int = static()

    def _factors(self) -> Array:
        # `packed` itself divides each of those two by the root of 2.
        is_diagonal = jnp.eye(self.cone.size, dtype=bool)[None]
        return jnp.where(is_diagonal, self.values[0], 2**0.5 * self.values[1])

    def apply(self, x: Array) -> Array:
        return jnp.pad(self.cone.packed(self._factors() * x), (self.before, self.after))

    def adjoint(self, y: Array) -> Array:
        return self._factors() * self.cone.unpacked(y[self.before : len(y) - self.after])

    def entries(self, function: EntryMap) -> Self:
        return self._with(values=function(self.values))


class SlackProblem(Problem):
    """Its rows are the equalities, and then the cones."""

    equalities: int = static(default=0)
    cones: Cones = Cones(())

    @classmethod
    def of(cls, P: Matrix, c: Array, A: Matrix, b: Array, equalities: int, cones: Cones) -> Self:
        m, one = len(b), jnp.ones((), b.dtype)
        blocks = [Block(Affine(P, c), A, Free(), c.shape)]
        for stack, first in zip(cones.stacks, cones.starts, strict=False):
            around = equalities + first, m - equalities - first - stack.rows
            coupling: Coupling = Segment(one, *around)
            if isinstance(stack, Semidefinite):
                coupling = _Triangles(jnp.array([1, 0.5**0.5], b.dtype), stack, *around)
            blocks.append(Block(Zero(), coupling, stack.domain, stack.shape))
        return cls(blocks, b, equalities, cones)

    def point(self, x: Array, multiplier: Array) -> Point:
        """The point whose slacks make up b - A x."""
        slacks = self.adjoint(self.rhs - self._apply(0, x))[1:]
        return Point((x, *slacks), multiplier)


class Slacks(Statement):
    """The slacks are the gaps, so the rows of the cones act on x as they are given."""

    problem: SlackProblem

    is_symmetric: ClassVar[bool] = True

    @property
    def dimensions(self) -> Dimensions:
        problem, A = self.problem, self.problem.blocks[0].coupling
        entries = len(A.values) if isinstance(A, SparseMatrix) else None
        return Dimensions(A.size[1], problem.equalities, problem.cones, Cones(()), entries)

    def constraints(self) -> Programme:
        A, b, p = self.problem.blocks[0].coupling, self.problem.rhs, self.problem.equalities
        m, n = A.size
        return Programme(
            J=no_entries(n, n, b.dtype),
            A=_rows(A, 0, p),
            on_x=_rows(A, p, m).entries(jnp.negative),
            on_y=no_entries(0, p, b.dtype),
            constants=jnp.pad(-b[:p], (n, 0)),
            offsets=b[p:],
            cones=self.problem.cones,
        )

    def force(self, x: Array) -> Array:
        force: Array = self.problem.blocks[0].operator(x)
        return force

    def jacobian(self, x: Array) -> Matrix:
        P: Matrix = self.problem.blocks[0].operator.matrix
        return P

    def flattened(self, point: Point) -> tuple[Array, Array]:
        y, z = jnp.split(point.multiplier, [self.problem.equalities])
        return jnp.concatenate([point.x[0], y]), -z

    def restored(self, at: Iterate, is_direction: bool = False) -> Point:
        x, y = jnp.split(at.unknowns, [self.dimensions.variables])
        return Point((x, *self.problem.cones.unpacked(at.gaps)), jnp.concatenate([y, -at.duals]))


def _rows(matrix: Matrix, first: int, last: int) -> Matrix:
    """A run of the matrix's rows. In a sparse one, the entries of the others become padding."""
    count, n = last - first, matrix.size[1]
    if not isinstance(matrix, SparseMatrix):
        return Matrix(matrix.values[first:last])
    if count == 0:
        return no_entries(0, n, matrix.values.dtype)
    is_in = (first <= matrix.rows) & (matrix.rows < last)
    rows = jnp.where(is_in, matrix.rows - first, count)
    return SparseMatrix(jnp.where(is_in, matrix.values, 0), rows, matrix.columns, (count, n))
