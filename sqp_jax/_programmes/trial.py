"""A short trial of the first-order form, before the interior-point form factorises anything.

An easy sparse problem takes the first-order form less time than one dense factorisation. So that
form first gets about so much time. The trial counts as one iteration, as a factorisation does.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import RUNNING, StepReport
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._interior.form import Interior
from sqp_jax._jax.caching import bounded_jit
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.trees import Node, all_finite, select, static, zeros_of
from sqp_jax._splitting import restarted
from sqp_jax._splitting.restarted import FirstOrder
from sqp_jax._splitting.simultaneous import Simultaneous

_FIRST_ORDER = FirstOrder(Simultaneous())


class State(Node):
    start: Point
    tried: Array
    # The interior-point form's state. It is zeros until the trial has failed.
    newton: Any


class Trial(Interior):
    newton: Interior
    # The most first-order iterations.
    budget: int = static()

    def init(self, problem: Problem, start: Point) -> State:
        shapes = jax.eval_shape(_newton_init, self.newton, problem, start)
        blank = zeros_of(shapes)
        return State(start, jnp.zeros((), bool), blank)

    def step(
        self,
        problem: Problem,
        state: State,
        tol: Array,
        remaining: Array,
    ) -> tuple[State, StepReport]:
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
        return State(state.start, state.tried | by_trial, inner), report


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
    Carry = tuple[restarted.State, StepReport, Array]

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
