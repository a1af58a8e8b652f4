"""A nearness problem with linear constraints, for the methods that need one right-hand side."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.couplings import Coupling, LinearFunction, Segment
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.solution import Solution
from sqp_jax._engine.options import Options
from sqp_jax._engine.solve import search
from sqp_jax._methods.nearness.problem import NearnessProblem


def _both(cones: Coupling, rows: Coupling, x: Array) -> Array:
    return jnp.concatenate([cones.apply(x).ravel(), rows.apply(x)])


def search_flattened(
    problem: NearnessProblem, init: Point, options: Options, valid: Array
) -> Solution:
    """Solve with the cones' equations and the rows end to end, and a third block for the rows."""
    assert problem.rows is not None
    (box, slack), rows, cut = problem.blocks, problem.rows, problem.rhs.size
    m, minus = len(rows.norms), jnp.full((), -1, problem._dtype)
    both = LinearFunction(
        jax.tree_util.Partial(_both, box.coupling, rows.coupling), box.shape, (cut + m,)
    )
    blocks = [
        box._with(coupling=both),
        slack._with(coupling=Segment(minus, 0, m)),
        Block(Zero(), Segment(minus, cut, 0), rows.limits, (m,)),
    ]
    flat = Problem(blocks, jnp.pad(problem.rhs.ravel(), (0, m)))
    multiplier = init.multiplier and jnp.concatenate([part.ravel() for part in init.multiplier])
    start = Point((*init.x, rows.coupling.apply(init.x[0])), multiplier)
    solution = search(flat, start, options, valid)

    def parted(point: Point) -> Point:
        y = point.multiplier
        return Point(point.x[:2], (y[:cut].reshape(problem.rhs.shape), y[cut:]))

    point = parted(Point(solution.x, solution.multiplier))
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=parted(solution.certificate),
        average=solution.average and parted(solution.average),
    )
