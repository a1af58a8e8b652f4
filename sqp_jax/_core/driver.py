"""The one loop that runs every method."""

import dataclasses
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core import progress, resuming
from sqp_jax._core.barriers import interior
from sqp_jax._core.method import RUNNING, Form, Method, StepReport, status_if
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Solution, Status
from sqp_jax._core.verdict.optimality import (
    estimate,
    measure_in_sets,
    without_multiplier_if,
)
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax.control import batch_maximum, for_members, varying_like, when, while_loop
from sqp_jax._jax.functions import bounded_jit
from sqp_jax._jax.reductions import All, AllFinite, at_once
from sqp_jax._jax.trees import Node, all_finite, largest, ratio, select, static, zeros_of
from sqp_jax._linalg import rounding

# The two stopping rules: the optimality (KKT) conditions, and the paper's rule on the step.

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
        """The residual, and whether it is that of the point with a multiplier of 0.

        If the method keeps eigenbases, the residual is only an estimate.
        """
        if self.units is None:
            assert report.residual is not None
            return report.residual, jnp.zeros((), bool)
        residuals = estimate(self.problem, self.units, report.point, self.tol, report.bases)
        return residuals.worst, residuals.is_unpriced

    def true_residual(self, report: StepReport) -> Array:
        """The residual of what is returned for the report's point, by true decompositions."""
        if not report.bases.kept:
            return self._measure(report)[0]
        units = self.units or report.units
        assert units is not None
        return measure_in_sets(self.problem, units, report.point, self.tol, report.bases).worst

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
        expected = memory.proportion * report.movement
        overdue = iterations > memory.measured_at + memory.measured_at // 2
        due = running & (must | overdue | ~(expected > _NEAR_TOL * self.tol))
        unmeasured = expected, jnp.zeros((), bool)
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
            lambda _: self.true_residual(report) <= loosest,
            jnp.zeros((), bool),
        )
        return Decision(residual, passed, report.point, memory._with(first_movement=first))


# The loop.


class Options(Node):
    """Checked options. The method's parameters and `tol` may be traced."""

    method: Method
    tol: Any
    max_iterations: int | None = static()
    criterion: str = static()
    history: bool = static()
    progress: bool = static()
    # The state that `init` has saved, if any, and the length of the array in which this solve saves
    # its own. None is as long as that needs, and 1 saves nothing.
    saved: Any = None
    saved_length: int | None = static(default=1)
    differentiate_unconverged: bool = static(default=False)

    def tolerance(self, dtype: Any) -> Any:
        if self.tol is not None:
            return self.tol
        return 1e-6 if dtype == np.float64 else 1e-4


class _Outcome(Node):
    """What is returned if the solve ends now."""

    point: Point
    residual: Array
    status: Array
    iterations: Array
    history: Array | None
    certificate: Point | None
    not_monotone: Array


class _Loop(Node):
    state: Any
    memory: Memory
    outcome: _Outcome


def iterate(problem: Problem, init: Point | None, options: Options, valid: Array) -> Solution:
    """Run the method on a prepared problem until it ends. Nothing is differentiated here."""
    method, dtype = options.method, problem._dtype
    if options.history or options.progress or options.criterion == "step":
        method = method._reporting_each_step()
    if options.history and options.criterion == "kkt":
        method = method._recording()
    tol = jnp.asarray(options.tolerance(dtype), dtype)
    limit = options.max_iterations or method._max_iterations
    start, status = _begin(problem, init, valid)
    state = method.init(problem, start)
    # Only the default method learns enough as it goes for its state to be worth saving.
    resumes = isinstance(method, Form)
    saves = resumes and options.saved_length != 1
    if saves or (resumes and options.saved is not None):
        key = resuming.checksum(problem, method, state)
        state = resuming.restored(options.saved, key, state)
    count = jnp.zeros((), jnp.int32)
    _, shapes = jax.eval_shape(_step, method, problem, state, tol, count)
    rule = StoppingRule(
        problem, Units.of(problem, start.x) if shapes.residual is None else None, tol
    )

    def advance(loop: _Loop) -> _Loop:
        # Under `vmap` this runs for members that have ended too. They get no iterations to spend.
        last = loop.outcome
        running = last.status == RUNNING
        remaining = jnp.where(running, limit - last.iterations, 0)
        state, report = _step(method, problem, loop.state, tol, remaining)
        iterations = last.iterations + report.iterations
        ends = (iterations >= limit) | (report.failure != RUNNING)
        must = options.history or options.progress or ends
        if options.criterion == "kkt":
            decision = rule.by_kkt(report, loop.memory, iterations, running, must)
        else:
            decision = rule.by_step(report, loop.memory, running)
        # A point that is not finite ends the solve, and the one before it is returned.
        finite = all_finite(decision.point)
        point, residual = select(
            finite, (decision.point, decision.residual), (last.point, last.residual)
        )
        converged = decision.converged
        if options.criterion == "kkt" and report.bases.kept:
            # That residual is an estimate, and a verdict needs true decompositions. The barrier
            # ends the step, so that its arrays are not held beside the verdict's.
            state, point = jax.lax.optimization_barrier((state, point))
            due, kept = running & (converged | must), report._with(point=point)
            residual = when(due, lambda _: rule.true_residual(kept), residual)
            converged = due & (residual <= tol)
        status = status_if(
            converged,
            Status.CONVERGED,
            status_if(iterations >= limit, Status.MAX_ITERATIONS),
        )
        status = jnp.where(report.failure == RUNNING, status, report.failure)
        status = status_if(~finite, Status.NUMERICAL_FAILURE, status)

        history = last.history
        if history is not None:
            history = _recorded(history, last.iterations, report, residual)
        if options.progress:
            progress.show(method._measure, running, iterations, residual, tol, status == RUNNING)
        not_monotone = jnp.asarray(report.not_monotone)
        new = _Outcome(
            point, residual, status, iterations, history, report.certificate, not_monotone
        )
        state = for_members(running, state, loop.state) if saves else state
        return _Loop(state, decision.memory, for_members(running, new, last))

    no_proof = zeros_of(shapes.certificate)
    unknown = jnp.full((), jnp.nan, dtype)
    history = jnp.full(limit, unknown) if options.history else None
    first = _Outcome(start, unknown, status, count, history, no_proof, jnp.zeros((), bool))
    # With one condition for a whole batch, `vmap` need not keep a copy of each member's state.
    loop = while_loop(
        lambda loop: batch_maximum(loop.outcome.status == RUNNING),
        advance,
        _Loop(state, Memory.blank(unknown), first),
    )
    # Steps with an eigenbasis leave their blocks only nearly in their cones.
    point, average = (
        z and z._with(x=shapes.bases.in_sets(problem, z.x))
        for z in (loop.outcome.point, method._average(loop.state))
    )
    solution = _solution(problem, loop.outcome._with(point=point), average)
    if not saves:
        blank = resuming.nothing(options.saved_length)
        return solution._with(_saved=varying_like(blank, solution.status))
    ran_out = (solution.status == int(Status.MAX_ITERATIONS)) & (solution.iterations >= limit)
    saved = resuming.saved(loop.state, jnp.where(ran_out, key, 0), options.saved_length)
    return solution._with(_saved=varying_like(saved, solution.status))


