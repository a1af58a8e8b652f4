"""The rule for beta, in equilibrated units."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.trees import Node, positive_or
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.optimality import Residuals
from sqp_jax._methods.scaling import Scaling
from sqp_jax._methods.units import Units

_STILL = 5  # if only one of x and the multiplier has moved, their ratio counts as this factor
_MOST_IMBALANCE, _MOST_EVIDENCE = 1e2, 1e3
# A force counts up to this many typical ones, and not at all below this share of the largest.
_OUTLIER, _NOISE = 1e3, 1e-15
_SMOOTHING = 0.6  # beta goes this share of the way to its aim, on a logarithmic scale
_RANGE = 0.3  # beta stays within this power of the largest float, so that its square is finite


def spread(scaling: Scaling, z: Point) -> Array:
    """The size of the multiplier over that of the coupled variables."""
    x = trees.times(scaling.coupled, trees.over(z.x, scaling.columns))
    return trees.norm(z.multiplier / scaling.rows) / trees.norm(x)


def _without_outliers(forces: list[Arrays]) -> list[Arrays]:
    """A beta that matched a huge penalty would inflate the multipliers, which may never recover."""
    sizes = jax.tree.map(lambda *f: positive_or(jnp.maximum(*map(jnp.abs, f)), 0), *forces)
    noise = _NOISE * trees.largest(sizes)
    most = _OUTLIER * trees.harmonic_mean([jnp.where(size > noise, size, 0) for size in sizes])
    clipped: list[Arrays] = jax.tree.map(lambda f: jnp.clip(f, -most, most), forces)
    return clipped


class Penalty(Node):
    beta: Array
    # Where the epoch began, and the last ratio of the primal to the dual residual.
    start: Point
    imbalance: Array

    @classmethod
    def first(cls, problem: Problem, units: Units, start: Point) -> Self:
        """A typical force over a typical length."""
        d = units.scaling.columns
        stride = units.length / sum(part.size for part in units.anchor) ** 0.5
        away = problem.evaluate(problem.project(trees.add_scaled(units.anchor, stride, d)))
        near, far = _without_outliers([trees.times(d, f) for f in (units.force, away)])
        near, far = positive_or(trees.norm(near), 0), positive_or(trees.norm(far), 0)
        beta = positive_or(jnp.maximum(near, far) / units.length, 1)
        return cls(beta, start, jnp.ones_like(beta))

    def observed(self, residuals: Residuals) -> Self:
        imbalance = jnp.nan_to_num(residuals.primal / residuals.dual, nan=1)
        return self._with(imbalance=jnp.clip(imbalance, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE))

    def restarted(self, scaling: Scaling, z: Point, first: Array) -> Self:
        """The best beta is the ratio of the distances left to go. The last epoch's stand in."""
        ratio = spread(scaling, trees.subtract(z, self.start)) / self.beta
        ratio = jnp.where(
            ratio == 0, 1 / _STILL, jnp.where(ratio == jnp.inf, _STILL, positive_or(ratio, 1))
        )
        evidence = jnp.clip(ratio * jnp.sqrt(self.imbalance), 1 / _MOST_EVIDENCE, _MOST_EVIDENCE)
        beta, limit = (
            jnp.where(first, 1, evidence**_SMOOTHING) * self.beta,
            jnp.finfo(ratio.dtype).max ** _RANGE,
        )
        return self._with(beta=jnp.clip(beta, 1 / limit, limit), start=z)
