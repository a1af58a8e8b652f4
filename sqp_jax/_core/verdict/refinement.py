"""Makes a nearly exact certificate exact to rounding, on a problem whose sets are boxes.

A method's drift is a proof only in the limit, and rounding in its huge iterates may keep it from
getting there. But a rough drift shows which of the proof's entries and equations should be 0: they
are about as small as its error. So those entries are set to 0, and the rest is projected on the
null space of those equations. The result must still pass its test.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sqp_jax._core.problem import Arrays, Problem
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax import trees
from sqp_jax._jax.trees import largest, positive_or
from sqp_jax._linalg.krylov import conjugate_gradients

T = TypeVar("T")

# The most steps of conjugate gradients, which cost as much as a few checks of the first-order form.
_MAX_STEPS = 100


def refined_multiplier(problem: Problem, units: Units, y: Array, error: Array) -> Array:
    """A proof of infeasibility, from one whose largest entry is 1 in `units`."""

    def pressure(v: Array) -> Arrays:
        return trees.multiply(problem.adjoint(v / units.rows), units.lengths)

    tight = jax.tree.map(lambda p: jnp.abs(p) < jnp.sqrt(error), pressure(y * units.rows))

    def normal(v: Array) -> Array:
        leak = jax.tree.map(lambda t, p: jnp.where(t, p, 0), tight, pressure(v))
        return problem._couple(trees.multiply(leak, units.lengths)) / units.rows

    return _in_null_space(normal, y * units.rows, error) / units.rows


def refined_ray(problem: Problem, units: Units, ray: Arrays, error: Array) -> Arrays:
    """A direction of unbounded descent, from one whose largest entry is 1 in `units`."""
    stiffest = positive_or(largest(trees.multiply(units.slopes, units.lengths)), 1)
    # The operator's change is taken over so long a step that its constant is lost in rounding.
    far = jnp.finfo(problem._dtype).eps ** -2

    def normal(v: Arrays) -> Arrays:
        d = trees.multiply(v, units.lengths)
        by_rows = problem.adjoint(problem._couple(d) / units.rows / units.rows)
        size = positive_or(largest(v), 1)
        by_slopes = tuple(
            block.operator(far / size * part) * (size / far / stiffest)
            if block._is_affine(part.dtype)
            else jnp.zeros_like(part)
            for block, part in zip(problem.blocks, d, strict=True)
        )
        return trees.multiply(trees.add_scaled(by_rows, 1, by_slopes), units.lengths)

    found = _in_null_space(normal, trees.divide(ray, units.lengths), error)
    return trees.multiply(found, units.lengths)


def _in_null_space(normal: Callable[[T], T], candidate: T, error: Array) -> T:
    """Drop the entries that are nearer to `error` than to 1, and project the rest.

    `normal` is a semidefinite map. An `error` of 0 asks for no work.
    """
    v, unravel = ravel_pytree(candidate)
    kept = jnp.abs(v) >= jnp.sqrt(error)

    def restricted(v: Array) -> Array:
        return jnp.where(kept, ravel_pytree(normal(unravel(v)))[0], 0)

    v = jnp.where(kept, v, 0)
    residual = restricted(v)
    goal = jnp.finfo(v.dtype).eps / trees.norm(residual)
    steps = jnp.where(error > 0, _MAX_STEPS, 0)
    result: T = unravel(v - conjugate_gradients(restricted, residual, lambda r: r, goal, steps).x)
    return result
