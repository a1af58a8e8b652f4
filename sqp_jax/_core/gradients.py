"""Derivatives of a solution, from its optimality conditions.

A solution is a fixed point u = T(u, data) of the step of one of the default method's forms,
whichever method found it.
So (I - dT/du) u' = (dT/ddata) data', which GMRES solves. A problem of moderate size
gets a dense factorisation as its preconditioner, and a large one forms no matrix.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.driver import Options
from sqp_jax._core.method import Form
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Solution, Status
from sqp_jax._jax.batching import mesh_of
from sqp_jax._jax.control import varying_like, while_loop
from sqp_jax._jax.trees import Node, largest, norm, positive_or, with_transpose
from sqp_jax._linalg.krylov import Linear, gmres_cycle

# GMRES restarts when its basis has this many entries, so that the basis stays in cache. But it
# takes at least the second number of steps, or it would stagnate. That many are also enough
# if the preconditioner is a factorisation.
_BASIS_ENTRIES, _SHORTEST_CYCLE = 2**18, 10
# Progress is reviewed after each round of this many steps. GMRES gives up after this many rounds,
# or if a round leaves more than this share of the residual, as when the system has no solution.
_ROUND_STEPS, _MAX_ROUNDS, _STALLED = 300, 300, 0.97
# For each precision in bits: the relative residual that GMRES aims for, and the largest that is
# accepted. Beyond that, the derivative is NaN.
_GOALS = {64: (1e-7, 2e-6), 32: (1e-5, 1e-3)}
# Away from a solution, the system may have no solution either. So there this share of the residual
# is added to its diagonal. That bounds the derivative, and its effect vanishes with the residual.
_DAMPING = 1e-2


class _Standing(Node):
    """Whether a point gets a derivative, and the damping if it is not a solution."""

    is_usable: Array
    damping: Array | None


def with_derivative(form: Form, problem: Problem, solution: Solution, options: Options) -> Solution:
    """The same solution, with `x` and `multiplier` now functions of the problem's data."""
    standing = _Standing(solution.converged, None)
    if options.differentiate_unconverged:
        ran_out = solution.status == int(Status.MAX_ITERATIONS)
        damping = jnp.where(ran_out, _DAMPING * jnp.fmin(solution.residual, 1), 0)
        standing = _Standing(solution.converged | ran_out, damping)
    point = _attach(form, problem, Point(solution.x, solution.multiplier), standing)
    return solution._with(x=point.x, multiplier=point.multiplier)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(form: Form, problem: Problem, point: Point, standing: _Standing) -> Point:
    return point


@_attach.defjvp
def _attach_jvp(
    form: Form, primals: tuple[Problem, Point, _Standing], tangents: Any
) -> tuple[Point, Point]:
    problem, point, standing = primals
    # A second derivative passes through this rule, and must see the point move too.
    point = _attach(form, problem, point, standing)
    with mesh_of(primals), jax.default_matmul_precision("highest"):
        # In reverse mode this drops whatever an unusable member has computed, even if that is NaN.
        change = jax.tree.map(
            lambda v: jnp.where(standing.is_usable, v, 0) if _is_inexact(v) else v, tangents[0]
        )
        found = _derivative(form, problem, point, standing, change)
        return point, _nan_unless(standing.is_usable, found, tangents[0])


def _nan_unless(is_usable: Array, derivative: Point, change: Problem) -> Point:
    """The derivative along `change`, or NaN if it is not usable.

    A gradient is then NaN only if it asks about this member. So a loss that masks the member out
    has a gradient, even in what the members share. A factor of NaN would spoil that too.
    """
    every = [jnp.sum(jnp.real(v)) for v in jax.tree.leaves(change) if _is_inexact(v)]

    def mark(is_nan: Array, like: Array) -> Array:
        return jnp.where(is_nan, jnp.nan, jnp.zeros_like(like))

    def marked(part: Array) -> Array:
        link = jnp.broadcast_to(sum(v.astype(part.dtype) for v in every), part.shape)
        return part + with_transpose(
            lambda v: mark(~is_usable, v),
            lambda v: mark(~is_usable & (v != 0), v),
            varying_like(link, is_usable),
        )

    return jax.tree.map(marked, derivative)


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def _derivative(
    form: Form, problem: Problem, point: Point, standing: _Standing, change: Problem
) -> Point:
    u, advance = form.fixed_point(problem, point)
    _, linear = jax.linearize(advance, problem, u)
    still, damping = jax.tree.map(_zero_tangent, problem), standing.damping
    is_rough = False if damping is None else damping > 0

    def system(v: Array) -> Array:
        return (v if damping is None else v + damping.astype(v.dtype) * v) - linear(still, v)[0]

    inverse = form.preconditioner(problem, point, system, u)

    def solve(matvec: Linear, rhs: Array, transposed: bool = False) -> Array:
        def precondition(v: Array) -> Array:
            return jax.linear_transpose(inverse, v)(v)[0] if transposed else inverse(v)

        # A member that has no derivative must not delay the others.
        rhs = jnp.where(standing.is_usable, rhs, 0)
        entries = 0 if form._is_factorised else _BASIS_ENTRIES
        length = min(rhs.size, max(_SHORTEST_CYCLE, entries // rhs.size))
        return _solve_linear(matvec, rhs, precondition, length, is_rough)

    rhs = linear(change, jnp.zeros_like(u))[0]
    du = jax.lax.custom_linear_solve(system, rhs, solve, functools.partial(solve, transposed=True))
    return linear(change, du)[1]


def _zero_tangent(leaf: Array) -> Any:
    if _is_inexact(leaf):
        return jnp.zeros_like(leaf)
    return np.zeros(jnp.shape(leaf), jax.dtypes.float0)


class _Search(Node):
    x: Array
    residual: Array
    # The residual's norm when the round began, and whether the last round gained too little.
    checkpoint: Array
    stalled: Array
    cycles: Array


def _solve_linear(
    matvec: Linear, rhs: Array, precondition: Linear, length: int, is_rough: Array | bool
) -> Array:
    """Solve the system by cycles of GMRES. If that fails the result is NaN, unless it `is_rough`.

    I - dT/du may be singular. But T is nonexpansive, so the null space and the range meet only in
    0, and GMRES then finds a solution whenever there is one.
    """
    wanted, accepted = _GOALS[jnp.finfo(rhs.dtype).bits]
    top = positive_or(largest(rhs), 1)
    scale = top * positive_or(norm(rhs / top), 1)
    rhs = rhs / scale
    per_round = max(2, _ROUND_STEPS // length)

    def unfinished(s: _Search) -> Array:
        return (norm(s.residual) > 2 * wanted) & ~s.stalled & (s.cycles < _MAX_ROUNDS * per_round)

    def improve(s: _Search) -> _Search:
        goal = jnp.where(unfinished(s), wanted, jnp.inf).astype(rhs.dtype)
        x = s.x + precondition(
            gmres_cycle(lambda v: matvec(precondition(v)), s.residual, length, goal)
        )
        residual = rhs - matvec(x)
        size, cycles = norm(residual), s.cycles + 1
        better, review = size < norm(s.residual), cycles % per_round == 0
        return _Search(
            jnp.where(better, x, s.x),
            jnp.where(better, residual, s.residual),
            jnp.where(review, size, s.checkpoint),
            ~better | (review & (size > _STALLED * s.checkpoint)),
            cycles,
        )

    first = _Search(
        jnp.zeros_like(rhs), rhs, norm(rhs), jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    )
    found = while_loop(unfinished, improve, first)
    return jnp.where((norm(found.residual) <= accepted) | is_rough, scale * found.x, jnp.nan)
