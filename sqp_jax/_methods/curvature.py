"""A diagonal estimate of how fast each block's operator changes, from finite differences."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import largest, norm, positive_or
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Block

_PROBES = 8
_POWER_STEPS = 5


def estimate_curvature(block: Block, x: Array, guess: Array, rounds: Array | int) -> Array:
    """A diagonal C with |C^-1/2 J C^-1/2| near 1, for the operator's Jacobian J at `x`.

    The operator is called only inside its set, and need not be differentiable. C is 0 where it is
    constant. Each round refines the positive `guess` by one pass of symmetric equilibration.
    """
    if isinstance(block.operator, Zero):
        return jnp.zeros_like(x)
    force = block.operator(x)

    def respond(direction: Array, metric: Array) -> tuple[Array, Array]:
        """A short step along `direction`, in the metric's units, and the operator's change."""
        unit = jax.lax.rsqrt(metric)
        size = positive_or(largest((x / unit, force * unit)), 1)
        step = jnp.finfo(x.dtype).eps ** (1 / 3) * size * unit * direction
        ends = jax.lax.map(lambda sign: block.domain.project(x + sign * step), jnp.array([1, -1], x.dtype))
        values = jax.lax.map(block.operator, ends)
        change = jnp.where(jnp.isfinite(values), values, force)
        return jnp.maximum(jnp.abs(ends[0] - ends[1]), jnp.abs(step)), change[0] - change[1]

    def probe(k: Array | int) -> Array:
        noise = jax.random.uniform(jax.random.key(k), x.shape, x.dtype, -0.5, 0.5)
        return noise + jnp.where(noise < 0, -0.5, 0.5).astype(x.dtype)

    def row_norms(_: Array, profile: Array) -> Array:
        metric = positive_or(profile, guess)

        def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            step, change = respond(probe(k), metric)
            return jnp.hypot(sums[0], step), jnp.hypot(sums[1], change)

        steps, changes = jax.lax.fori_loop(0, _PROBES, add, (jnp.zeros_like(x), jnp.zeros_like(x)))
        return positive_or(changes / steps, 0)

    profile = jax.lax.fori_loop(0, rounds, row_norms, guess) if block.domain._separable else guess
    metric = positive_or(profile, guess)

    def amplify(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        direction, gain = carry
        step, change = respond(direction / positive_or(largest(direction), 1), metric)
        image = change * jax.lax.rsqrt(metric)
        return image, jnp.maximum(gain, positive_or(norm(image) / norm(step * jnp.sqrt(metric)), 0))

    _, gain = jax.lax.fori_loop(0, _POWER_STEPS, amplify, (probe(_PROBES), jnp.zeros((), x.dtype)))
    result: Array = profile * (jnp.maximum(gain, 1) if block.domain._separable else gain)
    return result
