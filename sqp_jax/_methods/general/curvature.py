"""A diagonal estimate of how fast each block's operator changes, from finite differences."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.control import repeat
from sqp_jax._base.patterns import pattern
from sqp_jax._base.trees import largest, norm, normalised, positive_or
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Block

_PROBES = 8
_POWER_STEPS = 5
_FALL = 1e-2  # where an operator is nearly flat, probes lengthen by at most sqrt(1 / this) a round


def estimate_curvature(
    block: Block, x: Array, guess: Array, rest: Array, rounds: Array | int
) -> Array:
    """A diagonal C with |C^-1/2 J C^-1/2| near 1, for the operator's Jacobian J at `x`.

    The operator is called only inside its set, and need not be differentiable. C is 0 where it is
    constant. Each round refines the positive `guess` by one pass of symmetric equilibration.
    `rest` is the rest of the metric, far below which curvature does not matter.
    """
    if isinstance(block.operator, Zero):
        return jnp.zeros_like(x)
    force, separable = block.operator(x), block.domain._separable
    rounds = rounds if separable else 0
    signs = jnp.array([1, -1], x.dtype)

    def respond(direction: Array, metric: Array) -> tuple[Array, Array]:
        """A short step along `direction`, in the metric's units, and the operator's change."""
        unit = jax.lax.rsqrt(metric)
        size = positive_or(
            largest((x / unit, force * jax.lax.rsqrt(jnp.maximum(metric, guess)))), 1
        )
        step = jnp.finfo(x.dtype).eps ** (1 / 3) * size * unit * normalised(direction)

        def visit(sign: Array) -> tuple[Array, Array]:
            end = block.domain.project(x + sign * step)
            value = block.operator(end)
            return end, jnp.where(jnp.isfinite(value), value, force)

        ends, values = jax.lax.map(visit, signs)
        return jnp.maximum(jnp.abs(ends[0] - ends[1]), jnp.abs(step)), values[0] - values[1]

    def row_norms(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            step, change = respond(pattern(x.shape, x.dtype, k), carry[1])
            return sums[0] + step**2, sums[1] + change**2

        steps, changes = repeat(_PROBES, add, (jnp.zeros_like(x), jnp.zeros_like(x)))
        profile = positive_or(jnp.sqrt(changes) / jnp.sqrt(steps), 0)
        lowest = _FALL * jnp.maximum(carry[1], rest)
        return profile, jnp.where(profile > 0, jnp.maximum(profile, lowest), guess)

    profile, metric = repeat(rounds, row_norms, (guess, guess))

    def amplify(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, change = respond(carry[0], metric)
        image = change * jax.lax.rsqrt(metric)
        return image, jnp.maximum(
            carry[1], positive_or(norm(image) / norm(step * jnp.sqrt(metric)), 0)
        )

    first = (pattern(x.shape, x.dtype, _PROBES), jnp.zeros((), x.dtype))
    _, gain = repeat(_POWER_STEPS, amplify, first)
    result: Array = profile * (jnp.maximum(gain, 1) if separable else gain)
    return result
