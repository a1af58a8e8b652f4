"""The one loop that runs every method."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.caching import bounded_jit
from sqp_jax._base.control import while_loop
from sqp_jax._base.trees import Node, select
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Solution, Status
from sqp_jax._engine import progress
from sqp_jax._engine.options import Options
from sqp_jax._engine.stopping import Judge, Memory
from sqp_jax._methods.base import RUNNING, Findings, Method, verdict
from sqp_jax._methods.default import is_fastest
from sqp_jax._methods.sizes import Reference


class _Loop(Node):
    state: Any
    findings: Findings
    status: Array
    iterations: Array
    residual: Array
    memory: Memory
    history: Array | None


def iterate(problem: Problem, init: Point | None, options: Options, valid: Array) -> Solution:
    """Run the method on a prepared problem until it ends. Nothing is differentiated here."""
    method, dtype = options.method, problem._dtype
    if options.history or options.progress or options.criterion == "step":
        method = method._reporting_each_step()
    tol = jnp.asarray(options.tolerance(dtype), dtype)
    limit = options.max_iterations or method._default_iterations(problem)
    start, status = _begin(problem, init, valid)
    state = method.init(problem, start)
    count = jnp.zeros((), jnp.int32)
    _, shapes = jax.eval_shape(_step, method, problem, state, tol, count)
    judge = Judge(problem, Reference.of(problem, start) if shapes.residual is None else None, tol)

    def advance(loop: _Loop) -> _Loop:
        # Under `vmap` this runs for members that have ended too. They get no iterations to spend.
        running = loop.status == RUNNING
        remaining = jnp.where(running, limit - loop.iterations, 0)
        state, findings = _step(method, problem, loop.state, tol, remaining)
        iterations = loop.iterations + findings.iterations
        if options.criterion == "kkt":
            last = (iterations >= limit) | (findings.verdict != RUNNING)
            must = options.history or options.progress or last
            judged = judge.by_kkt(findings, loop.memory, iterations, running, must)
        else:
            judged = judge.by_step(findings, loop.memory, running)
        # A point that is not finite ends the solve, and the one before it is returned.
        finite = trees.all_finite(judged.point)
        residual, point, average = select(
            finite,
            (judged.residual, judged.point, findings.average),
            (loop.residual, loop.findings.point, loop.findings.average),
        )
        status = verdict(
            judged.converged, Status.CONVERGED, verdict(iterations >= limit, Status.MAX_ITERATIONS)
        )
        status = jnp.where(findings.verdict == RUNNING, status, findings.verdict)
        status = verdict(~finite, Status.NUMERICAL_FAILURE, status)

        history = loop.history
        if history is not None:
            slots = jnp.arange(limit, dtype=jnp.int32)
            history = jnp.where(
                (slots >= loop.iterations) & (slots < iterations), residual, history
            )
        if options.progress:
            name = problem._measure if is_fastest(method) else "residual"
            progress.show(name, running, iterations, residual, tol, status == RUNNING)
        findings = findings._with(point=point, average=average)
        return _Loop(state, findings, status, iterations, residual, judged.memory, history)

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    blank = blank._with(point=start, average=blank.average and start)
    unknown = jnp.full((), jnp.nan, dtype)
    history = jnp.full(limit, unknown) if options.history else None
    loop = _Loop(state, blank, status, count, unknown, Memory.blank(unknown), history)
    return _solution(problem, while_loop(lambda loop: loop.status == RUNNING, advance, loop))


@bounded_jit
def _step(
    method: Method, problem: Problem, state: Any, tol: Array, remaining: Array
) -> tuple[Any, Findings]:
    """A step, traced once, with a plain `Step` filled out."""
    with jax.default_matmul_precision("highest"):
        state, report = method.step(problem, state, tol, remaining)
    chex.assert_trees_all_equal_shapes_and_dtypes(report.point, problem._zeros())
    findings = Findings(**{f.name: getattr(report, f.name) for f in dataclasses.fields(report)})
    return state, findings._with(
        movement=jnp.asarray(findings.movement, problem._dtype),
        iterations=jnp.asarray(findings.iterations, jnp.int32),
        verdict=jnp.asarray(findings.verdict, jnp.int32),
    )


def _begin(problem: Problem, init: Point | None, valid: Array) -> tuple[Point, Array]:
    """The start, in the sets and if possible where the operators are finite, and the status."""
    zero = problem._zeros()
    init = zero if init is None else init
    multiplier = zero.multiplier if init.multiplier is None else init.multiplier
    x = problem.project(init.x)
    # An operator may be undefined on the boundary, as a price is at zero output.
    inner = tuple(
        jnp.where(trees.all_finite(force), part, (part + domain._interior(part)) / 2)
        for domain, part, force in zip(problem._domains, x, problem.evaluate(x), strict=True)
    )
    finite = trees.all_finite(problem.evaluate(inner))
    numbers = [leaf for leaf in jax.tree.leaves(problem) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    spoiled = jnp.any(jnp.stack([jnp.any(jnp.isnan(leaf)) for leaf in numbers]))
    status = jnp.where(finite, RUNNING, Status.NUMERICAL_FAILURE)
    status = jnp.where(valid & (finite | ~spoiled), status, Status.INVALID_INPUT)
    return Point(inner, multiplier), status.astype(jnp.int32)


def _solution(problem: Problem, loop: _Loop) -> Solution:
    findings, zero = loop.findings, problem._zeros()
    refused = loop.status == int(Status.INVALID_INPUT)
    point = select(refused, jax.tree.map(lambda v: v * jnp.nan, zero), findings.point)
    certificate = findings.certificate or zero
    return Solution(
        x=point.x,
        multiplier=point.multiplier,
        status=loop.status,
        iterations=loop.iterations,
        residual=loop.residual,
        history=loop.history,
        certificate=Point(certificate.x or zero.x, certificate.multiplier),
        average=findings.average,
        relative_gap=None,
        _not_monotone=jnp.asarray(findings.not_monotone),
        _hidden=None,
    )
