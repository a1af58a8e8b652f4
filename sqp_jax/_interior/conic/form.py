"""The interior-point form on cones: its start, its steps, and when it ends.

A ray does not prove a problem unbounded, since an infeasible one may have one too. So once a ray is
found, the objective is set to 0, and a new run finds whether any point is feasible.
"""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import FixedPoint, Form, StepReport, status_if
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._core.verdict.sizes import MAX_VIOLATION
from sqp_jax._interior.conic import derivative
from sqp_jax._interior.conic.embedding import find_step
from sqp_jax._interior.conic.newton import Newton
from sqp_jax._interior.conic.programme import Iterate, Programme, Statement
from sqp_jax._interior.conic.scales import DataSizes, find_units
from sqp_jax._interior.conic.system import arranged, factorised
from sqp_jax._interior.conic.verdict import Sizes, proofs
from sqp_jax._interior.line_search import Model, is_refuted, trusted_length
from sqp_jax._jax import trees
from sqp_jax._jax.batching import asking_for_groups
from sqp_jax._jax.control import when
from sqp_jax._jax.trees import Node, all_finite, largest, normalised, select, static
from sqp_jax._linalg import rounding
from sqp_jax._linalg.dense import factorised_at_once
from sqp_jax._linalg.krylov import Linear

# A run is stuck after this many futile steps in a row, or this many steps in all, which is twice
# what hard problems take.
_MAX_FUTILE, _MAX_STEPS = 5, 100
# A step is futile unless it brings the residual below this share of its best, or strengthens a
# certificate as much.
_PROGRESS = 0.9
# Above this residual, which may rise while the iterate grows to the size of the solution, a step is
# also useful if it lowers the embedding's own residuals by the second factor.
_NEAR, _LEAST_GAIN = 1e-3, 0.99
# A step that fails, as a factorisation may, is tried again with this many times the damping.
_DAMPING_GROWTH = 30
# Once an iterate has passed, up to this many more steps may make its rounded form pass too. Off the
# central path, x is right only to the root of the gap. So all but one in each cycle only centre.
_MAX_POLISHING, _POLISHING_CYCLE = 6, 3
# While the steps make progress, a certificate must be this many times as strong as is needed. A
# problem whose solution is merely huge then gets solved.
_SURE = 1e4
# A ray must keep the second share of the slope that it had at the first strength. A bounded problem
# with no interior may have near rays of any strength, but their slopes fall as that grows.
_EMERGING, _STEADY = 1e-3, 0.5


class Scaled(Node):
    """The equilibrated programme, and the units that it is in."""

    programme: Programme
    units: Iterate
    work: Array
    data: DataSizes

    @property
    def lengths(self) -> Array:
        """The units of x."""
        return self.units.unknowns[: self.programme.n]

    def force(self, statement: Statement, x: Array) -> Array:
        """The user's operator, in these units."""
        return self.lengths / self.work * statement.force(self.lengths * x)

    def linearised(self, statement: Statement, at: Iterate) -> "Scaled":
        """The same with the Jacobian at this point."""
        J = statement.jacobian(self.lengths * at.unknowns[: self.programme.n])
        J = J.rescaled(self.lengths / self.work, self.lengths)
        return self._with(programme=self.programme._with(J=J))

    def at(self, statement: Statement, at: Iterate) -> Programme:
        """The programme with the operator's true value at this point."""
        if statement.is_affine:
            return self.programme
        x = at.unknowns[: self.programme.n]
        return self.programme.through(x, self.force(statement, x))

    def on_sets(self, statement: Statement, at: Iterate) -> Iterate:
        n = self.programme.n
        x = statement.on_sets(self.lengths * at.unknowns[:n], self.units.gaps * at.gaps)
        return at._with(unknowns=at.unknowns.at[:n].set(x / self.lengths))


class Run(Node):
    """The part of the state that changes with each step."""

    iterate: Iterate
    kappa: Array
    damping: Array
    # The best answer so far, or at first the user's start, and its residual.
    best: Iterate
    least: Array
    # The strength of the best certificate so far, and the slope of the ray as that emerged.
    strongest: Array
    slope: Array
    # The steps so far, the latest in a row that were futile, and those since an iterate passed.
    steps: Array
    futile: Array
    polishing: Array


