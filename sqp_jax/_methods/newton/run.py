"""One run of the method from a start: its steps, and the judgement of where they lead."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import when
from sqp_jax._base.trees import Node, largest, positive_or, select
from sqp_jax._core.problem import Point
from sqp_jax._methods.base import Findings
from sqp_jax._methods.newton import start
from sqp_jax._methods.newton.flat import Flat, is_quadratic
from sqp_jax._methods.newton.interior import Iterate, on_bounds
from sqp_jax._methods.newton.search import Model
from sqp_jax._methods.newton.steps import Progress, take_steps
from sqp_jax._methods.stopping.optimality import measure
from sqp_jax._methods.stopping.sizes import Floors, Reference
from sqp_jax._methods.tools.scaling import Scaling

# A run is stuck after so many futile steps in a row, or so many steps: twice what hard QPs take.
_MOST_FUTILE, _MOST_STEPS = 5, 100


class Outset(Node):
    """What a run finds at its start."""

    # The units, and the proportions in which the products of gaps and duals are kept.
    scaling: Scaling
    weights: Array
    # The entries of x that feel no force and enter no equation. They are left where they began.
    idle: Array


class Run(Node):
    reference: Reference
    progress: Progress
    outset: Outset
    # The last answer, its residual, and the floors of the sizes there.
    point: Point
    residual: Array
    floors: Floors
    # Whether the start has been judged. It may need no step at all.
    begun: Array

    @classmethod
    def at(cls, flat: Flat, point: Point) -> Self:
        """Only `point` and `reference` mean anything yet."""
        x, values = point.x[0], jnp.concatenate(point.x)
        pairs, one = jnp.stack([values] * 2), jnp.ones((), x.dtype)
        model = None if is_quadratic(flat.source) else Model(jnp.outer(x, x), x, x)
        return cls(
            reference=Reference.of(flat.problem, point),
            progress=Progress.at(Iterate(values, point.multiplier, pairs, pairs), model),
            outset=Outset(Scaling(point.multiplier, (x,), (x,)), values, jnp.zeros_like(x, bool)),
            point=point,
            residual=one,
            floors=Floors(one, one, jnp.ones_like(point.multiplier)),
            begun=jnp.zeros((), bool),
        )

    def restarted(self) -> Self:
        """A run from the point nearest to the origin."""
        point = Point(self.reference.anchor, jnp.zeros_like(self.point.multiplier))
        return self._with(point=point, begun=jnp.zeros_like(self.begun))

    def is_stuck(self, tol: Array) -> Array:
        spent = (self.progress.futile >= _MOST_FUTILE) | (self.progress.steps >= _MOST_STEPS)
        return self.begun & spent & (self.residual > tol)

    def advanced(
        self, flat: Flat, tol: Array, remaining: Array, margin: Array, singly: bool
    ) -> tuple[Self, Findings]:
        """Judge the start, or take steps and judge the last.

        With `singly` it takes one step, and reports on it even if no judgement is due. That report
        changes nothing, so a solve that is watched takes the same steps.
        """
        fresh, running = ~self.begun, remaining > 0
        most = jnp.where(fresh, 0, jnp.minimum(remaining, 1) if singly else remaining)
        progress = take_steps(flat, self.progress, self.outset.weights, self.floors, tol, most)
        steps = progress.steps - self.progress.steps
        idle = self.outset.idle
        if (model := progress.model) is not None:
            idle &= (model.value == 0) & jnp.all(model.jacobian == 0, axis=0)
        point = on_bounds(flat, progress.z, progress.scales)
        point = point._with(x=(jnp.where(idle, self.point.x[0], point.x[0]), point.x[1]))
        point = select(fresh, self.point, point)
        judged = measure(flat.problem, self.reference, point, tol)
        due, passed = fresh | progress.due | (steps == remaining), judged.worst <= tol

        found = judged.floors
        floors = found._with(
            length=positive_or(found.length, self.floors.length),
            price=positive_or(found.price, self.floors.price),
            accounted=jnp.where(fresh, 1, found.accounted),
        )
        floors, residual = select(due, (floors, judged.worst), (self.floors, self.residual))
        parts = when(
            running & fresh & ~passed,
            lambda _: self._first_iterate(flat, margin),
            (progress, self.outset),
        )
        successor = type(self)(
            self.reference, *parts, judged.point, residual, floors, running | self.begun
        )
        movement = largest(trees.subtract(judged.point, self.point))
        return successor, Findings(
            point=judged.point,
            movement=jnp.where(fresh & ~passed, jnp.inf, movement),
            # Judging a start counts only if that is all there is to do.
            iterations=jnp.where(fresh & passed, 1, steps),
            residual=judged.worst,
            provisional=~due,
        )

    def _first_iterate(self, flat: Flat, margin: Array) -> tuple[Progress, Outset]:
        x, model = self.point.x[0], self.progress.model
        force, J = flat.operator(x), flat.hessian if model is None else flat.jacobian(x)
        terms = flat.terms(J)
        parts = start.connected_parts(terms)
        scaling = start.equilibrate(terms, parts)
        z, weights = start.first_iterate(flat, x, force, terms, parts, scaling, margin)
        if model is not None:
            sizes = jnp.abs(force) + jnp.abs(J) @ jnp.abs(x)
            model = Model.at(J, force, sizes).after(z.values[: flat.n] - x)
        idle = (force == 0) & (jnp.ones(len(terms), x.dtype) @ terms == 0)
        return Progress.at(z, model), Outset(scaling, weights, idle)
