"""Interior-point steps, taken until the answer is worth testing."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.verdict.sizes import Floors
from sqp_jax._interior.direction import Linearisation, find_direction
from sqp_jax._interior.flat import Flat
from sqp_jax._interior.iterate import Iterate, Scales
from sqp_jax._interior.line_search import Model, is_refuted, trusted_length
from sqp_jax._jax import trees
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.trees import Node, largest, select

# A step goes the first share of the way to the nearest bound. As the error falls, that share rises
# to the second, which saves a tenth of the steps.
_TO_BOUNDARY, _NEAREST_BOUNDARY = 0.995, 0.99999
# A step is *futile* if it fails, is shorter than the first number, or has no complementarity left
# to improve. But it is not futile if it moves the point by the second share of its scale. Steps
# along an unbounded ray do that, and must go on until the ray can be certified.
_SHORTEST_STEP, _USEFUL_MOVE = 1e-3, 0.1
# The proximal term grows by this factor after a factorisation fails. Otherwise a P that is slightly
# indefinite by rounding would fail in the same way at every step.
_DAMPING_GROWTH = 1e2
# The stopping test costs half a step. So it begins only when the error seems to be within `tol`, or
# after this many steps. It also begins after a futile step, or a move of the second number times
# the point's scale, which suggest that there is no solution.
LONGEST_WAIT, _SUSPICIOUS_SIZE = 15, 1e4


class Progress(Node):
    """The part of a run's state that changes with each step."""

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
    # Whether each step is now tested, and whether any step has been huge.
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
    """Take at most `most` steps, and stop as soon as a test is due."""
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
        J = when(running & ~model.predicts(force), lambda _: flat.jacobian(x), model.jacobian)
    terms = flat.terms(J) if terms is None else terms
    scales = Scales.at(z.values, z.multiplier, terms, force, flat.rhs, floors)
    field, violation = force - z.multiplier @ flat.matrix, flat.matrix @ x - z.values[n:] - flat.rhs
    at = Linearisation(z, J, field, violation, scales)
    direction, unfinished = find_direction(flat, at, weights, floors.accounted, now.damping)

    share = jnp.clip(1 - now.error, _TO_BOUNDARY, _NEAREST_BOUNDARY)
    length = jnp.minimum(share * z.pair.longest_step(direction.gaps, direction.duals), 1)
    moves = jnp.concatenate([direction.values[:n], direction.multiplier])
    move_length = largest(moves / jnp.concatenate([scales.lengths[:n], scales.forces[n:]]))
    is_usable = jnp.isfinite(move_length) & (length > 0)
    if model is not None:
        dx, here = direction.values[:n], Model.at(J, force, scales.forces[:n])
        is_usable &= ~is_refuted(J, dx)
        length = trusted_length(flat.in_box, here, x, dx, length, now.error, running & is_usable)
        model = here.after(jnp.where(is_usable, length * dx, 0))

    # A step of length t removes the share t of the linear equations' residuals. A row's residual
    # does no harm while it is small beside that row's distance from its limits.
    room = jnp.minimum(z.values - flat.lower, flat.upper - z.values)
    residuals = (1 - length) * jnp.concatenate([field - jnp.subtract(*z.duals[:, :n]), violation])
    residuals /= jnp.concatenate([scales.forces[:n], (scales.lengths + room)[n:]])
    z, drift = select(
        is_usable,
        (z.moved(flat, length, direction), (direction.values, direction.multiplier)),
        (z, now.drift),
    )
    error = largest(jnp.maximum(jnp.maximum(*jnp.minimum(*scales.relative(z))), jnp.abs(residuals)))
    finished = ~unfinished & (error < tol)
    futile = ~is_usable | (
        ((length < _SHORTEST_STEP) | finished) & (length * move_length < _USEFUL_MOVE)
    )
    huge = (move_length > _SUSPICIOUS_SIZE) & (now.steps > 1)
    suspicious = finished | huge | futile
    nearly = error <= tol
    return Progress(
        z=z,
        scales=select(is_usable, scales, now.scales),
        drift=drift,
        model=model,
        damping=jnp.where(is_usable, now.damping, _DAMPING_GROWTH * now.damping),
        error=error,
        steps=now.steps + 1,
        futile=jnp.where(futile, now.futile + 1, 0),
        ran_off=now.ran_off | huge,
        due=now.due | nearly | suspicious | (now.steps + 1 >= LONGEST_WAIT),
    )
