"""The interior-point iterate, its natural scales, and the answer that is read from it."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Point
from sqp_jax._core.verdict.sizes import Floors
from sqp_jax._core.verdict.units import Units
from sqp_jax._interior.cones.orthant import OrthantPair
from sqp_jax._interior.flat import Flat
from sqp_jax._jax import trees
from sqp_jax._jax.control import while_loop
from sqp_jax._jax.trees import Node, positive_or


class Iterate(Node):
    """An interior point, or a direction in which one moves."""

    # x and then s, and the multiplier of the rows.
    values: Array
    multiplier: Array
    # For the lower and then the upper bound of each value: the distance to it, and its multiplier.
    # Where there is no bound, they are 1 and 0.
    gaps: Array
    duals: Array

    @property
    def pair(self) -> OrthantPair:
        return OrthantPair(self.gaps, self.duals)

    def moved(self, flat: Flat, length: Array, direction: Self) -> Self:
        """The point after a step.

        Near a bound the gap has more correct digits than the value, so the value is computed from
        it.
        """
        z = trees.add_scaled(self, length, direction)
        low, high = jnp.where(flat.bounded, z.gaps, jnp.inf)
        near = jnp.minimum(low, high) <= 2 * jnp.abs(z.values)
        below, above, width = near & (low <= high), near & (low > high), flat.upper - flat.lower
        values = jnp.where(below, flat.lower + low, jnp.where(above, flat.upper - high, z.values))
        gaps = jnp.stack([
            jnp.where(below, low, jnp.where(above, width - high, values - flat.lower)),
            jnp.where(above, high, jnp.where(below, width - low, flat.upper - values)),
        ])  # fmt: skip
        return z._with(values=values, gaps=positive_or(gaps, z.gaps))


class Scales(Node):
    """For each entry of x and s: its natural size, and that of its entry of f - A' multiplier."""

    lengths: Array
    forces: Array

    @classmethod
    def at(
        cls,
        values: Array,
        multiplier: Array,
        terms: Array,
        force: Array,
        rhs: Array,
        floors: Floors,
    ) -> Self:
        """The scales at a point. `terms` is |J| stacked on |A|."""
        n = terms.shape[1]
        x = jnp.maximum(jnp.abs(values[:n]), floors.lengths[0])
        multiplier = jnp.maximum(jnp.abs(multiplier), floors.prices)
        own = jnp.abs(force) + multiplier @ terms[n:], jnp.abs(values[n:] + rhs)
        sizes = positive_or(terms @ x + jnp.concatenate(own), 1)
        # An unknown's natural size is the change in it that alters some equation by that equation's
        # size.
        lengths = positive_or(1 / ((1 / sizes) @ terms), x)
        prices = positive_or(1 / (terms[n:] @ (1 / sizes[:n])), multiplier)
        return cls(jnp.concatenate([lengths, sizes[n:]]), jnp.concatenate([sizes[:n], prices]))

    def relative(self, z: Iterate) -> tuple[Array, Array]:
        """The gaps and the duals, each over its scale."""
        return z.gaps * (1 / self.lengths)[None], z.duals * (1 / self.forces)[None]


def on_bounds(flat: Flat, z: Iterate, scales: Scales) -> Point:
    """The answer for an iterate: for each bound, the smaller of its gap and its dual becomes 0."""
    n, fixed, (gaps, duals) = flat.n, flat.lower == flat.upper, scales.relative(z)
    low, high = flat.bounded & (gaps <= jnp.maximum(duals, 0))
    low &= ~high | (duals[0] >= duals[1])
    values = jnp.where(low, flat.lower, jnp.where(high, flat.upper, z.values))
    x = flat.in_sets(jnp.clip(values, flat.lower, flat.upper)[:n])
    pressed = fixed[n:] | jnp.where(z.multiplier > 0, low[n:], (high & ~low)[n:])
    slack = jnp.where(pressed, values[n:], flat.matrix @ x - flat.rhs)
    slack = jnp.clip(slack, flat.lower[n:], flat.upper[n:])
    return Point((x, slack), jnp.where(pressed, z.multiplier, 0))


# The first interior point: well inside the bounds, at the scale of the data.
#
# Newton's steps do not depend on units, so only the start needs to know them. Parts of a problem
# that share no equation may have quite different units, and each gets a scale of its own.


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
