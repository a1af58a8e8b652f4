"""A nearness problem, and what each of its constraints offers the method.

The problem is to minimise <h (X - Q), X - Q> / 2 over a box, with S = a X - b in a stack of cones,
where h / a^2 is typically 1. It may have linear constraints too.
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

RELAXATION = 1.8  # any factor below 2 converges, and this one did best


class Factors(Node):
    """The two cones together, as the matrices origin + L Y L' with Y's eigenvalues in a range.

    L has orthogonal columns, of squared norms `squares`, the largest of which is 1.
    """

    origin: Any
    factor: Any
    squares: Any
    low: Any
    high: Any


class ConeCoupling(Coupling):
    """X -> the stack of s D X D, with a sign s for each cone and the positive diagonal D.

    So a = s d d'. It is formed where it is used, which costs less than to read it from memory.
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
    # |A X| is at most this times |a X|.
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
    # If the bounds make some variables small: the factors that bring each to the scale of the rest.
    scales: Array | None = None
    # If fixed blocks are nearly singular: T, for which T V T is the harm that a violation V does.
    magnifier: Array | None = None
    # The largest entry of `metric`.
    largest_metric: Array | float = 1.0
    # |Q| if the box holds 0, since X may then vanish and leave no other scale. Otherwise 0.
    least_scale: Array | float = 0.0
    # The size that the bounds give X. However large Q is, they must be met to a share of this.
    extent: Array | float = jnp.inf
    # A part of the operator that is zero for the present data, and matters only to a derivative.
    extra_force: Callable[[Array], Array] | None = None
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
        """Entries that must be equal move as one, and so share the mean of what acts on them."""
        return values if self.groups is None else self.groups.mean(values)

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


class BoxStep(Node):
    # X before and after clipping, and how far the first follows a change in the pull.
    free: Array
    x: Array
    gain: Array
    # The entries that were clipped.
    active: Array


class BasePoint(Node):
    """What every model starts from. Its moves are in multiples of `unit`, in single precision."""

    unit: Array
    # The plain step if neither the state nor X moves, and the weight of a proximal term.
    step: Any
    damping: Array


class Shift(Node):
    """How far X has moved in a model before it is clipped, and how far it may."""

    free: Array
    lower: Array
    upper: Array

    @property
    def x(self) -> Array:
        return jnp.clip(self.free, self.lower, self.upper)


class Model(Node):
    """A constraint near its present state."""

    base: BasePoint

    def respond(self, move: Any) -> Any:
        """How the point in the constraint follows a move of the state. It has the move's form."""
        raise NotImplementedError

    def pull(self, move: Any, response: Any) -> Array:
        """The change in `Split.pull`."""
        raise NotImplementedError

    def step(self, move: Any, response: Any, shift: Shift) -> Any:
        raise NotImplementedError

    def successor(self, move: Any, response: Any, step: Any) -> Any:
        """The move that a step leads to."""
        return add_scaled(move, RELAXATION, step)

    def plain(self, shift: Shift) -> Any:
        """The method's own step at this state, in the form of `Split.step`."""
        still = zeros_like(self.base.step)
        return self.step(still, still, shift)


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

    def step(self, problem: NearnessProblem, x: Array) -> Any:
        """The plain step, before it is relaxed."""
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
        """The direction in which the multiplier grows, over `unit`, with the signs it may have."""
        raise NotImplementedError

    @classmethod
    def no_move(cls, state: Any) -> Any:
        return zeros_like(state)

    def state(self) -> Any:
        raise NotImplementedError

    @classmethod
    def plain_move(cls, state: Any, step: Any) -> Any:
        """The move that the method's own `step` from this state leads to."""
        return jax.tree.map(lambda part: RELAXATION * part, step)

    @classmethod
    def moved(cls, problem: NearnessProblem, state: Any, move: Any, unit: Array) -> Any:
        """The state after `unit` times a move, which has the form of a step in single precision."""
        raise NotImplementedError


class Cones(Split):
    """The semidefinite bounds. Every problem has them, and beta is chosen to suit them."""

    first_beta: ClassVar[float]
    # The model is asked to shorten the step by the residual to this power, which is higher where
    # the benchmarks show it to stay true for longer.
    goal_power: ClassVar[float]

    def marks(self) -> tuple[Array, Array]:
        """The point in the cones and -lambda / beta, as the penalty rule follows them."""
        raise NotImplementedError

    def generic_beta(self, problem: NearnessProblem, box: BoxStep, aim: Array) -> Array:
        """The penalty rule's `aim`, corrected as if the active bounds were in general position."""
        return aim
