"""The rule for beta, in equilibrated units."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.reductions import Norm, at_once
from sqp_jax._base.trees import Node, positive_or
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.stopping.optimality import Residuals
from sqp_jax._methods.stopping.units import Units
from sqp_jax._methods.tools.scaling import Scaling, without_noise

_MOST_IMBALANCE, _MOST_EVIDENCE = 1e2, 1e3
_OUTLIER = 1e3
_SMOOTHING = 0.6  # beta goes this share of the way to its aim, on a logarithmic scale
# Plain steps on a projection problem start with a beta of at least this many times its slope.
# A smaller one can double the iterations, and this one did best on problem (6.1).
_OVER_SLOPE = 12
_FAST = 0.5  # an epoch is fast if it leaves at most this share of the residual
_RANGE = 0.3  # beta stays within this power of the largest float, so that its square is finite


def spread(scaling: Scaling, z: Point) -> Array:
    """The size of the multiplier over that of the coupled variables."""
    x = trees.times(scaling.coupled, trees.over(z.x, scaling.columns))
    return jnp.divide(*at_once(Norm(z.multiplier / scaling.rows), Norm(x)))


def _without_outliers(forces: list[Arrays]) -> list[Arrays]:
    """A beta that matched a huge penalty would inflate the multipliers, which may never recover."""
    sizes = jax.tree.map(lambda *f: positive_or(jnp.maximum(*map(jnp.abs, f)), 0), *forces)
    most = _OUTLIER * trees.harmonic_mean(without_noise(sizes))
    clipped: list[Arrays] = jax.tree.map(lambda f: jnp.clip(f, -most, most), forces)
    return clipped


class Penalty(Node):
    beta: Array
    # A lower limit on beta, and the residual at the last restart and at the last check.
    least: Array
    earlier: Array
    residual: Array
    # Where the epoch began, and the last ratio of the primal to the dual residual.
    start: Point
    imbalance: Array

    @classmethod
    def _starting(cls, beta: Array, least: Array, start: Point) -> Self:
        unknown = jnp.full_like(beta, jnp.inf)
        return cls(beta, least, unknown, unknown, start, jnp.ones_like(beta))

    @classmethod
    def from_slopes(cls, problem: Problem, units: Units, start: Point) -> Self:
        """For a projection problem that is solved without acceleration."""
        pairs = zip(problem.blocks, units.scaling.columns, strict=True)
        beta = _OVER_SLOPE * trees.largest([block.operator.slope * d**2 for block, d in pairs])
        return cls._starting(beta, beta, start)

    @classmethod
    def first(cls, problem: Problem, units: Units, start: Point) -> Self:
        """A typical force over a typical length."""
        d = units.scaling.columns
        stride = units.length / sum(part.size for part in units.anchor) ** 0.5
        away = problem.evaluate(problem.project(trees.add_scaled(units.anchor, stride, d)))
        near, far = _without_outliers([trees.times(d, f) for f in (units.force, away)])
        near, far = positive_or(trees.norm(near), 0), positive_or(trees.norm(far), 0)
        beta = positive_or(jnp.maximum(near, far) / units.length, 1)
        return cls._starting(beta, jnp.zeros_like(beta), start)

    def observed(self, residuals: Residuals) -> Self:
        imbalance = jnp.nan_to_num(residuals.primal / residuals.dual, nan=1)
        imbalance = jnp.clip(imbalance, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE)
        return self._with(imbalance=imbalance, residual=residuals.worst)

    def restarted_if(self, due: Array, beta: Array, z: Point) -> Self:
        new = self._with(beta=beta, least=self._limit, earlier=self.residual, start=z)
        return trees.select(due, new, self)

    @property
    def _limit(self) -> Array:
        """The limit lapses after a slow epoch, since a large beta also magnifies rounding."""
        return jnp.where(self.residual <= _FAST * self.earlier, self.least, 0)

    def next_beta(self, scaling: Scaling, z: Point, first: Array) -> Array:
        """The best beta is the ratio of the distances left to go. The last epoch's stand in."""
        ratio = spread(scaling, trees.subtract(z, self.start)) / self.beta
        ratio = jnp.where(jnp.isnan(ratio), 1, ratio)
        evidence = jnp.clip(ratio * jnp.sqrt(self.imbalance), 1 / _MOST_EVIDENCE, _MOST_EVIDENCE)
        beta, limit = (
            jnp.where(first, 1, evidence**_SMOOTHING) * self.beta,
            jnp.finfo(ratio.dtype).max ** _RANGE,
        )
        return jnp.clip(jnp.maximum(beta, self._limit), 1 / limit, limit)