class State(Node):
    scaled: Scaled
    run: Run
    # A direction of unbounded descent, or zero.
    ray: Iterate


class Conic(Form):
    """Each call of `step` takes one Newton step, and tests its result."""

    statement: type[Statement] = static()
    # The order of the largest matrix that a step factorises or decomposes.
    order: int = static()

    _max_iterations: ClassVar[int] = 100_000
    _is_factorised: ClassVar[bool] = True

    def _members_at_once(self, problem: Problem) -> int:
        return factorised_at_once(self.order)

    def init(self, problem: Problem, start: Point) -> State:
        statement = self.statement(problem)
        u, z = statement.flattened(start)
        programme = arranged(statement.programme(u))
        units, work = find_units(programme)
        programme = programme.scaled(units, asking_for_groups(work))
        scaled, u = Scaled(programme, units, work, DataSizes.of(programme)), u / units.unknowns
        given = Iterate(u, programme.offsets + programme.apply(u), z / units.duals)
        return State(scaled, _first_run(statement, scaled, given), trees.zeros_like(given))

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        statement, scaled, last = self.statement(problem), state.scaled, state.run
        running, descends = remaining > 0, largest(state.ray) > 0
        if statement.is_affine:
            scaled = scaled._with(programme=scaled.programme.without_objective(descends))
        else:
            scaled = scaled.linearised(statement, last.iterate)
        run, gain = _advanced(statement, scaled, last, tol, running)
        run, is_exact = _tested(statement, scaled, run, tol, running)
        conflict, ray = proofs(scaled.programme, scaled.data, run.iterate)
        slope = jnp.where(last.strongest < _EMERGING, ray.slope, last.slope)
        # Only an affine operator is known to keep falling along a ray.
        is_ray = (ray.slope > _STEADY * slope) & statement.is_affine
        strongest = jnp.maximum(conflict.strength, jnp.where(is_ray, ray.strength, 0))

        is_far = (last.least >= _NEAR) & (last.strongest <= 1)
        useful = (run.least < _PROGRESS * last.least) | (_PROGRESS * strongest > last.strongest)
        useful |= is_far & (gain < _LEAST_GAIN)
        passed = run.least <= tol
        run = run._with(
            strongest=jnp.maximum(strongest, last.strongest),
            slope=slope,
            futile=jnp.where(useful, 0, last.futile + 1),
            polishing=last.polishing + passed.astype(jnp.int32),
        )
        stuck = (run.futile >= _MAX_FUTILE) | (run.steps >= _MAX_STEPS)
        is_last = stuck | (remaining == 1)
        solved = is_exact | (passed & (is_last | (run.polishing > _MAX_POLISHING)))
        proved = ~passed & (strongest > jnp.where(is_last | ~useful, 1, _SURE))
        infeasible, unbounded = proved & (conflict.strength > 1), descends & solved
        status = status_if(stuck & ~passed & ~proved, Status.MAX_ITERATIONS)
        status = status_if(unbounded, Status.UNBOUNDED, status)

        proof = select(unbounded, state.ray, trees.zeros_like(state.ray))
        proof = select(infeasible, conflict.direction, proof)
        certificate = statement.restored(trees.multiply(proof, scaled.units), is_direction=True)
        movement = largest(trees.multiply(trees.subtract(run.iterate, last.iterate), scaled.units))
        report = StepReport(
            point=statement.restored(
                trees.multiply(scaled.on_sets(statement, run.best), scaled.units)
            ),
            movement=jnp.where(solved, 0, movement),
            residual=jnp.where(descends, jnp.inf, run.least),
            provisional=~solved,
            failure=status_if(infeasible, Status.INFEASIBLE, status),
            certificate=Point(normalised(certificate.x), normalised(certificate.multiplier)),
        )
        anew = _first_run(statement, scaled, run.best), ray.direction
        run, direction = select(proved & ~infeasible, anew, (run, state.ray))
        return state._with(run=run, ray=direction), report

    def fixed_point(self, problem: Problem, point: Point) -> FixedPoint:
        return derivative.fixed_point(self.statement(problem), point)

    def preconditioner(self, problem: Problem, point: Point, linear: Linear, like: Array) -> Linear:
        return derivative.preconditioner(self.statement(problem), point, like)


