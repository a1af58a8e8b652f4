"""A floor and a ceiling whose gap is singular, or nearly so. Between them lies a *slab*.

Along an eigenvector of the gap with a small eigenvalue g, both cones press on X at once. Their
multipliers are then about 1 / sqrt(g), or do not exist, and plain ADMM takes as long to reach them.
So the cones are stated in the gap's eigenbasis E, where each direction is stretched by its own
factor 1 / w. At g = 0, w is 0 too, which reduces the problem to the range of the gap.

    a X = origin + K(V),   K(V) = E (w w' * V) E',   with V between the stretched floor and ceiling.

Entrywise bounds and weights stay on X. So the state has a part t for X, and a part s for the two
cones, and Douglas and Rachford's method alternates between two steps that are both exact. One
projects (t, s) on the subspace of all (origin + K(V), V, -V). The other moves the reflection of t
to its box, and that of s to the cones.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._jax.trees import Node, dot, largest, norm, positive_or, ratio, to_float32
from sqp_jax._linalg import rounding, spectral
from sqp_jax._linalg.spectral import PositivePart, adjoint, product
from sqp_jax._matrices.admm.constraint import BasePoint, BoxStep, Cones, Model, Shift, Terms
from sqp_jax._matrices.admm.problem import ConeCoupling, NearnessProblem
from sqp_jax._matrices.admm.stacked import hidden_violation

# w is g to this power. From 1/4 on, a violation of the stretched cones moves X by no more than its
# own size. At 3/8 the stretched multipliers become as small as the stretched gap. The fewest
# iterations are between the two.
_POWER = 0.3
# In a null direction no multiplier need exist. The one that is returned is that of a width of eps
# to this power. Its error, and the derivative's, is about that width, and its rounding is less.
_NULL_POWER = 0.45

Pair = tuple[Array, Array]


class Axes(Node):
    """The stretched eigenbasis of the gap."""

    cone: PSDCone
    vectors: Array
    widths: Array
    # The point nearest to 0 on the segment from the floor to the ceiling, and the matrices b for
    # which V - b[0] and -V - b[1] must be semidefinite.
    origin: Array
    bounds: Array

    @classmethod
    def of(cls, problem: NearnessProblem) -> Self:
        cone, floor, gap = problem.cone, problem.rhs[0], -problem.rhs[0] - problem.rhs[1]
        values, vectors = spectral.decompose(cone._matrix(gap))
        rotated = cls(cone, vectors, values, floor, gap).rotated(gap)
        sizes, E = jnp.abs(jnp.diagonal(rotated)), jnp.abs(vectors)
        # An eigenvalue is 0 if it is within the rounding of the entries that make it up.
        entries = jnp.sum(jnp.abs(cone._matrix(problem.rhs)), axis=0)
        noise = max(float(jnp.finfo(gap.dtype).eps), rounding.DATA_NOISE)
        is_null = sizes <= noise * jnp.sum(E * product(entries, E), axis=0)
        # A direction that is wider than X is large needs no stretching, however wide another is.
        Q = problem.distance.centre
        size = jnp.maximum(*(norm(problem.metric * X) for X in (Q, problem.box.domain.project(Q))))
        wide = jnp.minimum(largest(sizes), positive_or(size / len(Q) ** 0.5, jnp.inf))
        widths = jnp.where(is_null, 0, jnp.minimum(sizes / wide, 1) ** _POWER)
        stretched = rotated * positive_or(1 / jnp.outer(widths, widths), 0)
        share = jnp.clip(-ratio(dot(floor, gap), dot(gap, gap)), 0, 1)
        bounds = jnp.stack([-share * stretched, (share - 1) * stretched])
        return cls(cone, vectors, widths, floor + share * gap, bounds)

    @property
    def squeeze(self) -> Array:
        """w w'."""
        return jnp.outer(self.widths, self.widths)

    @property
    def room(self) -> Array:
        """A bound on each entry of V: the geometric mean of two diagonal entries of the gap."""
        roots = jnp.sqrt(jnp.abs(jnp.diagonal(self.bounds[0] + self.bounds[1])))
        return jnp.outer(roots, roots)

    def unbalanced(self, stretched: Array, force: Array, squeeze: Array) -> Array:
        """What the cones' `stretched` multipliers leave of a `force` on X, stretched likewise."""
        return squeeze * self.rotated(force) - stretched[0] + stretched[1]

    def _turned(self, left: Array, points: Array) -> Array:
        left = left.reshape((1,) * (points.ndim - 2) + left.shape)
        matrices = product(left, self.cone._matrix(points), adjoint(left))
        return self.cone._point(spectral.symmetrise(matrices))

    def rotated(self, points: Array) -> Array:
        return self._turned(adjoint(self.vectors), points)

    def unrotated(self, points: Array) -> Array:
        return self._turned(self.vectors, points)

    def nearest(self, t: Array, s: Array) -> Pair:
        """K(V) and (V, -V), for the V that brings them nearest to t and s."""
        w = self.squeeze
        V = (w * self.rotated(t) + s[0] - s[1]) / (w**2 + 2)
        return self.unrotated(w * V), jnp.stack([V, -V])

    def by_cone(self, stretched: Array, force: Array) -> Array:
        """Semidefinite multipliers whose difference is `force`, from nearby `stretched` ones."""
        widths = jnp.maximum(self.widths, jnp.finfo(force.dtype).eps ** _NULL_POWER)
        w = jnp.outer(widths, widths)
        rest = self.unbalanced(stretched, force, w)
        positive = self.cone._projected(rest)
        return self.unrotated((stretched + jnp.stack([positive, positive - rest])) / w[None])


