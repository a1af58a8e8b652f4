"""The rule for the penalty beta, in the units of the equilibrated problem.

The best beta is about the ratio of the distances that the multiplier and x still have to go. At
each restart, the distances that they covered in the last epoch stand in for those.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.barriers import Barriers
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.scaling import Scaling, without_noise
from sqp_jax._core.verdict.optimality import Residuals
from sqp_jax._core.verdict.units import Units, geometric_mean
from sqp_jax._jax import trees
from sqp_jax._jax.reductions import Norm, at_once
from sqp_jax._jax.trees import Node, positive_or
from sqp_jax._linalg import rounding

# The ratio of the primal to the dual residual also moves beta, and is clipped to the first factor.
# The whole estimate is clipped to the second. Either ratio is 0 or infinite if one side has
# converged.
_MAX_IMBALANCE, _MAX_CHANGE = 1e2, 1e3
# For the first beta, an entry of f counts as at most this many times a typical one. A beta that
# matched one huge cost would inflate the multipliers, and they might never recover.
_OUTLIER = 1e3
# beta moves this share of the way to its estimate, on a logarithmic scale, so that one unusual
# epoch does not undo the rest.
_SMOOTHING = 0.6
# On a projection problem without acceleration, beta starts at this many times the operators' slope.
# It stays at least that high while each epoch leaves at most the share `_FAST` of the step.
# Without this floor, problem (6.1) takes up to twice the iterations.
_OVER_SLOPE = 12
_FAST = 0.5
# With barriers, beta stays below this many times the ratio of f(x) to x.
_BARRIER_RANGE = 1e2
# beta stays within this power of the largest float, so that its square does not overflow.
_RANGE = 0.3


def multiplier_ratio(scaling: Scaling, z: Point) -> Array:
    """The norm of the multiplier, over that of the variables that enter a constraint."""
    x = trees.multiply(scaling.coupled, trees.divide(z.x, scaling.columns))
    return jnp.divide(*at_once(Norm(z.multiplier / scaling.rows), Norm(x)))


def most_beta(main: Problem, scaling: Scaling, barriers: Barriers, z: Point) -> Array:
    """A limit on beta for a problem with barriers, or else infinity.

    An entry near a barrier hardly moves, whatever the multiplier does. The ratio of their moves
    would then raise beta without end. So beta stays within a multiple of f(x) over x.
    """
    d, gaps = scaling.columns, barriers.distances(z.x)
    slopes = trees.multiply(barriers.curvature(main, z.x, z.multiplier), gaps)
    forces = jax.tree.map(lambda f, s, d: d * (jnp.abs(f) + s), main.evaluate(z.x), slopes, d)
    most = _BARRIER_RANGE * jnp.divide(*at_once(Norm(forces), Norm(trees.divide(z.x, d))))
    return jnp.where(trees.largest(gaps) > 0, positive_or(most, jnp.inf), jnp.inf)


def _without_outliers(forces: list[Arrays]) -> list[Arrays]:
    """The operators' values, with huge entries clipped."""
    sizes = jax.tree.map(lambda *f: positive_or(jnp.maximum(*map(jnp.abs, f)), 0), *forces)
    most = _OUTLIER * trees.harmonic_mean(without_noise(sizes))
    clipped: list[Arrays] = jax.tree.map(lambda f: jnp.clip(f, -most, most), forces)
    return clipped


def _expected_norm(problem: Problem, units: Units, scaling: Scaling) -> Array:
    """A guess at the Euclidean norm of x, in the units of the equilibrated problem.

    It is what the constraints force on x. If they hold at the anchor, it is a typical bound, or how
    far the operators would move x.
    """
    (main, slack), d = problem._without_slack(), scaling.columns
    violation = main.violation(units.anchor[: len(main.blocks)])
    violation -= 0 if slack is None else slack.project(violation)
    forced = trees.norm((scaling.rows * violation, trees.divide(units.anchor, d)))
    costs = trees.multiply(units.cost_lengths, units.lengths)
    bounds = tuple(s._extent(x) for s, x in zip(problem._domains, units.anchor, strict=True))
    typical = geometric_mean([trees.divide(lengths, d) for lengths in (costs, bounds)])
    own = geometric_mean(trees.divide(units.lengths, d))
    return jnp.where(forced > rounding.DATA_NOISE**0.5 * typical, forced, positive_or(typical, own))


