"""The interior-point form on a QP. It finds its own certificates, and so needs no fallback.

A direction of unbounded descent does not prove a QP unbounded, since an infeasible one may have one
too. So once such a direction is found, the objective is set to 0, and a new run finds whether any
point is feasible.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import RUNNING, StepReport, status_if
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._core.verdict.certificates import certify
from sqp_jax._interior.flat import Flat
from sqp_jax._interior.form import Interior
from sqp_jax._interior.run import Run
from sqp_jax._interior.steps import LONGEST_WAIT
from sqp_jax._jax import trees
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node, largest, select

# A start that is too near the bounds can make the steps jam. So a run that is stuck is followed by
# one that starts this many times further inside, up to this many runs in all.
_WIDENING, _MAX_RUNS = 1e3, 3
# With no objective, nothing draws x back from such a distant start. Its huge terms would then hide
# a conflict between rows, and an infeasible QP would seem solved. So the start stays near enough
# for `tol` to reveal a conflict of this share of the data.
_MIN_CONFLICT = 1e-3
# A slow run aims for this share of `tol`, which takes it a step or two more.
_POLISHED = 1e-3


class State(Node):
    run: Run
    stuck_runs: Array
    # A direction of unbounded descent, or zero.
    ray: Arrays
    # The best answer so far, and its residual.
    best: Point
    least: Array


class Quadratic(Interior):
    def init(self, problem: Problem, start: Point) -> State:
        flat = Flat.of(problem)
        run = Run.at(flat, flat.flattened(start))
        count, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, problem._dtype)
        return State(run, count, trees.zeros_like(run.point.x), run.point, unknown)

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        flat, descends = Flat.of(problem), largest(state.ray) > 0
        flat = flat._with(operator=jax.tree.map(lambda v: jnp.where(descends, 0, v), flat.operator))
        margin = _WIDENING ** state.stuck_runs.astype(tol.dtype)
        has_no_objective = largest(flat.operator) == 0
        margin = jnp.where(has_no_objective, jnp.clip(_MIN_CONFLICT / tol, 1, margin), margin)
        run, report = state.run.advanced(flat, tol, remaining, margin, self.one_step)
        assert report.residual is not None
        measured, passed = ~jnp.asarray(report.provisional), report.residual <= tol

        def look(_: object) -> tuple[Array, Point]:
            values, multiplier = run.progress.drift
            drift = Point(tuple(jnp.split(values, [flat.n])), multiplier)
            return certify(flat.problem, run.units, run.point, drift, stalled)[:2]

        # A certificate is sought only after a step has been measured and has failed. Most QPs never
        # do so.
        stalled = (remaining > 0) & state.run.begun & measured & ~passed & (state.least > tol)
        nothing = jnp.array(RUNNING, jnp.int32), trees.zeros_like(run.point)
        status, certificate = when(stalled, look, nothing)
        found, unbounded = status == int(Status.UNBOUNDED), descends & measured & passed
        status = status_if(status == int(Status.INFEASIBLE), Status.INFEASIBLE)

        residual = jnp.where(descends, jnp.inf, report.residual)
        better = measured & (residual < state.least)
        best, least = select(better, (run.point, residual), (state.best, state.least))
        stuck = run.is_stuck(tol) & ~found & (status == RUNNING) & (least > tol)
        gives_up = stuck & (state.stuck_runs + 1 >= _MAX_RUNS)
        successor = State(
            run=select(stuck | found, run.restarted(), run),
            stuck_runs=state.stuck_runs + stuck.astype(jnp.int32),
            ray=select(found, certificate.x, state.ray),
            best=best,
            least=least,
        )
        # A slow run is tested at every step, so its first answer to pass is only just within `tol`.
        # It goes on for as long as each step keeps the residual within twice its best.
        is_slow = (run.progress.steps > LONGEST_WAIT) & (residual < 2 * state.least)
        is_slow &= ~run.is_stuck(0 * tol)
        polishing = (
            is_slow & passed & (residual > _POLISHED * tol) & (report.iterations < remaining)
        )
        point, residual = select(gives_up | (least <= tol), (best, least), (run.point, residual))
        ray = select(unbounded, state.ray, trees.zeros_like(state.ray))
        status = status_if(
            unbounded, Status.UNBOUNDED, status_if(gives_up, Status.MAX_ITERATIONS, status)
        )
        return successor, report._with(
            point=flat.restored(point),
            residual=residual,
            provisional=report.provisional | polishing,
            failure=status,
            certificate=flat.restored(certificate._with(x=ray)),
        )
