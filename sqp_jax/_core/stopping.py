"""The two stopping rules: the optimality (KKT) conditions, and the paper's rule on the step."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import StepReport
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.verdict.optimality import measure, without_multiplier_if
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node, largest, ratio, select
from sqp_jax._linalg import rounding

# Measuring the KKT residual takes a projection. Where that is expensive (a PSD cone), the residual
# is estimated from the step's length, and is measured only if the estimate is within this factor of
# `tol`. It is also measured whenever the iterations have grown by half, in case the estimate has
# drifted.
_NEAR_TOL = 5
# Under the step rule, the KKT residual must also be within this many times `tol`, and below the
# second number. Steps shrink when R grows, so the step alone could pass a wrong answer.
_STEP_SLACK, _LOOSEST = 1e3, 0.1


class Memory(Node):
    """What the rules remember between iterations."""

    # The length of the first step.
    first_movement: Array
    # When the residual was last measured, and its ratio to the step's length then.
    measured_at: Array
    proportion: Array

    @classmethod
    def blank(cls, unknown: Array) -> Self:
        return cls(unknown, jnp.zeros((), jnp.int32), unknown)


class Decision(Node):
    """A rule's result for one iteration."""

    residual: Array
    converged: Array
    point: Point
    memory: Memory


class StoppingRule(Node):
    problem: Problem
    # None if the method measures its own residual.
    units: Units | None
    tol: Array

    def _measure(self, report: StepReport) -> tuple[Array, Array]:
        """The residual, and whether it is that of the point with a multiplier of 0."""
        if self.units is None:
            assert report.residual is not None
            return report.residual, jnp.zeros((), bool)
        residuals = measure(self.problem, self.units, report.point, self.tol)
        return residuals.worst, residuals.is_unpriced

    def by_kkt(
        self,
        report: StepReport,
        memory: Memory,
        iterations: Array,
        running: Array,
        must: Array | bool,
    ) -> Decision:
        """Test the optimality conditions. If `must` is true, an estimate will not do."""
        if must is True or self.units is None or self.problem._on_boxes:
            residual, cleared = self._measure(report)
            point = without_multiplier_if(cleared, report.point)
            passed = (residual <= self.tol) & jnp.logical_not(report.provisional)
            return Decision(residual, passed, point, memory)
        estimate = memory.proportion * report.movement
        overdue = iterations > memory.measured_at + memory.measured_at // 2
        due = running & (must | overdue | ~(estimate > _NEAR_TOL * self.tol))
        unmeasured = estimate, jnp.zeros((), bool)
        residual, cleared = when(due, lambda _: self._measure(report), unmeasured)
        point = without_multiplier_if(cleared, report.point)
        learnt = memory._with(measured_at=iterations, proportion=residual / report.movement)
        return Decision(residual, due & (residual <= self.tol), point, select(due, learnt, memory))

    def by_step(self, report: StepReport, memory: Memory, running: Array) -> Decision:
        """The paper's rule: max|z - predictor| over its first value."""
        first = jnp.where(
            jnp.isfinite(memory.first_movement), memory.first_movement, report.movement
        )
        # A start that already solves the problem moves only by rounding, then and ever after.
        still = report.movement <= rounding.of_formula(first.dtype) * largest(report.point)
        residual = jnp.where(still, 0, ratio(report.movement, first))
        loosest = jnp.minimum(_STEP_SLACK * self.tol, _LOOSEST)
        passed = when(
            running & (residual <= self.tol),
            lambda _: self._measure(report)[0] <= loosest,
            jnp.zeros((), bool),
        )
        return Decision(residual, passed, report.point, memory._with(first_movement=first))