def _recorded(history: Array, before: Array, report: StepReport, residual: Array) -> Array:
    """The history with a step's iterations. One that was not measured stays NaN."""
    places = jnp.arange(len(history), dtype=jnp.int32) - before
    if report.history is not None:
        within = (places >= 0) & (places < report.iterations)
        history = jnp.where(within, jnp.take(report.history, places, mode="clip"), history)
    return jnp.where((places >= 0) & (places == report.iterations - 1), residual, history)


@bounded_jit
def _step(
    method: Method, problem: Problem, state: Any, tol: Array, remaining: Array
) -> tuple[Any, StepReport]:
    """Call the method's `step`, and fill in the fields that a plain `Step` lacks.

    It is jitted so that a solve traces it only once.
    """
    with jax.default_matmul_precision("highest"):
        state, step = method.step(problem, state, tol, remaining)
    chex.assert_trees_all_equal_shapes_and_dtypes(step.point, problem._zeros())
    report = StepReport(**{f.name: getattr(step, f.name) for f in dataclasses.fields(step)})
    failure = report.failure
    if step.failed is not None:
        failure = status_if(jnp.any(step.failed), step.status, failure)
    return state, report._with(
        failed=None,
        movement=jnp.asarray(report.movement, problem._dtype),
        iterations=jnp.asarray(report.iterations, jnp.int32),
        failure=jnp.asarray(failure, jnp.int32),
    )


def _begin(problem: Problem, init: Point | None, valid: Array) -> tuple[Point, Array]:
    """The starting point and the first status.

    The point lies in the sets and, if possible, where the operators are finite.
    """
    zero = problem._zeros()
    x = problem._nearest_to_origin() if init is None else problem.project(init.x)
    multiplier = zero.multiplier if init is None or init.multiplier is None else init.multiplier
    numbers = [leaf for leaf in jax.tree.leaves(problem) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    defined, has_no_nan = at_once(
        [AllFinite(force) for force in problem.evaluate(x)],
        All([~jnp.isnan(leaf) for leaf in numbers]),
    )
    finite = jnp.all(jnp.stack(defined))
    # An operator may be undefined on the boundary, as a price is at zero output.
    if not problem._is_projection:
        x = tuple(
            jnp.where(is_defined, part, inside)
            for part, inside, is_defined in zip(x, interior(problem, x), defined, strict=True)
        )
        finite = all_finite(problem.evaluate(x))
    status = jnp.where(finite, RUNNING, Status.NUMERICAL_FAILURE)
    status = jnp.where(valid & (finite | has_no_nan), status, Status.INVALID_INPUT)
    return Point(x, multiplier), status.astype(jnp.int32)


def _solution(problem: Problem, outcome: _Outcome, average: Point | None) -> Solution:
    refused = outcome.status == int(Status.INVALID_INPUT)
    point = jax.tree.map(lambda part: jnp.where(refused, jnp.nan, part), outcome.point)
    # XLA would allocate constant zeros before the loop, and hold their memory throughout. This
    # scalar is always 0, but depends on the loop's result, so the arrays are made afterwards.
    late_zero = jnp.where(outcome.status == RUNNING, jnp.ones_like(outcome.residual), 0)
    zero = jax.tree.map(lambda part: part + late_zero, problem._zeros())
    certificate = outcome.certificate or zero
    return Solution(
        x=point.x,
        multiplier=point.multiplier,
        status=outcome.status,
        iterations=outcome.iterations,
        residual=outcome.residual,
        history=outcome.history,
        certificate=Point(certificate.x or zero.x, certificate.multiplier),
        average=average,
        relative_gap=None,
        _not_monotone=outcome.not_monotone,
        _hidden=None,
        _saved=None,
    )