def _first_run(statement: Statement, scaled: Scaled, start: Iterate) -> Run:
    """A run before any step. All its products are equal, and at the scale of the data."""
    programme, large = scaled.programme, scaled.data.large
    unit, kappa = programme.cones.unit(scaled.work.dtype), large.length * large.force
    gaps = unit * large.of_unknowns(programme).gaps
    x, is_met = statement.inside(gaps * scaled.units.gaps)
    u = jnp.pad(x / scaled.lengths, (0, programme.A.size[0]))
    gaps = jnp.where(is_met, programme.offsets + programme.apply(u), gaps)
    at = Iterate(u, gaps, jnp.where(unit != 0, kappa * unit**2 / gaps, 0))
    zero, count = jnp.zeros_like(kappa), jnp.zeros((), jnp.int32)
    damping = zero + rounding.of_algorithm(kappa.dtype)
    return Run(at, kappa, damping, start, zero + jnp.inf, zero, zero, count, count, count)


def _advanced(
    statement: Statement, scaled: Scaled, last: Run, tol: Array, running: Array
) -> tuple[Run, Array]:
    """The run after a step, and the factor by which that lowers the embedding's residuals."""
    at, programme = last.iterate, scaled.at(statement, last.iterate)
    sizes, pair = Sizes.at(programme, scaled.data, at, tol), programme.cones.pair(at.gaps, at.duals)
    solve = factorised(programme, pair, sizes.spans, last.damping, statement.is_symmetric, running)
    newton = Newton.of(programme, pair, *programme.residuals(at))
    allowed = jnp.where(running, sizes.allowed(at, newton.field), jnp.inf)
    step = find_step(newton, solve, last.kappa, allowed, last.polishing % _POLISHING_CYCLE > 0)
    length, is_usable = step.length, all_finite(step)
    if not statement.is_affine:
        n, J, force = programme.n, programme.J.values, functools.partial(scaled.force, statement)
        x, dx = at.unknowns[:n], step.direction.unknowns[:n]
        model = Model.at(J, force(x), sizes.unknowns[:n])
        is_usable &= ~is_refuted(J, dx)
        length = trusted_length(force, model, x, dx, length, last.least, running & is_usable)
    moved = trees.add_scaled((at, last.kappa), length, (step.direction, step.kappa))
    at, kappa = select(is_usable, moved, (at, last.kappa))
    damping = jnp.where(is_usable, last.damping, _DAMPING_GROWTH * last.damping)
    gain = jnp.where(is_usable, 1 - (1 - step.gain) * length / step.length, 1)
    return last._with(iterate=at, kappa=kappa, damping=damping, steps=last.steps + 1), gain


def _tested(
    statement: Statement, scaled: Scaled, run: Run, tol: Array, running: Array
) -> tuple[Run, Array]:
    """The run with its best answer, and whether that is exactly complementary and has passed.

    The iterate is rounded to such a point only once it has passed itself, or has stalled. After the
    first step, the user's start is rounded in its place, since a warm start may need no step at
    all.
    """
    at, programme = run.iterate, scaled.at(statement, run.iterate)
    sizes, is_first = Sizes.at(programme, scaled.data, at, tol), run.steps == 1
    residual = sizes.residual(programme, at, at.gaps @ at.duals)
    rounded, error = when(
        running & (is_first | (residual <= jnp.where(run.futile > 0, MAX_VIOLATION, tol))),
        lambda given: _rounded(statement, scaled, given[0], tol),
        (select(is_first, run.best, at), jnp.full_like(tol, jnp.inf)),
    )
    better = select(residual < run.least, (at, residual), (run.best, run.least))
    best, least = select(error <= tol, (rounded, error), better)
    return run._with(best=best, least=least), error <= tol


def _rounded(
    statement: Statement, scaled: Scaled, at: Iterate, tol: Array
) -> tuple[Iterate, Array]:
    """The nearest point whose gap and dual are exactly complementary, and its residual."""
    programme = scaled.programme
    spans = scaled.data.spans(programme, at)[0].of_unknowns(programme)
    gaps, duals = programme.cones.split(at.gaps / spans.gaps - at.duals / spans.duals)
    at = scaled.on_sets(statement, Iterate(at.unknowns, spans.gaps * gaps, spans.duals * duals))
    programme = scaled.at(statement, at)
    return at, Sizes.at(programme, scaled.data, at, tol).residual(programme, at, 0.0)
