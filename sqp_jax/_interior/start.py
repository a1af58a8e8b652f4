"""The first interior point: well inside the bounds, at the scale of the data.

Newton's steps do not depend on units, so only the start needs to know them. Parts of a problem that
share no equation may have quite different units, and each gets a scale of its own.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.verdict.units import Units
from sqp_jax._interior.flat import Flat
from sqp_jax._interior.interior import Iterate
from sqp_jax._jax.control import while_loop
from sqp_jax._jax.trees import positive_or


def connected_parts(terms: Array) -> Array:
    """For each variable and then each row, the lowest index among all that it is linked to."""
    (count, n), links = terms.shape, terms > 0

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = carry[0]
        found = jnp.minimum(labels, jnp.min(jnp.where(links, labels[None, :n], count), axis=1))
        found = found.at[:n].min(jnp.min(jnp.where(links, found[:, None], count), axis=0))
        return found, jnp.any(found != labels) & jnp.any(found > 0)

    first = jnp.arange(count, dtype=jnp.int32), jnp.ones((), bool)
    return while_loop(lambda carry: carry[1], spread, first)[0]


def first_iterate(
    flat: Flat, x: Array, force: Array, terms: Array, parts: Array, units: Units, margin: Array
) -> tuple[Iterate, Array]:
    """An iterate near x, and the product of each of its gaps and duals.

    Both are `margin` times further from 0 than the data suggests.
    """
    n, d, scale = flat.n, units.lengths[0], jnp.concatenate(units.lengths)
    wanted = jnp.concatenate([x, flat.matrix @ x - flat.rhs])
    values = jnp.clip(wanted, flat.lower, flat.upper)

    # In the problem's units, each part's greatest slope, force and violation, and its typical gap.
    of_x = jnp.stack([d * (terms[:n] @ d), d * jnp.abs(force)], axis=1)
    sizes = jnp.pad(positive_or(of_x, 0), ((0, len(flat.rhs)), (0, 0)))
    sizes = jnp.column_stack([sizes, jnp.abs(wanted - values) / scale])
    slope, pull, violation = jax.ops.segment_max(sizes, parts, len(parts))[parts].T
    logs = jnp.log(jnp.stack([values - flat.lower, flat.upper - values], axis=1) / scale[:, None])
    logs = jnp.where(jnp.isfinite(logs)[..., None], jnp.stack([logs, jnp.ones_like(logs)], -1), 0)
    total, count = jax.ops.segment_sum(logs[:, 0] + logs[:, 1], parts, len(parts))[parts].T
    room = jnp.exp(total / count)

    # The operator would move x by pull / slope, unless the bounds stop it first.
    length = jnp.fmax(violation, jnp.fmin(positive_or(pull / slope, jnp.nan), room))
    length = margin * positive_or(length, 1)
    product = length * positive_or(jnp.maximum(margin * pull, slope * length), 1)
    inset = jnp.minimum(length * scale, (flat.upper - flat.lower) / 2)
    values = jnp.clip(values, flat.lower + inset, flat.upper - inset)
    gaps = jnp.maximum(jnp.stack([values - flat.lower, flat.upper - values]), inset[None])
    duals = jnp.where(flat.bounded, product[None] / gaps, 0)
    return Iterate(
        values, (duals[0] - duals[1])[n:], jnp.where(flat.bounded, gaps, 1), duals
    ), product
