"""Solves a nearness problem from its checked arguments, and converts the result back."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.couplings import Coupling, LinearFunction, Segment
from sqp_jax._core.driver import Options
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Block, Point, Problem, slack_block
from sqp_jax._core.sets.box import FixedDiagonal
from sqp_jax._core.solution import Solution
from sqp_jax._jax.batching import on_own_device
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced, when
from sqp_jax._jax.sharding import split_as
from sqp_jax._jax.trees import Node, normalised, static
from sqp_jax._linalg.spectral import matching_dtype
from sqp_jax._matrices.admm import conflicts
from sqp_jax._matrices.admm.problem import Factors, NearnessProblem
from sqp_jax._matrices.admm.rounds import ADMM
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.diagonal import DiagonalNewton
from sqp_jax._matrices.factoring import Choice, choose_statement
from sqp_jax._matrices.fixed_blocks import NullSpace
from sqp_jax._matrices.posing import Coordinates, pose
from sqp_jax._matrices.sets import Face
from sqp_jax._matrices.ties import search_with_groups
from sqp_jax._programmes.choice import is_fastest
from sqp_jax._programmes.solve import search


def solve_nearness(
    data: Data, start: Point | None, options: Options, valid: Array | bool, dtype: Any
) -> Solution:
    choice = choose_statement(data, dtype) if is_fastest(options.method) else Choice()
    factors, suits, is_slab = choice
    if data.scales is not None and suits is not False:  # the factors are for the unscaled cones
        suits = is_traced(data.scales) and suits & jnp.all(data.scales == 1)
    # A flag that is known now becomes part of the programme, and only the others are its data.
    flags = _Flag.of(suits), _Flag.of(is_slab)
    factors, order = None if suits is False else factors, len(data.target)
    solution = _solve(data, start, options, valid, factors, flags, dtype=dtype, order=order)
    # Inside a caller's `jit`, only the caller's own array is sure to have kept its sharding.
    return _split_like(data.target, solution) if is_traced(data.target) else solution


def _split_like(target: Array, solution: Solution) -> Solution:
    x, zero = (
        split_as(jax.lax.stop_gradient(target), v) for v in (solution.x, solution.certificate.x)
    )
    return solution._with(x=x, certificate=solution.certificate._with(x=zero))


class _Flag(Node):
    """A condition that is `known` before compiling, or else is the array `traced`."""

    traced: Array | None
    known: bool = static()

    @classmethod
    def of(cls, condition: Array | bool) -> Self:
        return cls(None, condition) if isinstance(condition, bool) else cls(condition, False)


@compiled
def _solve(
    data: Data,
    start: Point | None,
    options: Options,
    valid: Array,
    factors: Factors | None,
    flags: tuple[_Flag, _Flag],
    dtype: Any,
) -> Solution:
    given, data = data.target, data.in_precision(dtype)
    problem, coordinates = pose(data, valid, dtype)
    problem = problem._with(always_exact=options.criterion != "kkt")
    if factors is not None:
        # XLA would fold products of constant factors, which it does very slowly.
        factors = jax.lax.optimization_barrier(
            jax.tree.map(lambda v: jnp.asarray(v, dtype), factors)
        )
        factors = factors._with(
            **{k: getattr(factors, k) / coordinates.unit for k in ("origin", "low", "high")}
        )
    init = _start(data, problem, coordinates, start)
    find = functools.partial(_search, options=options, valid=valid, factors=factors, flags=flags)
    found = search_with_groups(find, data, problem, init) if data.may_tie else find(problem, init)
    solution = with_derivative(ADMM(), problem, found, options)

    def restore(point: Point) -> Point:
        X = data.exactly_bounded(coordinates.backward(point.x[0] * coordinates.unit))
        cones, *rows = problem.parted(point.multiplier)
        # On a face no semidefinite multiplier need exist. The part that is one is returned.
        cones = coordinates.cone.compressed(cones) if isinstance(coordinates.cone, Face) else cones
        return Point(X, _packed(_multipliers(data, coordinates, (cones, *rows))))

    point = restore(Point(solution.x, solution.multiplier))
    ray = _certificate(data, *jax.lax.stop_gradient((problem, coordinates, solution)))
    solution = solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=Point(
            solution.certificate.x[0].astype(point.x.dtype), _packed(normalised(ray))
        ),
        average=solution.average and restore(solution.average),
    )
    return _split_like(given, solution)


def _start(
    data: Data, problem: NearnessProblem, coordinates: Coordinates, start: Point | None
) -> Point:
    box, multiplier = problem.box, None
    x = box.domain.project(problem.distance.centre)
    if start is not None:
        (cones, *rows), dtype = start.multiplier, problem._dtype
        kind = matching_dtype(data.target, dtype)
        x = coordinates.forward(jnp.asarray(start.x, kind)) / coordinates.unit
        parts = [coordinates.forward(jnp.asarray(cones, kind))]
        if data.constraints:
            parts.append(
                jnp.concatenate(
                    [c.as_rows(y, dtype) for c, y in zip(data.constraints, rows, strict=True)]
                )
            )
        pairs = zip(parts, coordinates.forces, strict=True)
        multiplier = problem.joined(
            [jnp.where(force == 0, 0, part / force) for part, force in pairs]
        )
    return Point((x,), multiplier)


def _multipliers(
    data: Data, coordinates: Coordinates, parts: tuple[Array, ...]
) -> tuple[Array, ...]:
    """The user's multipliers: the stack for the cones, then an array for each linear constraint."""
    cones, *rows = (part * force for part, force in zip(parts, coordinates.forces, strict=True))
    if not data.constraints:
        return (coordinates.backward(cones),)
    pieces = jnp.split(rows[0], np.cumsum([c.size for c in data.constraints])[:-1])
    pairs = zip(data.constraints, pieces, strict=True)
    return coordinates.backward(cones), *(
        constraint.from_rows(piece) for constraint, piece in pairs
    )


