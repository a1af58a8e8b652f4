"""Newton's method on the user's own operators, and the first-order form if it gets stuck.

That happens at a kink, on an operator that is not monotone, and on a problem with no solution,
which the first-order form then proves.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base.caching import bounded_jit
from sqp_jax._base.control import when
from sqp_jax._base.trees import Node, select
from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods.base import Findings
from sqp_jax._methods.general import restarted
from sqp_jax._methods.general.simultaneous import Simultaneous
from sqp_jax._methods.newton.flat import Flat
from sqp_jax._methods.newton.run import Run

# The first-order form goes on from the best answer. But that may be far off if its residual is
# above this, or if the iterates ran off. It then begins from the user's start.
_USEFUL = 1e-3
_first_order_init = bounded_jit(restarted.init)


class State(Node):
    run: Run
    start: Point
    # The best answer so far, and the residual that a better one must beat.
    best: Point
    least: Array
    first_order: restarted.State
    handed_over: Array


def init(problem: Problem, start: Point) -> State:
    flat = Flat.of(problem)
    shapes = jax.eval_shape(_first_order_init, Simultaneous(), problem, start)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    bar = jnp.full((), _USEFUL, problem._dtype)
    return State(Run.at(flat, flat.flattened(start)), start, start, bar, blank, jnp.zeros((), bool))


def step(
    problem: Problem, state: State, tol: Array, remaining: Array, singly: bool
) -> tuple[State, Findings]:
    flat, running = Flat.of(problem), remaining > 0
    by_newton, by_first_order = running & ~state.handed_over, running & state.handed_over

    def newton(_: object) -> tuple[Run, Findings]:
        most = jnp.where(by_newton, remaining, 0)
        run, findings = state.run.advanced(flat, tol, most, jnp.ones_like(tol), singly)
        return run, _filled(problem, findings._with(point=flat.restored(findings.point)))

    def first_order(_: object) -> tuple[restarted.State, Findings]:
        most = jnp.where(by_first_order, remaining, 0)
        inner, findings = restarted.step(Simultaneous(), problem, state.first_order, tol, most)
        return inner, _filled(problem, findings)

    blank = _filled(problem, Findings(state.best, jnp.zeros_like(tol), residual=state.least))
    run, findings = when(by_newton, newton, (state.run, blank))
    assert findings.residual is not None
    better = ~findings.provisional & (findings.residual < state.least)
    best, least = select(better, (findings.point, findings.residual), (state.best, state.least))
    stuck = by_newton & run.is_stuck(tol)
    inner, findings = when(by_first_order, first_order, (state.first_order, findings))
    begin = select(run.progress.ran_off, state.start, best)
    inner = when(stuck, lambda _: _first_order_init(Simultaneous(), problem, begin), inner)
    return State(run, state.start, best, least, inner, state.handed_over | stuck), findings


def _filled(problem: Problem, findings: Findings) -> Findings:
    """The findings with an array in every field that either form uses."""
    return findings._with(
        iterations=jnp.asarray(findings.iterations, jnp.int32),
        provisional=jnp.asarray(findings.provisional),
        verdict=jnp.asarray(findings.verdict, jnp.int32),
        certificate=findings.certificate or problem._zeros(),
        not_monotone=jnp.asarray(findings.not_monotone),
    )
