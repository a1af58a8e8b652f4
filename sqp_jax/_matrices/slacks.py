"""A nearness problem as the paper's methods need it, with a slack for each constraint."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Coupling, LinearFunction, Segment
from sqp_jax._core.driver import Options
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Block, Point, Problem, slack_block
from sqp_jax._core.solution import Solution
from sqp_jax._matrices.admm.problem import NearnessProblem
from sqp_jax._programmes.solve import search


def search_with_slacks(
    problem: NearnessProblem, init: Point, options: Options, valid: Array
) -> Solution:
    """Solve with the slacks, and return a solution without them."""
    box = problem.box._with(coupling=problem.box.coupling.written_out())
    posed = Problem([box, slack_block(problem.cone, problem.rhs)], problem.rhs)
    start = init._with(x=(*init.x, problem.violation(init.x)))
    if problem.rows is not None:
        posed, start = _with_rows(problem, posed, start)
    solution = search(posed, start, options, valid)

    def restore(point: Point) -> Point:
        y, cut = point.multiplier, problem.rhs.size
        if problem.rows is not None:
            y = y[:cut].reshape(problem.rhs.shape), y[cut:]
        return Point(point.x[:1], y)

    point = restore(Point(solution.x, solution.multiplier))
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=restore(solution.certificate),
        average=solution.average and restore(solution.average),
    )


def _with_rows(problem: NearnessProblem, posed: Problem, start: Point) -> tuple[Problem, Point]:
    """The cones' equations and the rows end to end, with a third block for the rows."""
    (box, slack), rows, cut = posed.blocks, problem.given_rows, problem.rhs.size
    m, minus = len(rows.norms), jnp.full((), -1, problem._dtype)
    both = LinearFunction(
        jax.tree_util.Partial(_both, box.coupling, rows.coupling), box.shape, (cut + m,)
    )
    blocks = [
        box._with(coupling=both),
        slack._with(coupling=Segment(minus, 0, m)),
        Block(Zero(), Segment(minus, cut, 0), rows.limits, (m,)),
    ]
    multiplier = start.multiplier and jnp.concatenate([part.ravel() for part in start.multiplier])
    x = (*start.x, rows.coupling.apply(start.x[0]))
    return Problem(blocks, jnp.pad(problem.rhs.ravel(), (0, m))), Point(x, multiplier)


def _both(cones: Coupling, rows: Coupling, x: Array) -> Array:
    return jnp.concatenate([cones.apply(x).ravel(), rows.apply(x)])
