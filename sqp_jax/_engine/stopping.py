"""The two stopping rules."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import rounding
from sqp_jax._base.control import when
from sqp_jax._base.trees import Node, largest, ratio, select
from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods.base import Findings
from sqp_jax._methods.stopping.optimality import measure, without_multiplier_if
from sqp_jax._methods.stopping.sizes import Reference

# Where projections are dear, the KKT residual is foretold from the step. It is measured only if
# that is within this factor of `tol`, or once the iterations have grown by the share below.
_NEARLY, _GROWTH = 5, 2
# Under the step rule the KKT residual may be this many times `tol`, up to the second figure.
_STEP_SLACK, _LOOSEST = 1e3, 0.1


class Memory(Node):
    # The first step. And at the last measure: the iterations, and the residual over the step.
    first_movement: Array
    measured_at: Array
    proportion: Array

    @classmethod
    def blank(cls, unknown: Array) -> Self:
        return cls(unknown, jnp.zeros((), jnp.int32), unknown)


class Judgement(Node):
    residual: Array
    converged: Array
    point: Point
    memory: Memory


class Judge(Node):
    problem: Problem
    # None if the method measures its own residual.
    reference: Reference | None
    tol: Array

    def _measure(self, findings: Findings) -> tuple[Array, Array]:
        """The residual, and whether it is that of the point with a multiplier of 0."""
        if self.reference is None:
            assert findings.residual is not None
            return findings.residual, jnp.zeros((), bool)
        residuals = measure(self.problem, self.reference, findings.point, self.tol)
        return residuals.worst, residuals.floors.price == 0

    def by_kkt(
        self,
        findings: Findings,
        memory: Memory,
        iterations: Array,
        running: Array,
        must: Array | bool,
    ) -> Judgement:
        """The optimality conditions. They `must` be measured if the residual is to be reported."""
        if must is True or self.reference is None or self.problem._on_boxes:
            residual, cleared = self._measure(findings)
            point = without_multiplier_if(cleared, findings.point)
            passed = (residual <= self.tol) & jnp.logical_not(findings.provisional)
            return Judgement(residual, passed, point, memory)
        foretold = memory.proportion * findings.movement
        overdue = iterations > memory.measured_at + memory.measured_at // _GROWTH
        due = running & (must | overdue | ~(foretold > _NEARLY * self.tol))
        unmeasured = foretold, jnp.zeros((), bool)
        residual, cleared = when(due, lambda _: self._measure(findings), unmeasured)
        point = without_multiplier_if(cleared, findings.point)
        learnt = memory._with(measured_at=iterations, proportion=residual / findings.movement)
        return Judgement(residual, due & (residual <= self.tol), point, select(due, learnt, memory))

    def by_step(self, findings: Findings, memory: Memory, running: Array) -> Judgement:
        """The paper's rule: max|z - predictor| over its first value."""
        first = jnp.where(
            jnp.isfinite(memory.first_movement), memory.first_movement, findings.movement
        )
        # A start that already solves the problem moves only by rounding, then and ever after.
        still = findings.movement <= rounding.of_formula(first.dtype) * largest(findings.point)
        residual = jnp.where(still, 0, ratio(findings.movement, first))
        # Steps also shrink when R grows, so a point that is plainly no solution does not pass.
        loosest = jnp.minimum(_STEP_SLACK * self.tol, _LOOSEST)
        passed = when(
            running & (residual <= self.tol),
            lambda _: self._measure(findings)[0] <= loosest,
            jnp.zeros((), bool),
        )
        return Judgement(residual, passed, findings.point, memory._with(first_movement=first))
