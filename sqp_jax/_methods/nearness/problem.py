"""A nearness problem, and what each of its constraints offers the method.

The problem is to minimise <h (X - Q), X - Q> / 2 over a box, with S = a X - b in a stack of cones,
where h / a^2 is typically 1. It may have linear constraints too.
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node, static, zeros_like
from sqp_jax._core.couplings import Coupling
from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._sets.box import Box
from sqp_jax._sets.psd import PSDCone


class Factors(Node):
    """The two cones together, as the matrices origin + L Y L' with Y's eigenvalues in a range.

    L has orthogonal columns, of squared norms `squares`, the largest of which is 1.
    """

    origin: Any
    factor: Any
    squares: Any
    low: Any
    high: Any


class LinearRows(Node):
    """Linear constraints: `coupling` maps X into `limits`."""

    coupling: Coupling
    limits: Box
    # The Euclidean norm of each row.
    norms: Array


class NearnessProblem(Problem):
    """The blocks are X and S. With `rows`, a multiplier is a pair: the cones', and the rows'."""

    # If these are given, one decomposition serves both cones.
    factors: Factors | None = None
    rows: LinearRows | None = None
    # If the bounds make some variables small: the factors that bring each to the scale of the rest.
    scales: Array | None = None
    # Whether every round must find its multipliers, as a solve may end on something else than them.
    always_exact: bool = static(default=False)

    @property
    def distance(self) -> Distance:
        operator = self.box.operator
        assert isinstance(operator, Distance)
        return operator

    @property
    def box(self) -> Block:
        block: Block = self.blocks[0]
        return block

    @property
    def cone(self) -> PSDCone:
        cone: PSDCone = self.blocks[1].domain
        return cone

    @property
    def metric(self) -> Array:
        """|a|, which is the same for every cone."""
        return jnp.abs(self.box.coupling.scale[0])

    def joined(self, parts: Any) -> Any:
        """A multiplier, from one array for each kind of constraint."""
        return parts[0] if self.rows is None else tuple(parts)

    def parted(self, multiplier: Any) -> tuple[Array, ...]:
        return (multiplier,) if self.rows is None else tuple(multiplier)

    def _zeros(self) -> Point:
        zero = super()._zeros()
        if self.rows is None:
            return zero
        return Point(zero.x, (zero.multiplier, jnp.zeros_like(self.rows.norms)))


class Terms(Node):
    """What one kind of constraint adds to the optimality conditions at X."""

    # The force A' lambda on X, and how far X is from the constraint, in the units of X.
    force: Array
    violation: Array
    # The part of the violation that rounding may hide.
    rounding: Array


class Model(Node):
    """A constraint near a point, in single precision, with moves in units of the present step."""

    def respond(self, move: Any) -> tuple[Array, Callable[[Array], Any]]:
        """When the state moves: the change in `pull`, and that in the step given the one in X."""
        raise NotImplementedError


class Split(Node):
    """One kind of constraint, whose state has been split into a point in it and a multiplier.

    The method is ADMM in the form of Douglas and Rachford. Each kind pulls X towards its point,
    and then steps by what is left of its violation.
    """

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Any:
        """The state that stands for this point."""
        raise NotImplementedError

    @classmethod
    def of(cls, problem: NearnessProblem, state: Any) -> Self:
        raise NotImplementedError

    def pull(self, problem: NearnessProblem) -> tuple[Array, Array]:
        """p and s, such that the constraint adds beta (s X - p) to the gradient in X."""
        raise NotImplementedError

    def step(self, problem: NearnessProblem, x: Array) -> tuple[Any, Array]:
        """The plain step, and its squared length in the norm in which steps never lengthen."""
        raise NotImplementedError

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array) -> Terms:
        raise NotImplementedError

    def slackness(self, problem: NearnessProblem, x: Array, beta: Array) -> Array:
        """<lambda, violation>, or a cheap estimate of it."""
        raise NotImplementedError

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        raise NotImplementedError

    def rescaled(self, shrink: Array) -> Self:
        """The same point and multiplier, for a penalty of beta / `shrink`."""
        raise NotImplementedError

    def model(self, problem: NearnessProblem, unit: Array) -> Model:
        raise NotImplementedError

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        """The direction in which the multiplier grows, over `unit`, with the signs it may have."""
        raise NotImplementedError

    @classmethod
    def no_move(cls, state: Any) -> Any:
        return zeros_like(state)

    def state(self) -> Any:
        raise NotImplementedError

    @classmethod
    def moved(cls, problem: NearnessProblem, state: Any, move: Any, unit: Array) -> Any:
        """The state after `unit` times a move, which has the form of a step in single precision."""
        raise NotImplementedError
