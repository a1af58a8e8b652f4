"""The rule for ADMM's penalty, and the safeguard on its acceleration."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.reductions import Norm, at_once
from sqp_jax._jax.trees import Node, ratio, select
from sqp_jax._linalg.krylov import pseudorandom
from sqp_jax._matrices.admm.entries import Norms, Round
from sqp_jax._matrices.admm.problem import NearnessProblem

# The rule for the ADMM penalty beta, which is relative to a typical weight.
#
# At each review, beta moves towards the ratio of how far the multiplier and the point have moved.
# If the iterates drift, that ratio is proportional to beta itself, so it would run away without
# limits.

# The range of beta. The upper limit is in multiples of `unit`.
MIN_BETA, MAX_BETA = 0.03, 16.0
# beta also stays below this times sqrt(1 + |lambda| / |X|). Without that limit, some solves take
# twice the work.
_HIGH = 2.0
# Q counts as distant once |f(X)| is this many times |X|. The upper limits then grow with |f(X)|, or
# a solve can take ten times the work.
_FAR = 8
# The largest factor by which one review changes beta. The ratio is 0 or infinite if one side has
# not moved.
_LARGEST_CHANGE = 4
# beta is fixed from this round on, which the proof of convergence needs.
_LAST_ROUND = 1000
# Between two changes, beta waits for a fifth of the rounds so far. A change resets the safeguard,
# so changing it in every round can double the work of a long solve.
_REVIEW_SHARE = 5
# `generic_beta` applies for this many rounds. Bounds in general position are met by then, so a
# longer solve shows that its assumption was wrong.
_GENERIC_ROUNDS = 10
# Matrices are remembered by their products with this many vectors, to save memory. That gives a
# norm to about a quarter, even at rank 1.
_PROBES = 8


def unit(problem: NearnessProblem, point: Array, force: Array) -> Array:
    """The scale of beta's upper limits. It is 1 unless Q is distant.

    For a distant Q the objective is nearly linear, and beta must match its slope. The multiplier
    has that size too, but cannot be used here, since it also grows without bound if the constraints
    conflict. `point` and `force` are the norms of those names in `Norms`.
    """
    size = jnp.maximum(point, jnp.minimum(problem.least_scale, problem.extent))
    return jnp.clip(ratio(force, _FAR * size), 1, 1 / jnp.finfo(size.dtype).eps)


def _sketch(matrices: Array) -> Array:
    """The products with a few fixed vectors, which roughly preserve ratios of norms."""
    probes = pseudorandom((matrices.shape[-1], _PROBES), matrices.dtype)
    return jnp.tensordot(matrices, probes, axes=1, precision="highest")


class Penalty(Node):
    beta: Array
    # Sketches of the point in the cones, and of the multiplier, at the last review.
    snapshot: tuple[Array, Array]
    next_review: Array
    rounds: Array

    @classmethod
    def first(cls, beta: Array, like: Array) -> Self:
        count = jnp.zeros((), jnp.int32)
        blank = jnp.zeros((*like.shape[:-1], _PROBES), like.dtype)
        return cls(beta, (blank, blank), count, count)

    def reviewed(self, problem: NearnessProblem, found: Round, most: Array) -> Self:
        """The penalty after one more round. `most` is the safeguard's present limit on beta."""
        point, scaled = map(_sketch, found.cones.snapshot())
        multiplier, rounds = self.beta * scaled, self.rounds + 1
        moves = at_once(Norm(multiplier - self.snapshot[1]), Norm(point - self.snapshot[0]))
        spread = jnp.nan_to_num(moves[0] / moves[1])
        aim = jnp.sqrt(self.beta * spread)
        aim = jnp.clip(aim, self.beta / _LARGEST_CHANGE, _LARGEST_CHANGE * self.beta)
        scale = unit(problem, found.norms.point, found.norms.force)
        p = ratio(found.norms.multiplier, scale * found.norms.point)
        aim = jnp.clip(aim, MIN_BETA, scale * _HIGH * jnp.sqrt(1 + p))
        generic = found.cones.generic_beta(problem, found.box, aim)
        aim = jnp.minimum(jnp.where(rounds <= _GENERIC_ROUNDS, generic, aim), scale * most)
        due = (rounds >= self.next_review) & (rounds < _LAST_ROUND)
        return self._with(
            beta=jnp.where(due & (rounds > 1), aim, self.beta),
            snapshot=select(due, (point, multiplier), self.snapshot),
            next_review=jnp.where(due, rounds + 1 + rounds // _REVIEW_SHARE, self.next_review),
            rounds=rounds,
        )


# The safeguard that keeps the accelerated ADMM convergent.
#
# Between two eigendecompositions, the method iterates on a *model*: the problem with the projection
# on the cone replaced by its linearisation. The point that the model proposes is kept only if a
# plain ADMM step from there is shorter than recent ones. As in a trust-region method, each success
# or failure also changes how far the model may move next time.

# A proposal must shorten the step by this share. The proof of convergence needs one that is fixed.
_MIN_GAIN = 1e-4
# A failure multiplies the damping by the first, and a success divides it by the second. Likewise a
# failure divides the limit on beta, and a success multiplies it. Failures weigh more, so that
# successes and failures in turn lead to caution.
_DAMPING_RISE, _DAMPING_FALL = 4, 3
_PENALTY_FALL, _PENALTY_RISE = 3, 1.5
# The linearised problem may have no solution, and its iterates then diverge. Far out, the plain
# step is still short, so the test of its length would not notice. So the model may move by at most
# this share of the iterate's norm, plus this many plain steps.
_REACH, _REACH_STEPS = 0.1, 3


def trust_radius(norms: Norms, beta: Array) -> Array:
    """The trust radius: how far the model may move from the present point."""
    return _REACH * (norms.point + norms.multiplier / beta) + _REACH_STEPS * norms.step


class Safeguard(Node):
    # Whether the present point came from the model, and how far the model moved.
    modelled: Array
    move_length: Array
    # The lengths of the plain step at the last two points that were kept.
    size: Array
    earlier_size: Array
    # The weight of a proximal term that keeps the model near where it is valid.
    damping: Array
    # A limit on beta. Proposals that keep failing are a sign that it is too large.
    most_beta: Array

    @classmethod
    def first(cls, zero: Array) -> Self:
        return cls(jnp.zeros((), bool), zero, zero + jnp.inf, zero, zero, zero + MAX_BETA)

    def accepts(self, size: Array) -> Array:
        """Whether to keep a point whose plain step has this length.

        A point from the model must improve on the longer of the last two steps. Any other is kept.
        """
        best = (1 - _MIN_GAIN) * jnp.maximum(self.size, self.earlier_size)
        return ~self.modelled | (size < best)

    def proposing(self, size: Array, move_length: Array, modelled: Array, new_beta: Array) -> Self:
        """The safeguard for the next point, after one whose plain step has the length `size`.

        In this norm a plain step can be longer than the one before it. The shorter is then kept, or
        the test would get easier. A new beta changes the norm, so old lengths no longer count.
        """
        size = jnp.where(self.modelled | new_beta, size, jnp.minimum(size, self.size))
        return self._with(size=size, move_length=move_length, modelled=modelled)

    def after_failure(self) -> Self:
        damping = jnp.maximum(_DAMPING_RISE * self.damping, self.size / self.move_length)
        return self._with(
            modelled=jnp.zeros_like(self.modelled),
            earlier_size=jnp.zeros_like(self.size),
            damping=jnp.minimum(damping, 1),
            most_beta=jnp.maximum(self.most_beta / _PENALTY_FALL, 1),
        )

    def after_success(self) -> Self:
        trusted = self._with(
            earlier_size=self.size,
            damping=self.damping / _DAMPING_FALL,
            most_beta=jnp.minimum(_PENALTY_RISE * self.most_beta, MAX_BETA),
        )
        return select(self.modelled, trusted, self._with(earlier_size=jnp.zeros_like(self.size)))
