"""The base class of the interior-point forms on boxes and simplices.

For their derivative, a solution is a fixed point of one projected step on x and one on the
multiplier. Each unknown is measured in its natural scale, so the Jacobian is as well conditioned as
the problem is.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import FixedPoint, Form
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.verdict.sizes import find_sizes
from sqp_jax._core.verdict.units import Units
from sqp_jax._interior.flat import Flat, dimensions, matrix_of, stiff_rows
from sqp_jax._interior.iterate import Scales
from sqp_jax._jax.batching import over_members
from sqp_jax._jax.trees import positive_or, static
from sqp_jax._linalg.dense import factorised_at_once
from sqp_jax._linalg.krylov import Linear

# The Jacobian is singular if the solution or its multiplier is not unique. Adding this to its
# diagonal, for each precision in bits, makes it invertible. It is only a preconditioner, so GMRES
# removes the effect.
_PROXIMAL = {64: 1e-10, 32: 1e-4}


class Interior(Form):
    """What the interior-point forms share: their derivative, and how they are run."""

    # Whether each call of `step` takes a single step, so that all of them can be recorded.
    one_step: bool = static(default=False, kw_only=True)

    _max_iterations: ClassVar[int] = 100_000
    _is_factorised: ClassVar[bool] = True

    def _reporting_each_step(self) -> Self:
        return self._with(one_step=True)

    def _members_at_once(self, problem: Problem) -> int:
        return factorised_at_once(unknowns(problem))

    def fixed_point(self, problem: Problem, point: Point) -> FixedPoint:
        flat = Flat.of(problem)
        z, n = flat.flattened(point), flat.n
        scales = _scales_at(*jax.lax.stop_gradient((flat, z)))
        units = jnp.concatenate([scales.lengths[:n], scales.forces[n:]])
        step_x, step_s = jnp.split(scales.lengths / scales.forces, [n])

        def advance(problem: Problem, u: Array) -> tuple[Array, Point]:
            flat, (x, multiplier) = Flat.of(problem), jnp.split(u * units, [n])
            field, rows = flat.operator(x) - multiplier @ flat.matrix, flat.matrix @ x - flat.rhs
            moved, slack = flat.problem.project((x - step_x * field, rows - step_s * multiplier))
            image = jnp.concatenate([moved, multiplier - (rows - slack) / step_s])
            return image / units, flat.restored(Point((moved, slack), multiplier))

        return jnp.concatenate([z.x[0], z.multiplier]) / units, advance

    def preconditioner(self, problem: Problem, point: Point, linear: Linear, like: Array) -> Linear:
        """The inverse of the Jacobian, which is formed from its action."""
        shift = _PROXIMAL[jnp.finfo(like.dtype).bits] * jnp.eye(like.size, dtype=like.dtype)
        matrix = jax.lax.stop_gradient(matrix_of(linear, like) + shift)
        inverse: Array = over_members(jnp.linalg.inv)(matrix)
        return lambda v: inverse @ v


def unknowns(problem: Problem) -> int:
    """The order of the linear system of a step."""
    return dimensions(problem)[0] + stiff_rows(problem)


def _scales_at(flat: Flat, z: Point) -> Scales:
    problem, (x, slack) = flat.problem, z.x
    forces, tol = problem.evaluate(z.x), jnp.ones((), x.dtype)
    units = Units.of(problem, z.x)
    floors = find_sizes(problem, units, z, forces, tol).floors
    floors = floors._with(prices=positive_or(floors.prices, 1 / units.rows))
    # An inactive row should not set the scale of x. So its size includes its distance from its
    # limits.
    n, terms = flat.n, flat.terms(flat.jacobian(x))
    room = jnp.minimum(slack - flat.lower[n:], flat.upper[n:] - slack)
    room = jnp.minimum(
        room, jnp.finfo(x.dtype).eps ** -2 * (terms[n:] @ jnp.abs(x) + floors.lengths[1])
    )
    values = jnp.concatenate([x, slack + jnp.copysign(room, slack + flat.rhs)])
    return Scales.at(values, z.multiplier, terms, forces[0], flat.rhs, floors)