def _packed(parts: tuple[Array, ...]) -> Any:
    """A multiplier is a tuple only if there are linear constraints."""
    return parts if len(parts) > 1 else parts[0]


def _certificate(
    data: Data, problem: NearnessProblem, coordinates: Coordinates, solution: Solution
) -> tuple[Array, ...]:
    """The proof of a conflict in the user's terms, or zeros."""
    proof = problem.parted(solution.certificate.multiplier)
    cones, *rows = _multipliers(data, coordinates, proof)
    if coordinates.null_space is not None:
        margin = coordinates.cost_unit * conflicts.margin(problem, proof)
        cones = _semidefinite(coordinates.null_space, cones, margin)
    return cones, *rows


@on_own_device
def _semidefinite(null_space: NullSpace, cones: Array, margin: Array) -> Array:
    """Extend a proof of infeasibility on a face of the cone to one on the whole cone."""
    needed = (null_space.dimension > 0) & jnp.any(cones != 0)
    # The branch takes the matrix out of its stack, as XLA would gather a stack of one.
    proof = when(needed, lambda Y: null_space.semidefinite_certificate(Y, margin), cones[0])
    return split_as(null_space.exposing, proof)[None]


def _search(
    problem: NearnessProblem,
    init: Point,
    options: Options,
    valid: Array,
    factors: Factors | None,
    flags: tuple[_Flag, _Flag],
) -> Solution:
    """Solve with the cones suitably stated. If only the run can tell how, each way is compiled."""
    if not is_fastest(options.method):
        return _search_with_slacks(problem, init, options, valid)
    statements = problem._with(factors=factors), problem._with(is_slab=True)
    pairs = list(zip(flags, statements, strict=True))
    usual = next((stated for flag, stated in pairs if flag.known), problem)
    instead = tuple((flag.traced, stated) for flag, stated in pairs if flag.traced is not None)
    own = DiagonalNewton() if isinstance(problem.box.domain, FixedDiagonal) else ADMM()
    return search(usual, init, options, valid, own, instead)


# A nearness problem as the paper's methods need it, with a slack for each constraint.


def _search_with_slacks(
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
