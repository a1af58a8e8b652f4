"""The exponential cone, with the scaling and the corrector of Dahl and Andersen (2022).

It is not symmetric, so it has no product of its own. Its central path is where the dual is a
multiple of minus the gradient of the *barrier* at the gap (x, y, z):

    -log(room) - log(y) - log(z),    where room = y log(z / y) - x.

So a "product" here is the dual that it stands for, and the "unit" is minus that gradient.

Near a solution the barrier's Hessian is nearly singular. So all is computed in *local* coordinates,
in which that Hessian is the identity, and the gap is (sqrt(3), 0, 0). They are a rotation of the
*relative* changes: those of the room, to first order, of y, and of z.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.sets.base import ConvexSet
from sqp_jax._core.sets.exponential import ExponentialCone
from sqp_jax._interior.cones.base import ConeStack, Pair, broadcastable
from sqp_jax._jax.control import repeat
from sqp_jax._jax.trees import static

# The point that is minus the barrier's gradient there. It is inside both the cone and its dual.
_CENTRE = np.array([-0.827838399065679, 0.805102001584795, 1.290927709856958])
# Newton's method finds the gap that belongs to a dual, to every digit, in this many steps.
_NEWTON_STEPS = 5
# Within this squared distance of the central path, the difference from it is mostly rounding.
_CENTRAL = 1e-4
# Bisection finds the longest step to about three digits, which is enough to go 99% of the way.
_BISECTIONS = 14


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(broadcastable(matrices, vectors[..., None]) * vectors[..., None, :], -1)


def _composed(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, :, None] * right[:, None], 2)


def _matrices(*rows: tuple[Array, ...]) -> Array:
    return jnp.stack([jnp.stack(row, -1) for row in rows], -2)


def _dual_room(duals: Array) -> Array:
    """A number that is positive just if the point is inside the dual cone."""
    u, v, w = duals.T
    return jnp.where((u < 0) & (w > 0), 1 - v / u + jnp.log(-w / u), -1)


def _central_gap(duals: Array) -> Array:
    """The gap at which minus the barrier's gradient is `duals`."""
    (u, _, w), room = duals.T, _dual_room(duals)
    # t = -1 / (u y) solves t + log(1 + t) = room. From below, Newton's steps never overshoot.
    t = repeat(
        _NEWTON_STEPS, lambda _, t: t + (room - t - jnp.log1p(t)) * (1 + t) / (2 + t), room / 2
    )
    y, z = -1 / (u * t), (1 + 1 / t) / w
    return jnp.stack([y * jnp.log(z / y) + 1 / u, y, z], -1)


