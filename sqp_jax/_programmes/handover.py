"""The interior-point form on the user's own operators, with the first-order form as a fallback.

Newton's method may get stuck at a kink, on an operator that is not monotone, or on a problem with
no solution. The first-order form then takes over, and solves the problem or finds a certificate.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import StepReport
from sqp_jax._core.problem import Point, Problem
from sqp_jax._interior.flat import Flat
from sqp_jax._interior.form import Interior
from sqp_jax._interior.run import Run
from sqp_jax._jax.caching import bounded_jit
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node, select, zeros_of
from sqp_jax._splitting import restarted
from sqp_jax._splitting.restarted import FirstOrder
from sqp_jax._splitting.simultaneous import Simultaneous

# The first-order form goes on from Newton's best answer if its residual is below this, and the
# iterates did not diverge. A worse answer may be far from the solution, so the user's start is used
# instead.
_USEFUL = 1e-3
_FIRST_ORDER = FirstOrder(Simultaneous())
_first_order_init = bounded_jit(_FIRST_ORDER.init)


class State(Node):
    run: Run
    start: Point
    # The best answer so far, and the residual that a better one must beat.
    best: Point
    least: Array
    first_order: restarted.State
    handed_over: Array


class Handover(Interior):
    def init(self, problem: Problem, start: Point) -> State:
        flat = Flat.of(problem)
        shapes = jax.eval_shape(_first_order_init, problem, start)
        blank = zeros_of(shapes)
        bar = jnp.full((), _USEFUL, problem._dtype)
        return State(
            Run.at(flat, flat.flattened(start)), start, start, bar, blank, jnp.zeros((), bool)
        )

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        flat, running = Flat.of(problem), remaining > 0
        by_newton, by_first_order = running & ~state.handed_over, running & state.handed_over

        def newton(_: object) -> tuple[Run, StepReport]:
            most = jnp.where(by_newton, remaining, 0)
            run, report = state.run.advanced(flat, tol, most, jnp.ones_like(tol), self.one_step)
            return run, report._with(point=flat.restored(report.point)).filled(problem)

        def first_order(_: object) -> tuple[restarted.State, StepReport]:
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
        return State(run, state.start, best, least, inner, state.handed_over | stuck), report
