"""Linear constraints on X, as one more kind of constraint for ADMM.

Their penalty |A X - target|^2 would couple the entries of X, and X's step would have no closed
form. So, as in linearised ADMM, it is replaced by its tangent at an earlier X, plus a multiple of
|a (X - earlier)|^2 that dominates its curvature.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Coupling
from sqp_jax._jax.trees import add_scaled, ratio, to_float32
from sqp_jax._matrices.admm.constraint import (
    BasePoint,
    BoxStep,
    Model,
    Shift,
    SplitConstraint,
    Terms,
)
from sqp_jax._matrices.admm.problem import NearnessProblem

# The rows are scaled so that |A X| <= SHARE |a X|. A larger share would slow all the other
# constraints, and a smaller one the rows.
SHARE = 0.85

Pair = tuple[Array, Array]


class Rows(SplitConstraint):
    # The earlier X times its weight, the state A X - lambda / beta, and that state clipped to the
    # limits.
    earlier: Array
    t: Array
    level: Array

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Pair:
        return _weight(problem) * x, problem.given_rows.coupling.apply(x) - multiplier / beta

    @classmethod
    def of(cls, problem: NearnessProblem, state: Pair) -> Self:
        return cls(*state, problem.given_rows.limits.project(state[1]))

    def pull(self, problem: NearnessProblem) -> Pair:
        weight, target = _weight(problem), 2 * self.level - self.t
        return _pull(problem.given_rows.coupling, weight, self.earlier, target), weight**2

    def step(self, problem: NearnessProblem, x: Array) -> Pair:
        miss = problem.given_rows.coupling.apply(x) - self.level
        return _weight(problem) * x - self.earlier, miss

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Terms:
        rows = problem.given_rows
        violation = (rows.coupling.apply(x) - self.level) / rows.norms
        return Terms(rows.coupling.adjoint(multiplier), violation, jnp.zeros((), x.dtype))

    def slackness(self, problem: NearnessProblem, x: Array) -> Pair:
        return self.level - self.t, problem.given_rows.coupling.apply(x) - self.level

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        return beta * (self.level - self.t)

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        rows = problem.given_rows
        growth = (self.level - rows.coupling.apply(x)) / unit
        return growth + rows.limits._support(-growth)[1]

    def rescaled(self, shrink: Array) -> Self:
        return self._with(t=self.level + shrink * (self.t - self.level))

    def model(self, problem: NearnessProblem, box: BoxStep, base: BasePoint) -> Model:
        rows = problem.given_rows
        offsets = [(v - self.level) / base.unit for v in (self.t, *rows.limits._bounds(self.t))]
        return _Shifted(base, rows.coupling.in_float32(), *to_float32((_weight(problem), *offsets)))

    def state(self) -> Pair:
        return self.earlier, self.t

    @classmethod
    def moved(cls, problem: NearnessProblem, state: Pair, move: Pair, unit: Array) -> Pair:
        earlier, t = (
            problem.cone._symmetrised(move[0]).astype(unit.dtype),
            move[1].astype(unit.dtype),
        )
        return state[0] + unit * earlier, state[1] + unit * t


def _weight(problem: NearnessProblem) -> Array:
    return problem.given_rows.share * problem.metric


def _pull(couple: Coupling, weight: Array, earlier: Array, target: Array) -> Array:
    return weight * earlier + couple.adjoint(target - couple.apply(ratio(earlier, weight)))


class _Shifted(Model):
    """The model of the rows. Their projection is cheap, so it is not linearised."""

    couple: Coupling
    weight: Array
    offset: Array
    below: Array
    above: Array

    def respond(self, move: Pair) -> Pair:
        return move[0], jnp.clip(self.offset + move[1], self.below, self.above)

    def pull(self, move: Pair, response: Pair) -> Array:
        return _pull(self.couple, self.weight, move[0], 2 * response[1] - move[1])

    def step(self, move: Pair, response: Pair, shift: Shift) -> Pair:
        change = self.weight * shift.x - response[0], self.couple.apply(shift.x) - response[1]
        result: Pair = add_scaled(add_scaled(self.base.step, 1, change), -self.base.damping, move)
        return result
