"""A solution on cones as a fixed point, from which its derivative comes.

At a solution the gap and the dual are the two parts of v = s - z, so s is the projection of v. That
leaves as many equations as there are entries in u and v. Their Jacobian is the limit of Newton's
system along the central path, so that system preconditions it, and no larger matrix is formed.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import FixedPoint
from sqp_jax._core.problem import Point, Problem
from sqp_jax._interior.cones.product import Pairs
from sqp_jax._interior.conic.newton import Newton
from sqp_jax._interior.conic.programme import Iterate, Programme, Statement
from sqp_jax._interior.conic.scales import DataSizes, Sides, find_units
from sqp_jax._interior.conic.system import arranged, factorised
from sqp_jax._jax import trees
from sqp_jax._jax.functions import bounded_jit
from sqp_jax._linalg import rounding
from sqp_jax._linalg.dense import in_groups
from sqp_jax._linalg.krylov import Linear


@bounded_jit  # the fixed point and its preconditioner share one trace
def _in_units(statement: Statement, point: Point) -> tuple[Programme, Iterate, Array]:
    """The programme at the point, and units in which the point's lengths and forces are near 1."""
    u, z = statement.flattened(point)
    programme = arranged(statement.programme(u))
    units, work = find_units(programme)
    scaled = programme.scaled(units, work)
    at = trees.divide(Iterate(u, programme.offsets + programme.apply(u), z), units)
    spans = jax.tree.map(jnp.maximum, Sides.of(scaled, at), DataSizes.of(scaled).small)
    units = trees.multiply(units, spans.of_unknowns(programme))
    return programme, units, work * spans.length * spans.force


def fixed_point(statement: Statement, point: Point) -> FixedPoint:
    _, units, work = _in_units(*jax.lax.stop_gradient((statement, point)))
    (u, z), given = statement.flattened(point), statement.constraints()
    v = (given.offsets + given.apply(u)) / units.gaps - z / units.duals

    def advance(problem: Problem, both: Array) -> tuple[Array, Point]:
        moved, (u, v) = statement._with(problem=problem), jnp.split(both, [len(units.unknowns)])
        programme = moved.constraints()
        gaps = programme.cones.projected(v)
        at = trees.multiply(Iterate(u, gaps, gaps - v), units)
        x = at.unknowns[: programme.n]
        field, violation = programme.through(x, moved.force(x)).residuals(at)
        errors = jnp.concatenate([field * (units.unknowns / work), -violation / units.gaps])
        return both - errors, moved.restored(at)

    return jnp.concatenate([u / units.unknowns, v]), advance


def preconditioner(statement: Statement, point: Point, like: Array) -> Linear:
    statement, point, like = jax.lax.stop_gradient((statement, point, like))
    programme, units, work = _in_units(statement, point)
    programme, count = programme.scaled(units, work), len(units.unknowns)
    cones, one = programme.cones, jnp.ones_like(work)
    # This product balances the distance from the limit against the rounding in the system.
    pair = cones.pair(*cones.split(like[count:], float(jnp.finfo(like.dtype).eps) ** 0.5))

    def factorise(programme: Programme, pair: Pairs, one: Array) -> Linear:
        sizes, damping = Sides(one, one), rounding.of_cancellation(one.dtype) * one
        return factorised(programme, pair, sizes, damping, statement.is_symmetric, one > 0)

    solve = in_groups(factorise, count, programme, pair, one)

    def inverse(errors: Array) -> Array:
        field, violation = jnp.split(errors, [count])
        newton = Newton.of(programme, pair, -field, violation)
        guess = newton.first_guess(one, trees.zeros_like(pair.duals))
        change = trees.add_scaled(guess, 1, newton.following(solve(newton.error(guess, one))))
        return jnp.concatenate([change.unknowns, newton.gap_rows(change, one) - change.dual_rows])

    return inverse
