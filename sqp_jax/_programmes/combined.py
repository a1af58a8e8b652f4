"""The two forms that combine the interior-point method with the first-order one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import RUNNING, StepReport
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._interior.flat import Flat
from sqp_jax._interior.form import Interior
from sqp_jax._interior.run import Run
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.functions import bounded_jit
from sqp_jax._jax.trees import Node, all_finite, select, static, zeros_of
from sqp_jax._splitting.first_order import FirstOrder, FirstOrderState
from sqp_jax._splitting.iterations import Simultaneous

# The interior-point form on the user's own operators, with the first-order form as a fallback.
#
# Newton's method may get stuck at a kink, on an operator that is not monotone, or on a problem with
# no solution. The first-order form then takes over, and solves the problem or finds a certificate.

# The first-order form goes on from Newton's best answer if its residual is below this, and the
# iterates did not diverge. A worse answer may be far from the solution, so the user's start is used
# instead.
_USEFUL = 1e-3
_FIRST_ORDER = FirstOrder(Simultaneous())
_first_order_init = bounded_jit(_FIRST_ORDER.init)


class HandoverState(Node):
    run: Run
    start: Point
    # The best answer so far, and the residual that a better one must beat.
    best: Point
    least: Array
    first_order: FirstOrderState
    handed_over: Array


class Handover(Interior):
    def init(self, problem: Problem, start: Point) -> HandoverState:
        flat = Flat.of(problem)
        shapes = jax.eval_shape(_first_order_init, problem, start)
        blank = zeros_of(shapes)
        bar = jnp.full((), _USEFUL, problem._dtype)
        return HandoverState(
            Run.at(flat, flat.flattened(start)), start, start, bar, blank, jnp.zeros((), bool)
        )

    def step(
        self, problem: Problem, state: HandoverState, tol: Array, remaining: Array
    ) -> tuple[HandoverState, StepReport]:
        flat, running = Flat.of(problem), remaining > 0
        by_newton, by_first_order = running & ~state.handed_over, running & state.handed_over

        def newton(_: object) -> tuple[Run, StepReport]:
            most = jnp.where(by_newton, remaining, 0)
            run, report = state.run.advanced(flat, tol, most, jnp.ones_like(tol), self.one_step)
            return run, report._with(point=flat.restored(report.point)).filled(problem)

        def first_order(_: object) -> tuple[FirstOrderState, StepReport]:
            most = jnp.where(by_first_order, remaining, 0)
            inner, report = _FIRST_ORDER.step(problem, state.first_order, tol, most)
            return inner, report.filled(problem)

        blank = StepReport(state.best, jnp.zeros_like(tol), residual=state.least).filled(problem)
        run, report = when(by_newton, newton, (state.run, blank))
        assert report.residual is not None
        better = ~report.provisional & (report.residual < state.least)
        best, least = select(better, (report.point, report.residual), (state.best, state.least))
        stuck = by_newton & run.is_stuck(tol)
        inner, report = when(by_first_order, first_order, (state.first_order, report))
        begin = select(run.progress.ran_off, state.start, best)
        inner = when(stuck, lambda _: _first_order_init(problem, begin), inner)
        return HandoverState(
            run, state.start, best, least, inner, state.handed_over | stuck
        ), report


# A short trial of the first-order form, before the interior-point form factorises anything.
#
# An easy sparse problem takes the first-order form less time than one dense factorisation. So that
# form first gets about so much time. The trial counts as one iteration, as a factorisation does.


class TrialState(Node):
    start: Point
    tried: Array
    # The interior-point form's state. It is zeros until the trial has failed.
    newton: Any


class Trial(Interior):
    newton: Interior
    # The most first-order iterations.
    budget: int = static()

    def init(self, problem: Problem, start: Point) -> TrialState:
        shapes = jax.eval_shape(_newton_init, self.newton, problem, start)
        blank = zeros_of(shapes)
        return TrialState(start, jnp.zeros((), bool), blank)

    def step(
        self,
        problem: Problem,
        state: TrialState,
        tol: Array,
        remaining: Array,
    ) -> tuple[TrialState, StepReport]:
        by_trial, by_newton = (remaining > 0) & ~state.tried, (remaining > 0) & state.tried
        unknown = jnp.full_like(tol, jnp.inf)
        blank = StepReport(state.start, unknown, residual=unknown).filled(problem)

        def newton(_: object) -> tuple[Any, StepReport]:
            form = self.newton._with(one_step=self.one_step)
            inner, report = form.step(
                problem, state.newton, tol, jnp.where(by_newton, remaining, 0)
            )
            return inner, report.filled(problem)

        inner, report = when(by_newton, newton, (state.newton, blank))
        budget = jnp.where(by_trial, jnp.int32(self.budget), 0)
        report = when(by_trial, lambda _: _trial(problem, state.start, tol, budget, blank), report)
        failed = by_trial & _is_open(report, tol)
        inner = when(failed, lambda _: _newton_init(self.newton, problem, state.start), inner)
        return TrialState(state.start, state.tried | by_trial, inner), report


@bounded_jit  # it is called in two places, and is traced once
def _newton_init(form: Interior, problem: Problem, start: Point) -> Any:
    return form.init(problem, start)


def _is_open(report: StepReport, tol: Array) -> Array:
    assert report.residual is not None
    return ~(report.residual <= tol) & (report.failure == RUNNING)


def _trial(
    problem: Problem, start: Point, tol: Array, budget: Array, blank: StepReport
) -> StepReport:
    """The first-order form's report, once it has ended or has spent its budget."""
    Carry = tuple[FirstOrderState, StepReport, Array]

    def is_unfinished(carry: Carry) -> Array:
        return (carry[2] > 0) & _is_open(carry[1], tol)

    def advance(carry: Carry) -> Carry:
        left = jnp.where(is_unfinished(carry), carry[2], 0)
        inner, report = _FIRST_ORDER.step(problem, carry[0], tol, left)
        return inner, report.filled(problem), left - report.iterations

    first = _FIRST_ORDER.init(problem, start), blank, budget
    report = while_loop(is_unfinished, advance, first)[1]
    # A numerical failure is no verdict on the problem, so Newton's method still gets its turn.
    is_broken = (report.failure == int(Status.NUMERICAL_FAILURE)) | ~all_finite(report.point)
    return select(is_broken, blank, report._with(iterations=blank.iterations))
