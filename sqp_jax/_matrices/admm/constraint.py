"""The interface that each kind of constraint offers to ADMM, and to its linear model."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._jax.trees import Node, add_scaled, zeros_like
from sqp_jax._matrices.admm.problem import NearnessProblem

# ADMM converges for any relaxation below 2. This one took the fewest iterations.
RELAXATION = 1.8


class Terms(Node):
    """What one kind of constraint adds to the optimality conditions at X."""

    # A' lambda, and the violation of the constraint in the units of X.
    force: Array
    violation: Array
    # The part of the violation that rounding may hide.
    rounding: Array


class BoxStep(Node):
    """The result of ADMM's step for X."""

    # X before and after clipping to the box, and the derivative of the first in the constraints'
    # pull.
    free: Array
    x: Array
    gain: Array
    # The entries that were clipped.
    active: Array


class BasePoint(Node):
    """The point at which a model is built. Its moves are in multiples of `unit`, in float32."""

    unit: Array
    # The plain ADMM step there, and the weight of a proximal term that keeps the model near it.
    step: Any
    damping: Array


class Shift(Node):
    """The change in X within a model, before clipping, and the bounds on that change."""

    free: Array
    lower: Array
    upper: Array

    @property
    def x(self) -> Array:
        return jnp.clip(self.free, self.lower, self.upper)


class Model(Node):
    """The linearisation of one kind of constraint at its present state."""

    base: BasePoint

    def respond(self, move: Any) -> Any:
        """The change in the constraint's projection that a move of its state causes."""
        raise NotImplementedError

    def pull(self, move: Any, response: Any) -> Array:
        """The change in `SplitConstraint.pull`."""
        raise NotImplementedError

    def step(self, move: Any, response: Any, shift: Shift) -> Any:
        """The ADMM step after this move, given the change in X."""
        raise NotImplementedError

    def successor(self, move: Any, response: Any, step: Any) -> Any:
        """The move that a step leads to."""
        return add_scaled(move, RELAXATION, step)

    def plain(self, shift: Shift) -> Any:
        """The ADMM step before any move, in the form of `SplitConstraint.step`."""
        still = zeros_like(self.base.step)
        return self.step(still, still, shift)


class SplitConstraint(Node):
    """One kind of constraint, with its state split into a feasible point and a multiplier.

    The method is ADMM in Douglas-Rachford form, whose state for a constraint is one array t. The
    projection of t is the feasible point, and the rest is -lambda / beta. Each constraint *pulls* X
    towards its point, through the augmented Lagrangian. t then moves by the remaining violation.
    """

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Any:
        """The state for this X and this multiplier."""
        raise NotImplementedError

    @classmethod
    def of(cls, problem: NearnessProblem, state: Any) -> Self:
        """Split a state. For the cones, this is the eigendecomposition."""
        raise NotImplementedError

    def pull(self, problem: NearnessProblem) -> tuple[Array, Array]:
        """p and s, such that the constraint adds beta (s X - p) to the gradient in X."""
        raise NotImplementedError

    def step(self, problem: NearnessProblem, x: Array) -> Any:
        """The plain ADMM step of the state, before it is relaxed."""
        raise NotImplementedError

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Terms:
        raise NotImplementedError

    def slackness(self, problem: NearnessProblem, x: Array) -> tuple[Array, Array]:
        """lambda / beta and the violation, or two cheaper arrays with about their inner product."""
        raise NotImplementedError

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        raise NotImplementedError

    def rescaled(self, shrink: Array) -> Self:
        """The same point and multiplier, for a penalty of beta / `shrink`."""
        raise NotImplementedError

    def model(self, problem: NearnessProblem, box: BoxStep, base: BasePoint) -> Model:
        raise NotImplementedError

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        """The direction in which the multiplier grows, as a candidate proof of infeasibility."""
        raise NotImplementedError

    @classmethod
    def no_move(cls, state: Any) -> Any:
        return zeros_like(state)

    def state(self) -> Any:
        raise NotImplementedError

    @classmethod
    def plain_move(cls, state: Any, step: Any) -> Any:
        """The move that the plain ADMM `step` from this state leads to."""
        return jax.tree.map(lambda part: RELAXATION * part, step)

    @classmethod
    def moved(cls, problem: NearnessProblem, state: Any, move: Any, unit: Array) -> Any:
        """The state after `unit` times a move, which has the form of a step in single precision."""
        raise NotImplementedError


class Cones(SplitConstraint):
    """The semidefinite bounds. Every problem has them, and beta is chosen to suit them."""

    # The beta of the first round.
    first_beta: ClassVar[float]
    # A run on the model aims to shorten the step by the residual to this power. It is higher for a
    # model that stays accurate for longer.
    goal_power: ClassVar[float]

    def snapshot(self) -> tuple[Array, Array]:
        """The point in the cones, and -lambda / beta. The rule for beta follows their changes."""
        raise NotImplementedError

    def generic_beta(self, problem: NearnessProblem, box: BoxStep, aim: Array) -> Array:
        """Correct the rule's `aim` for beta, as if the active bounds were in general position."""
        return aim
