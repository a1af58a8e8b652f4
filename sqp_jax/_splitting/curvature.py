"""An estimate of each operator's *curvature*: a diagonal bound on how fast it changes.

It takes the place of a Lipschitz constant, and comes from finite differences.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Block, Problem
from sqp_jax._core.scaling import Scaling
from sqp_jax._core.sets.base import tied_mean
from sqp_jax._jax.control import repeat
from sqp_jax._jax.trees import largest, norm, normalised, positive_or, ratio
from sqp_jax._linalg.krylov import power_method, pseudorandom
from sqp_jax._splitting.iterations import Metric

# The passes of equilibration at the start, from a bare guess. Each later restart adds one more.
FIRST_ROUNDS = 5
# The curvature C in the metric is this many times the estimate. Criterion (2.2) would fail with no
# margin, as the estimate is from below.
_MARGIN = 1.25
# Where the operator is constant, C is divided by this at each restart. The steps then lengthen, or
# a distant bound would never be reached.
_FLAT_FALL = 4
# The random directions that estimate the norm of each row of the Jacobian. Eight give it to about a
# quarter.
_PROBES = 8
# The steps of the power method that then correct the scale of the whole diagonal.
_POWER_STEPS = 5
# In one pass, the metric keeps at least this share of its value. Where an operator is nearly flat,
# the next probe would otherwise be long enough to say nothing about the present point.
_FALL = 1e-2


def estimate_curvature(
    block: Block, x: Array, guess: Array, rest: Array, rounds: Array | int
) -> Array:
    """A diagonal C with |C^-1/2 J C^-1/2| near 1, for the operator's Jacobian J at `x`.

    The operator is called only inside its set, and need not be differentiable. C is 0 where the
    operator is constant. Each of the `rounds` refines the positive `guess` by one pass of symmetric
    equilibration. `rest` is the rest of the metric: curvature far below that does not matter.
    """
    if isinstance(block.operator, Operator) and (slope := block.operator.slope) is not None:
        return jnp.asarray(slope, x.dtype)
    force, separable = block.operator(x), block.domain._separable
    # If the set is a product, each of its parts has a curvature of its own.
    has_parts = separable or block.domain._tied_axes(x.ndim) < x.ndim
    # An affine operator may be called outside its set, which saves an expensive projection.
    project = block.domain.project if separable or not block._is_affine(x.dtype) else jnp.asarray
    guess = jnp.broadcast_to(guess, x.shape)
    signs = jnp.array([1, -1], x.dtype)

    def respond(direction: Array, metric: Array) -> tuple[Array, Array]:
        """Take a short step along `direction`, and return its size and the operator's change."""
        unit = jax.lax.rsqrt(metric)
        size = positive_or(
            largest((x / unit, force * jax.lax.rsqrt(jnp.maximum(metric, guess)))), 1
        )
        step = jnp.finfo(x.dtype).eps ** (1 / 3) * size * unit * normalised(direction)

        def visit(sign: Array) -> tuple[Array, Array]:
            end = project(x + sign * step)
            value = block.operator(end)
            return end, jnp.where(jnp.isfinite(value), value, force)

        ends, values = jax.lax.map(visit, signs)
        return jnp.maximum(jnp.abs(ends[0] - ends[1]), jnp.abs(step)), values[0] - values[1]

    def row_norms(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            step, change = respond(pseudorandom(x.shape, x.dtype, k), carry[1])
            return sums[0] + step**2, sums[1] + change**2

        steps, changes = repeat(_PROBES, add, (jnp.zeros_like(x), jnp.zeros_like(x)))
        steps, changes = (tied_mean(block.domain, sums) for sums in (steps, changes))
        profile = positive_or(jnp.sqrt(changes) / jnp.sqrt(steps), 0)
        lowest = _FALL * jnp.maximum(carry[1], rest)
        return profile, jnp.where(profile > 0, jnp.maximum(profile, lowest), guess)

    profile, metric = repeat(rounds, row_norms, (guess, guess)) if has_parts else (guess, guess)

    def scaled_jacobian(direction: Array) -> Array:
        step, change = respond(direction, metric)
        return ratio(change * jax.lax.rsqrt(metric), norm(step * jnp.sqrt(metric)))

    gain = power_method(scaled_jacobian, pseudorandom(x.shape, x.dtype, _PROBES), _POWER_STEPS)
    result: Array = profile * (jnp.maximum(gain, 1) if has_parts else gain)
    return result


def fit_metric(
    main: Problem, scaling: Scaling, beta: Array, x: Arrays, old: Arrays, rounds: Array | int
) -> Metric:
    """The metric for the penalty `beta`, with the curvature estimated afresh at `x`.

    `old` is the previous curvature, which serves as the first guess.
    """
    couplings, curvatures = [], []
    for i, block in enumerate(main.blocks):
        neutral = beta / scaling.columns[i] ** 2
        coupling = scaling.coupled[i] * neutral
        guess = positive_or(jnp.maximum(old[i], coupling), neutral)
        found = estimate_curvature(block, x[i], guess, coupling, rounds)
        least = jnp.finfo(neutral.dtype).eps * neutral
        alone = jnp.where(old[i] > 0, jnp.maximum(old[i] / _FLAT_FALL, least), neutral)
        flat = jnp.where(coupling > 0, jnp.minimum(old[i] / _FLAT_FALL, neutral), alone)
        couplings.append(block.domain._metric(coupling))
        curvatures.append(block.domain._metric(jnp.where(found > 0, _MARGIN * found, flat)))
    return Metric.of(tuple(couplings), tuple(curvatures), beta * scaling.rows**2)
