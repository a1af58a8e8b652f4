"""The rule for beta, which is relative to a typical weight. Its upper limits are in `unit`s."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.patterns import pattern
from sqp_jax._base.reductions import Norm, at_once
from sqp_jax._base.trees import Node, ratio
from sqp_jax._methods.nearness.entries import Round
from sqp_jax._methods.nearness.problem import NearnessProblem

LEAST, MOST = 0.03, 16.0
# With p = |lambda| / |X|, the best values on the benchmarks lie below this times sqrt(1 + p).
_HIGH = 2.0
_FAR = 8  # Q is far away once its force is this many times |X|
_LARGEST_CHANGE = 4
_LAST_ROUND = 1000  # beta is fixed from here on, which the proof of convergence needs
# Bounds in general position are met within this many rounds. A longer solve shows they are not.
_GENERIC_ROUNDS = 10
_PROBES = 8  # so many give a norm to about a quarter even at rank 1, and beta takes its root


def unit(problem: NearnessProblem, point: Array, force: Array) -> Array:
    """1, unless Q is so far that the objective is nearly linear, and beta must match its slope.

    The multiplier has that size too, but it also grows without end if the constraints conflict.
    `point` and `force` are the norms of that name in `Norms`.
    """
    size = jnp.maximum(point, jnp.minimum(problem.least_scale, problem.extent))
    return jnp.clip(ratio(force, _FAR * size), 1, 1 / jnp.finfo(size.dtype).eps)


def _sketch(matrices: Array) -> Array:
    """The products with a few fixed vectors. They are small, and keep the ratios of norms."""
    probes = pattern((matrices.shape[-1], _PROBES), matrices.dtype)
    return jnp.tensordot(matrices, probes, axes=1, precision="highest")


class Penalty(Node):
    beta: Array
    # Sketches of the point in the cones and of the multiplier at the last review, and the round of
    # the next.
    marks: tuple[Array, Array]
    rounds: Array

    @classmethod
    def first(cls, beta: Array, like: Array) -> Self:
        count = jnp.zeros((), jnp.int32)
        blank = jnp.zeros((*like.shape[:-1], _PROBES), like.dtype)
        return cls(beta, (blank, blank), count)

    def reviewed(self, problem: NearnessProblem, found: Round, most: Array) -> Self:
        """Move towards the ratio of how far the multiplier and the point have moved.

        That ratio feeds on beta itself when the iterates drift, so it is used within limits.
        """
        point, scaled = map(_sketch, found.cones.marks())
        multiplier, rounds = self.beta * scaled, self.rounds + 1
        moves = at_once(Norm(multiplier - self.marks[1]), Norm(point - self.marks[0]))
        spread = jnp.nan_to_num(moves[0] / moves[1])
        aim = jnp.sqrt(self.beta * spread)
        aim = jnp.clip(aim, self.beta / _LARGEST_CHANGE, _LARGEST_CHANGE * self.beta)
        scale = unit(problem, found.norms.point, found.norms.force)
        p = ratio(found.norms.multiplier, scale * found.norms.point)
        aim = jnp.clip(aim, LEAST, scale * _HIGH * jnp.sqrt(1 + p))
        generic = found.cones.generic_beta(problem, found.box, aim)
        aim = jnp.minimum(jnp.where(rounds <= _GENERIC_ROUNDS, generic, aim), scale * most)
        beta = jnp.where((rounds > 1) & (rounds < _LAST_ROUND), aim, self.beta)
        return self._with(beta=beta, marks=(point, multiplier), rounds=rounds)
