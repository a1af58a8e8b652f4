"""A floor and a ceiling as a stack of cones, each with its own decomposition. It suits any.

With S the point in the cones, the state is t = S + b - lambda / beta. No formula then subtracts two
terms of the size of b, so a distant ceiling costs no accuracy.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import to_float32
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import PositivePart
from sqp_jax._matrices.admm.constraint import BasePoint, BoxStep, Cones, Model, Shift, Terms
from sqp_jax._matrices.admm.problem import ConeCoupling, NearnessProblem


def hidden_violation(problem: NearnessProblem, values: Array) -> Array:
    """The violation that rounding may hide, given the eigenvalues of each cone's shortfall.

    Each eigenvalue is known only to eps times the largest. That matters if a cone may be active.
    """
    sizes = jnp.maximum(-values[:, 0], values[:, -1])
    may_be_active = values[:, -1] > -rounding.of_formula(values.dtype) * sizes
    hidden = jnp.finfo(values.dtype).eps * jnp.max(jnp.where(may_be_active, sizes, 0))
    return hidden / problem.largest_metric


class Stacked(Cones):
    t: Array
    # The negative part of t - b, which is -lambda / beta, and the decomposition of b - t.
    negative: Array
    excess: PositivePart | None

    # This errs on the low side, since too small a beta costs far less than too large a one.
    first_beta: ClassVar[float] = 2.5
    goal_power: ClassVar[float] = 0.4

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Array:
        result: Array = problem.box.coupling.apply(x) - multiplier / beta
        return result

    @classmethod
    def of(cls, problem: NearnessProblem, state: Array) -> Self:
        excess = problem.cone._dual_linearised(problem.rhs - state)
        return cls(state, -excess.value(problem.rhs - state), excess)

    def pull(self, problem: NearnessProblem) -> tuple[Array, Array]:
        couple = problem.box.coupling
        return couple.adjoint(self.t - 2 * self.negative), len(self.t) * problem.metric**2

    def step(self, problem: NearnessProblem, x: Array) -> Array:
        violation: Array = problem.box.coupling.apply(x) - self.t + self.negative
        return violation

    def terms(
        self,
        problem: NearnessProblem,
        x: Array,
        multiplier: Array,
        beta: Array,
        values: Array | None = None,
    ) -> Terms:
        """The cones' terms in the optimality conditions.

        `values` are the eigenvalues of b - t. They need be given only if `excess` is None.
        """
        if values is None:
            assert self.excess is not None
            values = self.excess.values
        couple, violation = problem.box.coupling, self.step(problem, x)
        hidden = hidden_violation(problem, values)
        return Terms(couple.adjoint(multiplier), violation / couple.scale, hidden)

    def slackness(self, problem: NearnessProblem, x: Array) -> tuple[Array, Array]:
        return -self.negative, self.step(problem, x)

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        return -beta * self.negative

    def snapshot(self) -> tuple[Array, Array]:
        return self.t - self.negative, self.negative

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        cone = problem.cone
        return cone._dual_projected(cone._symmetrised(-self.step(problem, x) / unit))

    def rescaled(self, shrink: Array) -> Self:
        assert self.excess is not None
        t = self.t + (shrink - 1) * self.negative
        return self._with(
            t=t, negative=shrink * self.negative, excess=self.excess.stretched(shrink)
        )

    def model(self, problem: NearnessProblem, box: BoxStep, base: BasePoint) -> Model:
        assert self.excess is not None
        # With ties, many eigenvalues lie near 0, and a step changes their signs. Slopes of 0 and 1
        # would then mislead the model, so the kink is smoothed over the length of that step.
        width = problem.groups and jnp.where(problem.groups.has_ties, base.unit, 0)
        excess = self.excess._with(smoothing=width)
        return _Linearised(base, to_float32(problem.box.coupling), excess.derivative(jnp.float32))

    def state(self) -> Array:
        return self.t

    @classmethod
    def moved(cls, problem: NearnessProblem, state: Array, move: Array, unit: Array) -> Array:
        return state + unit * problem.cone._symmetrised(move).astype(unit.dtype)


class _Linearised(Model):
    couple: ConeCoupling
    derivative: Callable[[Array], Array]

    def respond(self, move: Array) -> Array:
        """The change in the negative part."""
        return self.derivative(move)

    def pull(self, move: Array, response: Array) -> Array:
        return self.couple.adjoint(move - 2 * response)

    def step(self, move: Array, response: Array, shift: Shift) -> Array:
        change = self.couple.apply(shift.x) + response - (1 + self.base.damping) * move
        result: Array = self.base.step + change
        return result
