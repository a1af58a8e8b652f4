"""Newton steps, taken until the answer is worth judging."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import when, while_loop
from sqp_jax._base.trees import Node, largest, select
from sqp_jax._methods.newton.direction import Linearisation, find_direction
from sqp_jax._methods.newton.flat import Flat
from sqp_jax._methods.newton.interior import Iterate, Scales
from sqp_jax._methods.newton.search import Model, is_refuted, trusted_length
from sqp_jax._methods.stopping.sizes import Floors

# A step goes this share of the way to the nearest bound, and more as the error falls.
_TO_BOUNDARY, _NEAREST_BOUNDARY = 0.995, 0.99999
# A step is futile if it fails. So is one that is shorter than this, or has no pair left to improve,
# unless it moves the point by the second share of its scale, as it may along a ray.
_SHORTEST_STEP, _USEFUL_MOVE = 1e-3, 0.1
_DAMPING_GROWTH = 1e2  # the proximal term grows so much after a factorisation that fails
# Judging costs half a step. It begins when the error seems within `tol`, or after so many steps. It
# also begins after a short or a huge step, as on a problem that has no solution.
_LONGEST_WAIT, _SUSPICIOUS_SIZE = 15, 1e4


class Progress(Node):
    """What changes with each step."""

    z: Iterate
    scales: Scales
    # The last direction of the values and of the multiplier.
    drift: tuple[Array, Array]
    # None for a QP, whose Jacobian is given.
    model: Model | None
    damping: Array
    # An estimate of the backward error that the answer would have.
    error: Array
    # The steps so far, and how many of the latest in a row were futile.
    steps: Array
    futile: Array
    # Whether each step is now to be judged, and whether any has been huge.
    due: Array
    ran_off: Array

    @classmethod
    def at(cls, z: Iterate, model: Model | None) -> Self:
        count, ones = jnp.zeros((), jnp.int32), jnp.ones_like(z.values)
        drift, one = trees.zeros_like((z.values, z.multiplier)), jnp.ones((), ones.dtype)
        return cls(
            z, Scales(ones, ones), drift, model, one, one, count, count, count > 0, count > 0
        )


def take_steps(
    flat: Flat, first: Progress, weights: Array, floors: Floors, tol: Array, most: Array
) -> Progress:
    """At most `most` steps, and only one if judging is due already."""
    fixed_terms = flat.terms(flat.hessian) if first.model is None else None

    def is_wanted(now: Progress) -> Array:
        return (now.steps - first.steps < most) & (~now.due | (now.steps == first.steps))

    def advance(now: Progress) -> Progress:
        return _step(flat, now, fixed_terms, weights, floors, tol, is_wanted(now))

    return while_loop(is_wanted, advance, first)


def _step(
    flat: Flat,
    now: Progress,
    terms: Array | None,
    weights: Array,
    floors: Floors,
    tol: Array,
    running: Array,
) -> Progress:
    z, n, model = now.z, flat.n, now.model
    x = z.values[:n]
    force = flat.operator(x)
    if model is None:
        J = flat.hessian
    else:
        J = when(running & ~model.foretold(force), lambda _: flat.jacobian(x), model.jacobian)
    terms = flat.terms(J) if terms is None else terms
    scales = Scales.at(z.values, z.multiplier, terms, force, flat.rhs, floors)
    field, violation = force - z.multiplier @ flat.matrix, flat.matrix @ x - z.values[n:] - flat.rhs
    at = Linearisation(z, J, field, violation, scales)
    direction, unfinished = find_direction(flat, at, weights, floors.accounted, now.damping)

    share = jnp.clip(1 - now.error, _TO_BOUNDARY, _NEAREST_BOUNDARY)
    length = jnp.minimum(share * z.longest_step(direction), 1)
    moves = jnp.concatenate([direction.values[:n], direction.multiplier])
    stride = largest(moves / jnp.concatenate([scales.lengths[:n], scales.forces[n:]]))
    sound = jnp.isfinite(stride) & (length > 0)
    if model is not None:
        dx, here = direction.values[:n], Model.at(J, force, scales.forces[:n])
        sound &= ~is_refuted(J, dx)
        length = trusted_length(flat, here, x, dx, length, now.error, running & sound)
        model = here.after(jnp.where(sound, length * dx, 0))

    # A step of length t cuts the residuals of the linear equations by the share t. A row's residual
    # is harmless while it is small beside the room that the row has left.
    room = jnp.minimum(z.values - flat.lower, flat.upper - z.values)
    residuals = (1 - length) * jnp.concatenate([field - jnp.subtract(*z.duals[:, :n]), violation])
    residuals /= jnp.concatenate([scales.forces[:n], (scales.lengths + room)[n:]])
    z, drift = select(
        sound,
        (z.moved(flat, length, direction), (direction.values, direction.multiplier)),
        (z, now.drift),
    )
    error = largest(jnp.maximum(jnp.maximum(*jnp.minimum(*scales.relative(z))), jnp.abs(residuals)))
    finished = ~unfinished & (error < tol)
    futile = ~sound | (((length < _SHORTEST_STEP) | finished) & (length * stride < _USEFUL_MOVE))
    huge = (stride > _SUSPICIOUS_SIZE) & (now.steps > 1)
    suspicious = finished | huge | futile
    nearly = error <= tol
    return Progress(
        z=z,
        scales=select(sound, scales, now.scales),
        drift=drift,
        model=model,
        damping=jnp.where(sound, now.damping, _DAMPING_GROWTH * now.damping),
        error=error,
        steps=now.steps + 1,
        futile=jnp.where(futile, now.futile + 1, 0),
        ran_off=now.ran_off | huge,
        due=now.due | nearly | suspicious | (now.steps + 1 >= _LONGEST_WAIT),
    )
