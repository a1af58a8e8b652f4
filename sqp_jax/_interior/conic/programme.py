"""The standard form of a problem on cones.

The unknowns are u = (x, y), where y is the multiplier of the equations, and a gap s and a dual z:

    (f(x) - A'y, A x - b) = G'z,    s = h + G u,    s and z in the cones,    <s, z> = 0.

The first rows of G act on x. Their gaps are constraints, and their duals are multipliers. The other
rows act on y, and there the parts are swapped: each dual is a block with a constant cost, and its
gap is the reduced cost. So either kind of cone is eliminated from the linear system in one way, and
a semidefinite programme has only as many unknowns as it has constraints.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.couplings import EntryMap, Matrix
from sqp_jax._core.problem import Point, Problem
from sqp_jax._interior.cones.product import Cones
from sqp_jax._jax.trees import Node


class Iterate(Node):
    """u, s and z. It also serves for a direction, and for the sizes of those."""

    unknowns: Array
    gaps: Any
    duals: Any


class Programme(Node):
    """The data of the standard form. Near some x, f(x) is J x + c."""

    J: Matrix
    A: Matrix
    # The rows of G that act on x, and those that act on y.
    on_x: Matrix
    on_y: Matrix
    # (c, -b), and h.
    constants: Array
    offsets: Array
    cones: Cones

    @property
    def n(self) -> int:
        return self.J.size[0]

    @property
    def is_x(self) -> np.ndarray:
        """Which unknowns belong to x."""
        return np.arange(len(self.constants)) < self.n

    @property
    def is_on_x(self) -> np.ndarray:
        """Which rows of G act on x."""
        return np.arange(len(self.offsets)) < self.on_x.size[0]

    def linear(self, u: Array, sign: int = -1) -> Array:
        """(J x - A'y, A x). With a `sign` of 1, A'y is added."""
        x, y = u[: self.n], u[self.n :]
        return jnp.concatenate([self.J.apply(x) + sign * self.A.adjoint(y), self.A.apply(x)])

    def apply(self, u: Array) -> Array:
        """G u."""
        return jnp.concatenate([self.on_x.apply(u[: self.n]), self.on_y.apply(u[self.n :])])

    def adjoint(self, z: Array) -> Array:
        """G'z."""
        first = self.on_x.size[0]
        return jnp.concatenate([self.on_x.adjoint(z[:first]), self.on_y.adjoint(z[first:])])

    def residuals(self, at: Iterate) -> tuple[Array, Array]:
        """The errors in the equations of the unknowns, and in those of the rows."""
        field = self.linear(at.unknowns) + self.constants - self.adjoint(at.duals)
        return field, self.offsets + self.apply(at.unknowns) - at.gaps

    def entries(self, function: EntryMap) -> Self:
        """The programme with `function`, which keeps 0 at 0, applied to each datum."""
        J, A, on_x, on_y = (m.entries(function) for m in (self.J, self.A, self.on_x, self.on_y))
        constants, offsets = function(self.constants), function(self.offsets)
        return type(self)(J, A, on_x, on_y, constants, offsets, self.cones)

    def scaled(self, units: Iterate, work: Array) -> Self:
        """The programme for unknowns in these units. Each gap's times its dual's must be `work`."""
        u, rows, first = units.unknowns, 1 / units.gaps, self.on_x.size[0]
        x, y = u[: self.n], u[self.n :]
        return self._with(
            J=self.J.rescaled(x / work, x),
            A=self.A.rescaled(y / work, x),
            on_x=self.on_x.rescaled(rows[:first], x),
            on_y=self.on_y.rescaled(rows[first:], y),
            constants=self.constants * (u / work),
            offsets=self.offsets * rows,
        )

    def through(self, x: Array, force: Array) -> Self:
        """The programme with the c for which J x + c is this force."""
        return self._with(constants=self.constants.at[: self.n].set(force - self.J.apply(x)))

    def without_objective(self, condition: Array) -> Self:
        """If `condition` holds, the programme that asks only for a feasible point."""
        return self._with(
            J=self.J.entries(lambda a: jnp.where(condition, 0, a)),
            constants=jnp.where(condition & self.is_x, 0, self.constants),
            offsets=jnp.where(condition & ~self.is_on_x, 0, self.offsets),
        )


class Statement(Node):
    """A kind of `Problem`, and how it is put in the standard form."""

    problem: Problem

    # Whether J is known to be symmetric.
    is_symmetric: ClassVar[bool] = False

    @property
    def is_affine(self) -> bool:
        return True

    @property
    def dimensions(self) -> "Dimensions":
        raise NotImplementedError

    def constraints(self) -> Programme:
        """The standard form, with 0 in place of f."""
        raise NotImplementedError

    def force(self, x: Array) -> Array:
        """f(x)."""
        raise NotImplementedError

    def jacobian(self, x: Array) -> Matrix:
        raise NotImplementedError

    def programme(self, u: Array) -> Programme:
        """The standard form, with f linearised at u."""
        programme = self.constraints()
        # The constant of an affine operator has the least rounding at the origin.
        x = jnp.zeros_like(u[: programme.n]) if self.is_affine else u[: programme.n]
        return programme._with(J=self.jacobian(x)).through(x, self.force(x))

    def flattened(self, point: Point) -> tuple[Array, Array]:
        """u and z at a point of the problem."""
        raise NotImplementedError

    def restored(self, at: Iterate, is_direction: bool = False) -> Point:
        """The point, or the direction, of the problem."""
        raise NotImplementedError

    def inside(self, gaps: Array) -> tuple[Array, Array]:
        """A first x, and the rows that it satisfies with about these gaps.

        Those must include the sets of its own blocks, outside which f may be undefined.
        """
        return jnp.zeros(self.dimensions.variables, gaps.dtype), jnp.zeros_like(gaps, bool)

    def on_sets(self, x: Array, gaps: Array) -> Array:
        """x, with the entries that lie in a cone or on a bound read from their gaps."""
        return x


class Dimensions(NamedTuple):
    """The shapes of a programme, from which the cost of a step follows."""

    variables: int
    equations: int
    on_x: Cones
    on_y: Cones
    # The entries of the rows that act on x, if they are sparse. The others are dense.
    entries: int | None

    @property
    def unknowns(self) -> int:
        return self.variables + self.equations

    @property
    def cones(self) -> Cones:
        return Cones(self.on_x.stacks + self.on_y.stacks)
