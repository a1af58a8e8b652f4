"""An interior-point form, with the first-order form before it or after it.

- **A trial before it.** An easy, large problem takes the first-order form less time than Newton's
  method. So that form may first get a budget of iterations, which count as one.
- **A fallback after it.** Newton's method may get stuck at a kink, on an operator that is not
  monotone, or on a problem with no interior or no solution. The first-order form then takes over,
  and solves the problem or finds a certificate.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.bases import Bases
from sqp_jax._core.method import RUNNING, FixedPoint, Form, StepReport
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._core.verdict.optimality import measure_in_sets
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.functions import bounded_jit
from sqp_jax._jax.trees import Node, all_finite, select, static, zeros_of
from sqp_jax._linalg.krylov import Linear
from sqp_jax._splitting.first_order import FirstOrder, FirstOrderState

# The fallback goes on from Newton's best answer if its residual is below this. A worse answer may
# be far from the solution, so the user's start is used instead.
_USEFUL = 1e-3
_TRIAL, _NEWTON, _FALLBACK = range(3)


class State(Node):
    stage: Array
    # Whether the stage has just begun, so that its form's state is still zeros, and its start.
    is_new: Array
    start: Point
    # The residual of the fallback's start, if that is Newton's answer.
    least: Array
    newton: Any
    first_order: FirstOrderState


class Combined(Form):
    newton: Form
    first_order: FirstOrder
    # The most iterations of the trial, which is skipped if this is 0.
    budget: int = static()
    falls_back: bool = static()

    _max_iterations: ClassVar[int] = FirstOrder._max_iterations
    _is_factorised: ClassVar[bool] = True

    def init(self, problem: Problem, start: Point) -> State:
        def blank(form: Form) -> Any:
            return zeros_of(jax.eval_shape(_init, form, problem, start))

        return State(
            stage=jnp.int32(_TRIAL if self.budget else _NEWTON),
            is_new=jnp.ones((), bool),
            start=start,
            least=jnp.full((), jnp.inf, problem._dtype),
            newton=blank(self.newton) if self.budget else _init(self.newton, problem, start),
            first_order=blank(self.first_order),
        )

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        by_trial, by_newton, by_fallback = (
            (remaining > 0) & (state.stage == stage) for stage in (_TRIAL, _NEWTON, _FALLBACK)
        )
        unknown = jnp.full_like(tol, jnp.inf)
        blank = StepReport(state.start, unknown, residual=unknown).filled(problem)

        def begun(form: Form, own: Any, wanted: Array) -> Any:
            return when(wanted & state.is_new, lambda _: _init(form, problem, state.start), own)

        def newton(given: tuple[Any, StepReport]) -> tuple[Any, StepReport]:
            own = begun(self.newton, given[0], by_newton) if self.budget else given[0]
            own, report = self.newton.step(problem, own, tol, jnp.where(by_newton, remaining, 0))
            return own, report.filled(problem)

        def first_order(given: tuple[Any, StepReport]) -> tuple[Any, StepReport]:
            own = begun(self.first_order, given[0], by_trial | by_fallback)
            most = jnp.where(by_trial, self.budget, jnp.where(by_fallback, remaining, 0))
            return self._iterated(problem, own, blank, tol, most, by_trial)

        inner, report = when(by_newton, newton, (state.newton, blank))
        outer, report = when(by_trial | by_fallback, first_order, (state.first_order, report))
        assert report.residual is not None

        # A numerical failure is no verdict on the problem, so Newton's method still gets its turn.
        is_broken = (report.failure == int(Status.NUMERICAL_FAILURE)) | ~all_finite(report.point)
        tried = select(is_broken, blank, report._with(iterations=blank.iterations))
        report = select(by_trial, tried, report)
        assert report.residual is not None
        stuck = by_newton & (report.failure == int(Status.MAX_ITERATIONS)) & self.falls_back
        start, least = select(
            stuck & (report.residual < _USEFUL),
            (report.point, report.residual),
            (state.start, state.least),
        )
        # If the fallback runs out of iterations without doing better, Newton's answer stands.
        is_worse = by_fallback & (report.iterations >= remaining) & (least < report.residual)
        is_worse &= report.failure == RUNNING
        point, residual = select(is_worse, (start, least), (report.point, report.residual))
        moves_on = by_trial | stuck
        successor = State(
            state.stage + moves_on.astype(jnp.int32), moves_on, start, least, inner, outer
        )
        failure = jnp.where(stuck, RUNNING, report.failure)
        return successor, report._with(point=point, residual=residual, failure=failure)

    def _iterated(
        self,
        problem: Problem,
        state: FirstOrderState,
        blank: StepReport,
        tol: Array,
        most: Array,
        to_the_end: Array,
    ) -> tuple[FirstOrderState, StepReport]:
        """One step of the first-order form or, `to_the_end`, up to `most` iterations."""
        Carry = tuple[FirstOrderState, StepReport, Array]

        def is_unfinished(carry: Carry) -> Array:
            _, report, left = carry
            assert report.residual is not None
            return (left > 0) & ~(report.residual <= tol) & (report.failure == RUNNING)

        def advance(carry: Carry) -> Carry:
            left = jnp.where(is_unfinished(carry), carry[2], 0)
            state, report = self.first_order.step(problem, carry[0], tol, left)
            report = _confirmed(problem, report.filled(problem), tol, left)
            return state, report, jnp.where(to_the_end, left - report.iterations, 0)

        first = state, blank, most
        return (while_loop(is_unfinished, advance, first) if self.budget else advance(first))[:2]

    def _reporting_each_step(self) -> Self:
        return self._with(newton=self.newton._reporting_each_step())

    def _members_at_once(self, problem: Problem) -> int | None:
        return self.newton._members_at_once(problem)

    def fixed_point(self, problem: Problem, point: Point) -> FixedPoint:
        return self.newton.fixed_point(problem, point)

    def preconditioner(self, problem: Problem, point: Point, linear: Linear, like: Array) -> Linear:
        return self.newton.preconditioner(problem, point, linear, like)


@bounded_jit  # it is called for its shapes too, and is traced once
def _init(form: Form, problem: Problem, start: Point) -> Any:
    return form.init(problem, start)


def _confirmed(problem: Problem, report: StepReport, tol: Array, remaining: Array) -> StepReport:
    """The report without its eigenbases. If it may be the last, it is checked without them."""
    bases, units = report.bases, report.units
    if not bases.kept:
        return report
    assert units is not None and report.residual is not None

    def exact(given: tuple[Point, Array]) -> tuple[Point, Array]:
        found = measure_in_sets(problem, units, given[0], tol, bases)
        return found.point, found.worst

    ends = (report.residual <= tol) | (report.failure != RUNNING) | (report.iterations >= remaining)
    point, residual = when(ends & (remaining > 0), exact, (report.point, report.residual))
    return report._with(point=point, residual=residual, bases=Bases.none(), units=None)
