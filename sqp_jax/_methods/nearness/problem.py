"""A nearness problem, and the interface that each kind of constraint offers to ADMM.

The problem is to minimise <h (X - Q), X - Q> / 2 over a box, with a X - b in a stack of
semidefinite cones. The products with h and a are entrywise, and the problem is scaled so that h /
a^2 is typically 1. It may have linear constraints too, which are called its *rows*.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.trees import Node, add_scaled, static, zeros_like
from sqp_jax._core.couplings import Coupling, Entrywise
from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._sets.box import Box
from sqp_jax._sets.groups import Groups
from sqp_jax._sets.psd import PSDCone

# ADMM converges for any relaxation below 2. This one took the fewest iterations.
RELAXATION = 1.8


class Factors(Node):
    """The matrices between a floor and a ceiling, written as origin + L Y L'.

    Y's eigenvalues run from `low` to `high`. L has orthogonal columns, whose squared norms are
    `squares`. The largest of those is 1.
    """

    origin: Any
    factor: Any
    squares: Any
    low: Any
    high: Any


class ConeCoupling(Coupling):
    """The map from X to the stack of s D X D, for a sign s for each cone and a positive diagonal D.

    So a = s d d'. That matrix is formed where it is used, which is faster than reading it from
    memory.
    """

    signs: Array
    diagonal: Array

    @property
    def metric(self) -> Array:
        return jnp.outer(self.diagonal, self.diagonal)

    @property
    def scale(self) -> Array:
        return self.signs[:, None, None] * self.metric[None]

    def written_out(self) -> Entrywise:
        return Entrywise(self.scale, stacked=True)

    def apply(self, x: Array) -> Array:
        return self.written_out().apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.metric * Entrywise(self.signs[:, None, None], stacked=True).adjoint(y)


class LinearRows(Node):
    """Linear constraints: `coupling` maps X into `limits`."""

    coupling: Coupling
    limits: Box
    # The Euclidean norm of each row.
    norms: Array
    # A bound on |A X| / |a X|.
    share: Array | float


class NearnessProblem(Problem):
    """Its one block is X, and a X - rhs lies in `cone`.

    With `rows`, a multiplier is a pair: the cones', and the rows'.
    """

    cone: PSDCone = PSDCone()
    # If these are given, one decomposition serves both cones.
    factors: Factors | None = None
    rows: LinearRows | None = None
    # Entries that must be equal. Those of a group have the same bounds.
    groups: Groups | None = None
    # If the bounds on the diagonal make some variables small, the factors that bring each one to
    # the scale of the largest. The residual must be small in that scaling too.
    scales: Array | None = None
    # If fixed blocks are nearly singular, a matrix T such that a violation V of the cone causes an
    # error of about T V T in X.
    magnifier: Array | None = None
    # The largest entry of `metric`.
    largest_metric: Array | float = 1.0
    # |Q| if the box contains 0, and otherwise 0. If X turns out to be 0, this is the only scale
    # left.
    least_scale: Array | float = 0.0
    # The size that the bounds give X. However large Q is, the constraints must hold relative to
    # this.
    extent: Array | float = jnp.inf
    # A part of the operator that is zero for the present data, and matters only to a derivative.
    extra_force: Callable[[Array], Array] | None = None
    # Whether every round must compute the multipliers and the true residual. The step rule needs
    # that, since it can end a solve in any round.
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
    def given_factors(self) -> Factors:
        assert self.factors is not None
        return self.factors

    @property
    def given_rows(self) -> LinearRows:
        assert self.rows is not None
        return self.rows

    @property
    def metric(self) -> Array:
        """|a|, which is the same for every cone."""
        metric: Array = self.box.coupling.metric
        return metric

    def pooled(self, values: Array) -> Array:
        """Replace each value by the mean over its group, since tied entries move as one."""
        return values if self.groups is None else self.groups.mean(values)

    def joined(self, parts: Any) -> Any:
        """Make a multiplier from one array for each kind of constraint."""
        return parts[0] if self.rows is None else tuple(parts)

    def parted(self, multiplier: Any) -> tuple[Array, ...]:
        """The inverse of `joined`."""
        return (multiplier,) if self.rows is None else tuple(multiplier)

    def _zeros(self) -> Point:
        zero = super()._zeros()
        if self.rows is None:
            return zero
        return Point(zero.x, (zero.multiplier, jnp.zeros_like(self.rows.norms)))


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

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array) -> Terms:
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
