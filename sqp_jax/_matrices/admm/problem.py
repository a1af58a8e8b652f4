"""A nearness problem, as ADMM sees it.

The problem is to minimise <h (X - Q), X - Q> / 2 over a box, with a X - b in a stack of
semidefinite cones. The products with h and a are entrywise, and the problem is scaled so that h /
a^2 is typically 1. It may have linear constraints too, which are called its *rows*.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Coupling, Entrywise
from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.sets.box import Box
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._jax.trees import Node, static
from sqp_jax._matrices.sets import Groups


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
    # Whether the gap between the floor and the ceiling is singular, or nearly.
    is_slab: bool = static(default=False)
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