class ExponentialPair(Pair):
    # The map of a change in the gap to the frame. `scaling` maps local coordinates there.
    frame: Array
    scaling: Array
    unscaling: Array
    # The map from local coordinates to relative changes, and y over the room.
    relative: Array
    steepness: Array
    # The dual, in the user's frame.
    plain_duals: Array

    def framed(self, change: Array) -> Array:
        return _times(self.frame, change)

    def unframed(self, change: Array) -> Array:
        return _times(self.frame.mT, change)

    def unit(self, usual: Array) -> Array:
        return 3**0.5 * self.unscaling[:, 0]

    def product(self, left: Array, right: Array) -> Array:
        """Minus half of the barrier's third derivative, along the two changes."""

        def cubic(local: Array) -> Array:
            room, y, z = _times(self.relative, local).T
            bend = self.steepness * (z - y) ** 2 * (3 * room + y + 2 * z) / 6
            return jnp.sum((room**3 + y**3 + z**3) / 3 + bend)

        gaps, duals = _times(self.unscaling, left), _times(self.scaling.mT, right)
        return _times(self.unscaling.mT, jax.jvp(jax.grad(cubic), (gaps,), (duals,))[1] / 2)

    def dual_for(self, products: Array) -> Array:
        return products

    def longest_step(self, gaps: Array, duals: Array) -> Array:
        changes, duals = _times(self.relative, _times(self.unscaling, gaps)), self.unframed(duals)

        def halve(k: Array, share: Array) -> Array:
            """The step is share / (1 - share), so that no bound on it is needed."""
            trial = share + 0.5 ** (k + 1).astype(share.dtype)
            length = trial / (1 - trial)
            room, y, z = length * changes.T
            room += self.steepness * ((1 + y) * jnp.log1p((z - y) / (1 + y)) - (z - y))
            is_inside = (y > -1) & (z > -1) & (room > -1)
            is_inside &= _dual_room(self.plain_duals + length * duals) > 0
            return jnp.where(jnp.all(is_inside), trial, share)

        share = repeat(_BISECTIONS, halve, jnp.zeros((), gaps.dtype))
        return share / (1 - share)

    def hessian(self, rows: Array, columns: Array) -> Array:
        left, right = (self.frame.mT.reshape(-1, 3)[places] for places in (rows, columns))
        found = jnp.sum(left[:, None] * right[None], -1)
        return jnp.where((rows // 3)[:, None] == (columns // 3)[None], found, 0)


class Exponential(ConeStack):
    size: int = static(default=3)

    @property
    def domain(self) -> ConvexSet:
        return ExponentialCone()

    def unit(self) -> np.ndarray:
        return _CENTRE

    def diagonals(self) -> np.ndarray:
        # No entry bounds another: z may be any number of decades above x and y, or below them.
        return np.stack([np.arange(3)] * 2)

    def ties(self) -> np.ndarray:
        return np.ones((2, 3), int)

    def split(self, point: Array, product: float) -> tuple[Array, Array]:
        gaps = self.domain.project(point)
        duals, centre = gaps - point, _CENTRE.astype(point.dtype)[None]
        if product == 0:
            return gaps, duals
        # Each moves inside by the product over the other's size, which is nearly central.
        sizes = (jnp.sum(centre * v, -1, keepdims=True) + product**0.5 for v in (duals, gaps))
        return gaps + product / next(sizes) * centre, duals + product / next(sizes) * centre

    def pair(self, gaps: Array, duals: Array) -> Pair:
        x, y, z = gaps.T
        level, zero, one = jnp.log(z / y), jnp.zeros_like(x), jnp.ones_like(x)
        room = y * level - x
        # The maps from a change in the gap to the relative changes, and back.
        slopes = -1 / room, (level - 1) / room, y / z / room
        to_relative = _matrices(slopes, (zero, 1 / y, zero), (zero, zero, 1 / z))
        from_relative = _matrices((-room, (level - 1) * y, y), (zero, y, zero), (zero, zero, z))
        # The maps from those to the local coordinates, and back.
        a, b, k = one / 3**0.5, one / 6**0.5, jnp.sqrt(0.5 + y / jnp.where(room > 0, room, jnp.nan))
        to_local = _matrices((a, a, a), (2 * b, -b, -b), (zero, k, -k))
        relative = _matrices((a, 2 * b, zero), (a, -b, 0.5 / k), (a, -b, -0.5 / k))

        local_duals = _times(relative.mT, _times(from_relative.mT, duals))
        central = _times(to_local, _times(to_relative, _central_gap(duals)))
        scaling = _scaling(local_duals, central)
        adjugate = jnp.cross(jnp.roll(scaling, -1, 1), jnp.roll(scaling, -2, 1)).mT
        unscaling = adjugate / jnp.sum(scaling[:, 0] * adjugate[:, :, 0], -1)[:, None, None]
        frame = _composed(_composed(scaling, to_local), to_relative)
        point = 3**0.5 * scaling[..., 0]
        return ExponentialPair(point, point, frame, scaling, unscaling, relative, y / room, duals)


def _scaling(duals: Array, central: Array) -> Array:
    """A matrix S for which S'S takes the gap to the dual, and `central` to the unit.

    All are in local coordinates. Across those two directions, S'S is the mean product.
    """
    mean, zero = duals[:, 0] / 3**0.5, jnp.zeros_like(duals[:, 0])
    # How far the dual is from the central path, and how far the gap is.
    (p, q), (r, s) = duals[:, 1:].T / mean[None], -mean[None] * central[:, 1:].T
    is_apart = p * r + q * s > _CENTRAL
    p, q, r, s = (jnp.where(is_apart, v, w) for v, w in ((p, 1), (q, 0), (r, 1), (s, 0)))
    distance, length = jnp.sqrt(p * r + q * s), jnp.hypot(r, s)
    first = tuple(duals.T / (3**0.5 * mean[None]))
    rows = first, (zero, p / distance, q / distance), (zero, -s / length, r / length)
    return jnp.sqrt(mean)[:, None, None] * _matrices(*rows)