class State(Node):
    axes: Axes
    t: Array
    s: Array


class Slab(Cones):
    axes: Axes
    t: Array
    s: Array
    # The projection of (t, s) on the subspace.
    point: Array
    sides: Array
    # What the cones add to the reflection of s, which is lambda / beta, and its decomposition.
    pressure: Array
    excess: PositivePart

    first_beta: ClassVar[float] = 2.5
    goal_power: ClassVar[float] = 0.4

    @classmethod
    def start(cls, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> State:
        axes, level = Axes.of(problem), problem.metric * x
        most, w = axes.room, axes.squeeze
        V = jnp.clip(axes.rotated(level - axes.origin) * positive_or(1 / w, 0), -most, most)
        s = jnp.stack([V, -V]) + w[None] * axes.rotated(multiplier) / beta
        return State(axes, level - (multiplier[0] - multiplier[1]) / beta, s)

    @classmethod
    def of(cls, problem: NearnessProblem, state: State) -> Self:
        axes = state.axes
        point, sides = axes.nearest(state.t - axes.origin, state.s)
        shortfall = axes.bounds - (2 * sides - state.s)
        excess = problem.cone._dual_linearised(shortfall)
        pressure = excess.value(shortfall)
        return cls(axes, state.t, state.s, axes.origin + point, sides, pressure, excess)

    def pull(self, problem: NearnessProblem) -> Pair:
        return problem.metric * (2 * self.point - self.t), problem.metric**2

    def step(self, problem: NearnessProblem, x: Array) -> Pair:
        return problem.metric * x - self.point, self.sides - self.s + self.pressure

    def terms(self, problem: NearnessProblem, x: Array, multiplier: Array, beta: Array) -> Terms:
        a, (miss, sides) = problem.metric, self.step(problem, x)
        # A force that the cones leave unbalanced moves X, though not beyond the slab. In a thin
        # direction, it is far larger than it looks in the stretched cones.
        axes, w = self.axes, self.axes.squeeze
        unbalanced = beta * axes.unbalanced(self.pressure, self.point - self.t, w)
        drift = jnp.clip(unbalanced * positive_or(1 / w, 0), -w * axes.room, w * axes.room)
        # Either cone is missed by at most the sum of two of these.
        parts = miss[None], axes.unrotated(jnp.concatenate([sides, drift[None]]))
        violation = 2**0.5 * jnp.concatenate(parts) / a[None]
        force, values = a * beta * (self.point - self.t), self.excess.values
        return Terms(force, violation, hidden_violation(problem, values))

    def slackness(self, problem: NearnessProblem, x: Array) -> tuple[Any, Any]:
        return (self.point - self.t, self.pressure), self.step(problem, x)

    def multiplier(self, problem: NearnessProblem, beta: Array) -> Array:
        return beta * self.axes.by_cone(self.pressure, self.point - self.t)

    def snapshot(self) -> Pair:
        return self.point, self.t - self.point

    def ray(self, problem: NearnessProblem, x: Array, unit: Array) -> Array:
        miss, sides = (part / unit for part in self.step(problem, x))
        return self.axes.by_cone(problem.cone._projected(sides), -miss)

    def rescaled(self, shrink: Array) -> Self:
        # The state's reflection is what was decomposed, so that is rescaled and reflected back.
        t = self.point + shrink * (self.point - self.t)
        s = 2 * self.sides - self.s + (1 - shrink) * self.pressure
        point, sides = self.axes.nearest(t - self.axes.origin, s)
        point += self.axes.origin
        pressure, excess = shrink * self.pressure, self.excess.stretched(shrink)
        return type(self)(self.axes, 2 * point - t, 2 * sides - s, point, sides, pressure, excess)

    def model(self, problem: NearnessProblem, box: BoxStep, base: BasePoint) -> Model:
        vectors = self.axes.vectors.astype(spectral.matching_dtype(self.axes.vectors, jnp.float32))
        axes = self.axes._with(vectors=vectors, widths=to_float32(self.axes.widths))
        couple = to_float32(problem.box.coupling)
        return _Linearised(base, axes, couple, self.excess.derivative(jnp.float32))

    def state(self) -> State:
        return State(self.axes, self.t, self.s)

    @classmethod
    def no_move(cls, state: State) -> Pair:
        return jnp.zeros_like(state.t), jnp.zeros_like(state.s)

    @classmethod
    def moved(cls, problem: NearnessProblem, state: State, move: Pair, unit: Array) -> State:
        t, s = (unit * problem.cone._symmetrised(part).astype(unit.dtype) for part in move)
        return State(state.axes, state.t + t, state.s + s)


class _Linearised(Model):
    """A move changes t and s. The response is in the point, and in the step of s."""

    axes: Axes
    couple: ConeCoupling
    derivative: Callable[[Array], Array]

    def respond(self, move: Pair) -> Pair:
        point, sides = self.axes.nearest(*move)
        return point, sides - move[1] - self.derivative(2 * sides - move[1])

    def pull(self, move: Pair, response: Pair) -> Array:
        return self.couple.metric * (2 * response[0] - move[0])

    def step(self, move: Pair, response: Pair, shift: Shift) -> Pair:
        changes = self.couple.metric * shift.x - response[0], response[1]
        parts = zip(self.base.step, changes, move, strict=True)
        t, s = (step + change - self.base.damping * part for step, change, part in parts)
        return t, s