def _most_reaction(problem: Problem, units: Units, scaling: Scaling) -> Array:
    """A limit on the norm of A' multiplier, from blocks whose only cost is a norm, or infinity.

    Such a block balances no more than its weight, however large the other blocks' costs are.
    """
    most = jnp.full((), jnp.inf, problem._dtype)
    for i, block in enumerate(problem.blocks):
        if block.domain._has_term and isinstance(block.operator, Zero):
            weights = block.domain._cost(units.anchor[i]) * scaling.coupled[i] * scaling.columns[i]
            most = jnp.minimum(most, positive_or(trees.norm(weights), jnp.inf))
    return most


class Penalty(Node):
    """beta, and what its rule remembers."""

    beta: Array
    # The floor on beta, and the step's length at the last restart and at the last check.
    least: Array
    earlier: Array
    step: Array
    # Where the epoch began, and the last ratio of the primal to the dual residual.
    start: Point
    imbalance: Array

    @classmethod
    def _starting(cls, beta: Array, least: Array, start: Point) -> Self:
        unknown = jnp.full_like(beta, jnp.inf)
        return cls(beta, least, unknown, unknown, start, jnp.ones_like(beta))

    @classmethod
    def from_slopes(cls, problem: Problem, units: Units, scaling: Scaling, start: Point) -> Self:
        """The first beta for a projection problem that is solved without acceleration."""
        pairs = zip(problem.blocks, scaling.columns, strict=True)
        beta = _OVER_SLOPE * trees.largest([block.operator.slope * d**2 for block, d in pairs])
        return cls._starting(beta, beta, start)

    @classmethod
    def first(cls, problem: Problem, units: Units, scaling: Scaling, start: Point) -> Self:
        """The first beta for any other problem: a typical f(x), over a typical x."""
        d = scaling.columns
        length = _expected_norm(problem, units, scaling)
        typical_entry = length / sum(part.size for part in units.anchor) ** 0.5
        away = problem.evaluate(problem.project(trees.add_scaled(units.anchor, typical_entry, d)))
        parts = zip(problem._domains, units.forces, units.constants, strict=True)
        at_anchor = tuple(constant if s._has_term else force for s, force, constant in parts)
        near, far = _without_outliers([trees.multiply(d, f) for f in (at_anchor, away)])
        near, far = positive_or(trees.norm(near), 0), positive_or(trees.norm(far), 0)
        force = jnp.minimum(jnp.maximum(near, far), _most_reaction(problem, units, scaling))
        beta = positive_or(force / length, 1)
        return cls._starting(beta, jnp.zeros_like(beta), start)

    def observed(self, residuals: Residuals, step: Array) -> Self:
        imbalance = jnp.nan_to_num(residuals.primal / residuals.dual, nan=1)
        imbalance = jnp.clip(imbalance, 1 / _MAX_IMBALANCE, _MAX_IMBALANCE)
        return self._with(imbalance=imbalance, step=step)

    def restarted_if(self, due: Array, beta: Array, z: Point) -> Self:
        new = self._with(beta=beta, least=self._limit, earlier=self.step, start=z)
        return trees.select(due, new, self)

    @property
    def _limit(self) -> Array:
        """The floor on beta. It ends after a slow epoch, as a large beta magnifies rounding."""
        return jnp.where(self.step <= _FAST * self.earlier, self.least, 0)

    def next_beta(self, scaling: Scaling, z: Point, first: Array) -> Array:
        """The beta for the epoch that starts at z. The `first` epoch keeps the first beta."""
        ratio = multiplier_ratio(scaling, trees.subtract(z, self.start)) / self.beta
        ratio = jnp.where(jnp.isnan(ratio), 1, ratio)
        change = jnp.clip(ratio * jnp.sqrt(self.imbalance), 1 / _MAX_CHANGE, _MAX_CHANGE)
        beta, limit = (
            jnp.where(first, 1, change**_SMOOTHING) * self.beta,
            jnp.finfo(ratio.dtype).max ** _RANGE,
        )
        return jnp.clip(jnp.maximum(beta, self._limit), 1 / limit, limit)
