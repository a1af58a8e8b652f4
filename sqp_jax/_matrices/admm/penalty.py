"""The rule for the ADMM penalty beta, which is relative to a typical weight.

At each review, beta moves towards the ratio of how far the multiplier and the point have moved.
If the iterates drift, that ratio is proportional to beta itself, so it would run away without
limits.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.reductions import Norm, at_once
from sqp_jax._jax.trees import Node, ratio, select
from sqp_jax._linalg.pseudorandom import pseudorandom
from sqp_jax._matrices.admm.entries import Round
from sqp_jax._matrices.admm.problem import NearnessProblem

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
