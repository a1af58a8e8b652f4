"""The interior-point form on boxes, for the user's own operators.

It makes one run. If that gets stuck it gives up, and `_programmes/combined.py` goes on.
"""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import StepReport, status_if
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._interior.flat import Flat
from sqp_jax._interior.form import Interior
from sqp_jax._interior.run import Run
from sqp_jax._jax.trees import Node, select


class State(Node):
    run: Run
    # The best answer so far, and its residual.
    best: Point
    least: Array


class Nonlinear(Interior):
    def init(self, problem: Problem, start: Point) -> State:
        flat = Flat.of(problem)
        return State(
            Run.at(flat, flat.flattened(start)), start, jnp.full((), jnp.inf, problem._dtype)
        )

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        flat = Flat.of(problem)
        run, report = state.run.advanced(flat, tol, remaining, jnp.ones_like(tol), self.one_step)
        assert report.residual is not None
        latest = flat.restored(report.point), report.residual
        better = ~jnp.asarray(report.provisional) & (report.residual < state.least)
        best, least = select(better, latest, (state.best, state.least))
        # Once the iterates have diverged, even the best of them may be far from a solution.
        stuck, trusted = run.is_stuck(tol), jnp.where(run.progress.ran_off, jnp.inf, least)
        point, residual = select(stuck, (best, trusted), latest)
        failure = status_if(stuck, Status.MAX_ITERATIONS)
        return State(run, best, least), report._with(
            point=point, residual=residual, failure=failure
        )
