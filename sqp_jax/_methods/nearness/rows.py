"""Linear constraints on X, as one more kind of constraint for the method.

Their term |A X - target|^2 would couple the entries of X. So it is replaced by its tangent at an
earlier X, plus a multiple of |a (X - earlier)|^2 that outweighs its curvature.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import dot, single
from sqp_jax._core.couplings import Coupling
from sqp_jax._methods.nearness.problem import LinearRows, Model, NearnessProblem, Split, Terms

# The rows are scaled so that |A X| <= SHARE |a X|. A larger share slows all other constraints.
SHARE = 0.85

Pair = tuple[Array, Array]


def _rows(problem: NearnessProblem) -> LinearRows:
    assert problem.rows is not None
    return problem.rows


class Rows(Split):
    # SHARE a times the earlier X; the rows' values less lambda / beta; and those within the limits.
    earlier: Array
    t: Array
    level: Array

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Pair:
        return SHARE * problem.metric * x, _rows(problem).coupling.apply(x) - multiplier / beta

    @classmethod
    def of(cls, problem: NearnessProblem, state: Pair) -> Self:
        return cls(*state, _rows(problem).limits.project(state[1]))

    def pull(self, problem: NearnessProblem) -> Pair:
        weight, target = SHARE * problem.metric, 2 * self.level - self.t
        return _pull(_rows(problem).coupling, weight, self.earlier, target), weight**2

    def step(self, problem: NearnessProblem, x: Array) -> tuple[Pair, Array]:
        couple, weight = _rows(problem).coupling, SHARE * problem.metric
        move, miss = weight * x - self.earlier, couple.apply(x) - self.level
        seen = couple.apply(move / weight)
        return (move, miss), dot(miss, miss) + jnp.maximum(dot(move, move) - dot(seen, seen), 0)

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array) -> Terms:
        rows = _rows(problem)
        violation = (rows.coupling.apply(x) - self.level) / rows.norms
        return Terms(rows.coupling.adjoint(multiplier), violation, jnp.zeros((), x.dtype))

    def slackness(self, problem: NearnessProblem, x: Array, beta: Array) -> Array:
        return dot(self.multiplier(problem, beta), _rows(problem).coupling.apply(x) - self.level)

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        return beta * (self.level - self.t)

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        rows = _rows(problem)
        growth = (self.level - rows.coupling.apply(x)) / unit
        return growth + rows.limits._support(-growth)[1]

    def rescaled(self, shrink: Array) -> Self:
        return self._with(t=self.level + shrink * (self.t - self.level))

    def model(self, problem: NearnessProblem, unit: Array) -> Model:
        rows = _rows(problem)
        offsets = [(v - self.level) / unit for v in (self.t, *rows.limits._bounds(self.t))]
        return _Shifted(rows.coupling.in_single(), *single((SHARE * problem.metric, *offsets)))

    def state(self) -> Pair:
        return self.earlier, self.t

    @classmethod
    def moved(cls, problem: NearnessProblem, state: Pair, move: Pair, unit: Array) -> Pair:
        earlier, t = (
            problem.cone._symmetrised(move[0]).astype(unit.dtype),
            move[1].astype(unit.dtype),
        )
        return state[0] + unit * earlier, state[1] + unit * t


def _pull(couple: Coupling, weight: Array, earlier: Array, target: Array) -> Array:
    return weight * earlier + couple.adjoint(target - couple.apply(earlier / weight))


class _Shifted(Model):
    """The rows need no linearising: they are only seen from the present point."""

    couple: Coupling
    weight: Array
    offset: Array
    below: Array
    above: Array

    def respond(self, move: Pair) -> tuple[Array, Callable[[Array], Pair]]:
        earlier, t = move
        level = jnp.clip(self.offset + t, self.below, self.above)
        pull = _pull(self.couple, self.weight, earlier, 2 * level - t)
        return pull, lambda shift: (self.weight * shift - earlier, self.couple.apply(shift) - level)
