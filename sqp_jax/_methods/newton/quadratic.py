"""Newton's method on a QP. It needs no other method, since it finds its own certificates.

An infeasible QP may have a direction of endless descent too. So once one is found, the objective is
set to 0, and a new run learns whether any point is feasible.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import when
from sqp_jax._base.trees import Node, largest, select
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._methods.base import RUNNING, Findings, verdict
from sqp_jax._methods.newton.flat import Flat
from sqp_jax._methods.newton.run import Run
from sqp_jax._methods.stopping.certificates import certify
from sqp_jax._methods.stopping.units import find_units

# A start that is too near the bounds can jam. So a run that is stuck is followed by one that starts
# this many times further inside, up to so many runs in all.
_WIDENING, _MOST_RUNS = 1e3, 3
# With no objective, nothing draws x back from such a start, and its huge terms would excuse rows
# that conflict. So the start must still let `tol` reveal a conflict of this share of the data.
_LEAST_CONFLICT = 1e-3


class State(Node):
    run: Run
    stuck_runs: Array
    # A direction of endless descent, or zero.
    ray: Arrays
    # The best answer so far, and its residual.
    best: Point
    least: Array


def init(problem: Problem, start: Point) -> State:
    flat = Flat.of(problem)
    run = Run.at(flat, flat.flattened(start))
    count, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, problem._dtype)
    return State(run, count, trees.zeros_like(run.point.x), run.point, unknown)


def step(
    problem: Problem, state: State, tol: Array, remaining: Array, singly: bool
) -> tuple[State, Findings]:
    flat, descends = Flat.of(problem), largest(state.ray) > 0
    flat = flat._with(operator=jax.tree.map(lambda v: jnp.where(descends, 0, v), flat.operator))
    margin = _WIDENING ** state.stuck_runs.astype(tol.dtype)
    aimless = largest(flat.operator) == 0
    margin = jnp.where(aimless, jnp.clip(_LEAST_CONFLICT / tol, 1, margin), margin)
    run, findings = state.run.advanced(flat, tol, remaining, margin, singly)
    assert findings.residual is not None
    judged, passed = ~jnp.asarray(findings.provisional), findings.residual <= tol

    def look(_: object) -> tuple[Array, Point]:
        values, multiplier = run.progress.drift
        drift = Point(tuple(jnp.split(values, [flat.n])), multiplier)
        return certify(flat.problem, find_units(flat.problem, run.outset.scaling), run.point, drift)

    # Most QPs are solved before a second judgement, and need not pay for the search.
    stalled = (remaining > 0) & state.run.begun & judged & ~passed
    nothing = jnp.array(RUNNING, jnp.int32), trees.zeros_like(run.point)
    status, certificate = when(stalled, look, nothing)
    found, unbounded = status == int(Status.UNBOUNDED), descends & judged & passed
    status = verdict(status == int(Status.INFEASIBLE), Status.INFEASIBLE)

    residual = jnp.where(descends, jnp.inf, findings.residual)
    better = judged & (residual < state.least)
    best, least = select(better, (run.point, residual), (state.best, state.least))
    stuck = run.is_stuck(tol) & ~found & (status == RUNNING)
    gives_up = stuck & (state.stuck_runs + 1 >= _MOST_RUNS)
    successor = State(
        run=select(stuck | found, run.restarted(), run),
        stuck_runs=state.stuck_runs + stuck.astype(jnp.int32),
        ray=select(found, certificate.x, state.ray),
        best=best,
        least=least,
    )
    point, residual = select(gives_up, (best, least), (run.point, residual))
    ray = select(unbounded, state.ray, trees.zeros_like(state.ray))
    status = verdict(unbounded, Status.UNBOUNDED, verdict(gives_up, Status.MAX_ITERATIONS, status))
    return successor, findings._with(
        point=flat.restored(point),
        residual=residual,
        verdict=status,
        certificate=flat.restored(certificate._with(x=ray)),
    )
