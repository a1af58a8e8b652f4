"""One run of the interior-point method from one start: its steps, and the test of their result."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import StepReport
from sqp_jax._core.problem import Point
from sqp_jax._core.verdict.optimality import measure
from sqp_jax._core.verdict.sizes import Floors
from sqp_jax._core.verdict.units import Units
from sqp_jax._interior.flat import Flat, is_quadratic
from sqp_jax._interior.iterate import Iterate, connected_parts, first_iterate, on_bounds
from sqp_jax._interior.line_search import Model
from sqp_jax._interior.steps import Progress, take_steps
from sqp_jax._jax import trees
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node, largest, positive_or, select

# A run is stuck after this many steps in a row without progress, or this many in all, which is
# twice what hard QPs take. Without these limits, the fallback would never start.
_MAX_FUTILE, _MAX_STEPS = 5, 100


class Setup(Node):
    """What a run computes once, at its start."""

    # The proportions in which the products of gaps and duals are kept.
    weights: Array
    # The entries of x that enter no equation and have no cost. They keep their starting value.
    idle: Array


class Run(Node):
    units: Units
    progress: Progress
    setup: Setup
    # The last answer, its residual, and the minimum sizes that the stopping test found there.
    point: Point
    residual: Array
    floors: Floors
    # Whether the start has been tested. A warm start may need no step at all.
    begun: Array

    @classmethod
    def at(cls, flat: Flat, point: Point) -> Self:
        """A run that has not begun. All fields but `point` and `units` are placeholders."""
        x, values = point.x[0], jnp.concatenate(point.x)
        pairs, one = jnp.stack([values] * 2), jnp.ones((), x.dtype)
        model = None if is_quadratic(flat.source) else Model(jnp.outer(x, x), x, x)
        units = Units.of(flat.problem, point.x)
        return cls(
            units=units,
            progress=Progress.at(Iterate(values, point.multiplier, pairs, pairs), model),
            setup=Setup(values, jnp.zeros_like(x, bool)),
            point=point,
            residual=one,
            floors=Floors(units.lengths, 1 / units.rows, jnp.ones_like(point.multiplier)),
            begun=jnp.zeros((), bool),
        )

    def restarted(self) -> Self:
        """A run from the point nearest to the origin."""
        point = Point(self.units.anchor, jnp.zeros_like(self.point.multiplier))
        return self._with(point=point, begun=jnp.zeros_like(self.begun))

    def is_stuck(self, tol: Array) -> Array:
        spent = (self.progress.futile >= _MAX_FUTILE) | (self.progress.steps >= _MAX_STEPS)
        return self.begun & spent & (self.residual > tol)

    def advanced(
        self, flat: Flat, tol: Array, remaining: Array, margin: Array, one_step: bool
    ) -> tuple[Self, StepReport]:
        """Test the start, or take steps and test the last.

        With `one_step` it takes a single step, and reports on it even if no test is due. That
        report does not change the state, so recording a history does not change the steps.
        """
        fresh, running = ~self.begun, remaining > 0
        most = jnp.where(fresh, 0, jnp.minimum(remaining, 1) if one_step else remaining)
        progress = take_steps(flat, self.progress, self.setup.weights, self.floors, tol, most)
        steps = progress.steps - self.progress.steps
        point = select(fresh, self.point, self._answer(flat, progress))
        measured = measure(flat.problem, self.units, point, tol)
        due, passed = fresh | progress.due | (steps == remaining), measured.worst <= tol
        floors, residual = select(
            due, (self._floors_after(measured.floors), measured.worst), (self.floors, self.residual)
        )
        # A start that fails the test gives way to the first interior point.
        parts = when(
            running & fresh & ~passed,
            lambda _: self._first_iterate(flat, margin),
            (progress, self.setup),
        )
        successor = type(self)(
            self.units, *parts, measured.point, residual, floors, running | self.begun
        )
        movement = largest(trees.subtract(measured.point, self.point))
        return successor, StepReport(
            point=measured.point,
            movement=jnp.where(fresh & ~passed, jnp.inf, movement),
            # Testing a start counts as an iteration only if the start passes.
            iterations=jnp.where(fresh & passed, 1, steps),
            residual=measured.worst,
            provisional=~due,
        )

    def _answer(self, flat: Flat, progress: Progress) -> Point:
        """The iterate put on its active bounds, with each idle entry left at its starting value."""
        idle = self.setup.idle
        if (model := progress.model) is not None:  # a nonlinear operator may have woken one
            idle &= (model.value == 0) & jnp.all(model.jacobian == 0, axis=0)
        point = on_bounds(flat, progress.z, progress.scales)
        return point._with(x=(jnp.where(idle, self.point.x[0], point.x[0]), point.x[1]))

    def _floors_after(self, found: Floors) -> Floors:
        """The minimum sizes that a test has `found`, with the earlier ones where it found none.

        The multipliers of a start say nothing, so all of each counts as accounted for.
        """
        return found._with(
            lengths=tuple(map(positive_or, found.lengths, self.floors.lengths)),
            prices=positive_or(found.prices, self.floors.prices),
            accounted=jnp.where(self.begun, found.accounted, 1),
        )

    def _first_iterate(self, flat: Flat, margin: Array) -> tuple[Progress, Setup]:
        x, model = self.point.x[0], self.progress.model
        force, J = flat.operator(x), flat.hessian if model is None else flat.jacobian(x)
        terms = flat.terms(J)
        parts = connected_parts(terms)
        z, weights = first_iterate(flat, x, force, terms, parts, self.units, margin)
        if model is not None:
            sizes = jnp.abs(force) + jnp.abs(J) @ jnp.abs(x)
            model = Model.at(J, force, sizes).after(z.values[: flat.n] - x)
        idle = (force == 0) & (jnp.ones(len(terms), x.dtype) @ terms == 0)
        return Progress.at(z, model), Setup(weights, idle)
