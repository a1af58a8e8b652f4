"""The exact form of the paper's method, and the methods that the paper compares itself with."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.bases import PAPER_ERROR_SHARE, Bases
from sqp_jax._core.checks import Checks, require_shape
from sqp_jax._core.method import ETA, Step, StepReport, status_if
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._core.sets.box import NonNegative
from sqp_jax._core.solution import Status
from sqp_jax._jax import trees
from sqp_jax._jax.control import while_loop
from sqp_jax._jax.reductions import Dot, Largest, at_once
from sqp_jax._jax.trees import Node, all_finite, norm, positive_or, select, subtract
from sqp_jax._linalg import rounding
from sqp_jax._splitting.inexact import (
    PaperMethod,
    Prediction,
    SQPMethod,
    State,
    is_accurate,
    root_steps,
    sum_up,
)

# The SQP system (1.12) solved exactly, so that xi = 0.

# A limit on the inner iteration, so that it ends even on an operator that is not monotone.
_MAX_STEPS = 5000
# xi counts as 0 once it satisfies (2.2) with this value of eta.
_INNER_TOL = 1e-4
# The inner step starts at this length, and grows by this factor. It grows slowly, since each step
# that is too long wastes a prediction.
_FIRST_LENGTH, _GROWTH = 0.7, 1.1
# If steps this short do not reduce xi, only rounding is left.
_SHORTEST = 1e-12


class ExactSQP(SQPMethod):
    """Algorithm 2.1 with its prediction (1.12) solved by an inner iteration, so that xi = 0.

    It shows what the inexact prediction saves, and takes the arguments of `InexactSQP` but `eta`.
    """

    def _iterate(
        self, problem: Problem, state: State, remaining: Array
    ) -> tuple[State, Step, Array]:
        z, parameters = state.z, state.parameters
        g = parameters.g.x

        def predictor(x: Arrays, q: Arrays) -> Prediction:
            """By how much q misses the left of (1.12) at x, which is the SQP step against q."""
            point = Point(x, z.multiplier - parameters.penalty * problem.violation(x))
            field = problem._field(point)
            return Prediction(point, trees.subtract(field.x, q), field)

        def size(xi: Arrays) -> Array:
            return trees.dot(xi, trees.divide(xi, g))

        # Solve xi(q) = 0. The map -xi is the identity plus a product of monotone maps, so a short
        # enough step along xi reduces it. A step that does not is taken back, and halved.
        Search = tuple[Arrays, Prediction, Array, Array, Bases]

        def improve(search: Search) -> Search:
            q, best, length, steps, bases = search
            trial = trees.add_scaled(q, length, best.xi)
            x, bases = root_steps(problem, parameters, z.x, trial, range(len(q)), bases)
            found = predictor(x, trial)
            better = size(found.xi) < size(best.xi)
            q, best = trees.select(better, (trial, found), (q, best))
            length = jnp.where(better, jnp.minimum(_GROWTH * length, 1), length / 2)
            return q, best, length, steps + 1, bases

        def unsolved(search: Search) -> Array:
            _, best, length, steps, _ = search
            solved = is_accurate(parameters.mu, _INNER_TOL, sum_up(parameters, z, best))
            return ~solved & (steps < _MAX_STEPS) & (length > _SHORTEST) & (remaining > 0)

        rest = trees.zeros_like(z.x)
        length, steps = jnp.full((), _FIRST_LENGTH, problem._dtype), jnp.zeros((), jnp.int32)
        # Against no force, the step stays where it is, unless a term moves it.
        x, bases = z.x, state.bases
        if problem._has_terms:
            x, bases = root_steps(problem, parameters, z.x, rest, range(len(rest)), bases)
        first = rest, predictor(x, rest), length, steps, bases
        _, prediction, _, _, bases = while_loop(unsolved, improve, first)
        state = state._with(bases=bases)
        # Whatever is left of xi enters the step length, so the theory holds if (2.2) does.
        sums = sum_up(parameters, z, prediction)
        is_usable = is_accurate(parameters.mu, ETA, sums) & (remaining > 0)
        return *self._finish(problem, state, prediction, sums, is_usable), jnp.ones_like(length)


# An inner solver for the subproblems of the paper's other methods, which have no closed form.

# The inner error must fall to this share of the first step, so it shrinks with the outer steps.
_TOL = 1e-4
# A limit on the inner iteration, so that it ends even on an operator that is not monotone.
_MAX_INNER_STEPS = 2000
# The extragradient method diverges unless the slope times the step length is below 1.
_SAFE = 0.8
# The stiffness is the inverse of the step length. After an accepted step it keeps at least the
# first share of its value. After a rejected one it grows by a factor between the other two, so that
# one wild slope does not stop all movement.
_MAX_FALL, _MIN_RISE, _MAX_RISE = 0.7, 2, 8


class _Search(Node):
    x: Any
    force: Any
    # The inverse of the step length, and the last slope of the force that was seen.
    stiffness: Array
    slope: Array
    error: Array
    steps: Array
    bases: Bases


def _solve_subproblem(
    force: Callable[[Array], Array],
    resolve: Callable[[Array, Array, Bases], tuple[Array, Bases]],
    start: Array,
    slope: Array,
    running: Array,
    bases: Bases,
) -> tuple[Array, Array, Array, Bases]:
    """Solve 0 in force(x) + B(x), for a monotone force, from a warm start.

    `resolve(v, s, bases)` solves 0 in s (x - v) + B(x): it is a projection, or a term's prox. If
    the force's Jacobian is `slope` times the identity, as in the paper's experiment, one step is
    exact. Otherwise the extragradient method takes over, if the solve is still `running`.

    Returns:
        The solution, a new estimate of the slope, whether all stayed finite, and the next bases.
    """

    def noise(x: Array, push: Array, stiffness: Array) -> Array:
        return rounding.of_formula(x.dtype) * (stiffness * norm(x) + norm(push))

    def advance(search: _Search) -> _Search:
        s = search.stiffness
        trial, bases = resolve(search.x - search.force / s, s, search.bases)
        push = force(trial)
        distance, change = norm(trial - search.x), norm(push - search.force)
        settled = s * distance <= noise(trial, push, s)
        x, bases = resolve(search.x - push / s, s, bases)
        pushed = force(x)
        safe = (settled | (change <= _SAFE * s * distance)) & all_finite(pushed)
        slope = jnp.where(settled, search.slope, positive_or(change / distance, search.slope))
        # A step of 1 / (2 L) contracts best, for a force that is a gradient.
        aim = jnp.clip(2 * slope, jnp.where(safe, _MAX_FALL, _MIN_RISE) * s, _MAX_RISE * s)
        error = jnp.where(safe, jnp.where(settled, 0, s * distance), jnp.inf)
        x, pushed = select(safe, (x, pushed), (search.x, search.force))
        return _Search(x, pushed, aim, slope, error, search.steps + 1, bases)

    push = force(start)
    guess, bases = resolve(start - push / slope, slope, bases)
    pushed = force(guess)
    goal = positive_or(_TOL * slope * norm(guess - start), 0)
    exact = norm(pushed - push - slope * (guess - start)) <= goal + noise(guess, push, slope)
    x, push = select(exact, (guess, pushed), (start, push))
    error = jnp.where(exact, 0, slope * jnp.inf)
    search = while_loop(
        lambda s: (
            running & (s.error > goal) & (s.steps < _MAX_INNER_STEPS) & jnp.isfinite(s.stiffness)
        ),
        advance,
        _Search(x, push, 2 * slope, slope, error, jnp.zeros((), jnp.int32), bases),
    )
    return search.x, search.slope, all_finite((search.stiffness, search.force)), search.bases


# The proximal ADM (1.5) and its logarithmic-quadratic form (1.6), for two blocks.


class AlternatingState(Node):
    z: Point
    # For each block, the inner solver's estimate of its operator's slope.
    slopes: tuple[Array, ...]
    bases: Bases


class BlockMethod(PaperMethod):
    """A method that solves one subproblem a block, under the augmented Lagrangian."""

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        for name, value in self._numbers.items():
            require_shape(name, value, ())
            checks.between(name, value, 0, {"mu": 1, "gamma": 2}.get(name, jnp.inf))

    def init(self, problem: Problem, start: Point) -> AlternatingState:
        slopes = (jnp.ones((), problem._dtype),) * len(problem.blocks)
        return AlternatingState(start, slopes, self._bases(problem))

    def _solve_block(
        self,
        problem: Problem,
        i: int,
        state: AlternatingState,
        violation: Array,
        beta: Any,
        resolve: Any,
        running: Array,
    ) -> tuple[AlternatingState, Array]:
        """Solve for block i, given the violation with that block still at its old value.

        Returns the state with that block's new value, and whether its subproblem stayed finite.
        """
        z = state.z

        def force(u: Array) -> Array:
            bracket = z.multiplier - beta * (violation + problem._apply(i, u - z.x[i]))
            return problem.blocks[i].operator(u) - problem._adjoint(i, bracket)

        part, slope, is_usable, bases = _solve_subproblem(
            force, resolve, z.x[i], state.slopes[i], running, state.bases.idle_unless(running)
        )
        x = (*z.x[:i], part, *z.x[i + 1 :])
        slopes = (*state.slopes[:i], slope, *state.slopes[i + 1 :])
        return AlternatingState(z._with(x=x), slopes, bases), is_usable

    @staticmethod
    def _finish(
        z: Point, state: AlternatingState, beta: Array, is_usable: list[Array]
    ) -> tuple[AlternatingState, Step]:
        """End a step from z, whose predictor is `state.z`.

        `is_usable` says whether each block's subproblem stayed finite.
        """
        change, metric = subtract(z, state.z), Point(state.slopes, 1 / beta)
        length, movement = at_once(Dot(trees.multiply(metric, change), change), Largest(change))
        bases = state.bases.allowing(PAPER_ERROR_SHARE * jnp.sqrt(length), state.slopes)
        status = status_if(~jnp.all(jnp.stack(is_usable)), Status.NUMERICAL_FAILURE)
        return state._with(bases=bases), StepReport(state.z, movement, failure=status, bases=bases)


class _TwoBlocks(BlockMethod):
    beta: Any = 1.0
    r: Any = 1.0
    s: Any = 1.0

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        super()._check(checks, problem)
        if problem is not None and len(problem.blocks) != 2:
            name, count = type(self).__name__, len(problem.blocks)
            raise ValueError(f"{name} needs exactly two blocks, but the problem has {count}")

    def _resolve(
        self, problem: Problem, i: int, centre: Array, r: Any, v: Array, s: Array, bases: Bases
    ) -> tuple[Array, Bases]:
        """Solve s (u - v) + the proximal term = 0 over the set of block i."""
        raise NotImplementedError

    def step(
        self, problem: Problem, state: AlternatingState, tol: Array, remaining: Array
    ) -> tuple[AlternatingState, Step]:
        z, violation, is_usable = state.z, problem.violation(state.z.x), []
        beta, *weights = (jnp.asarray(v, problem._dtype) for v in (self.beta, self.r, self.s))
        for i, r in enumerate(weights):  # (1.5a) and (1.5b), or (1.6a) and (1.6b)
            resolve = functools.partial(self._resolve, problem, i, z.x[i], r)
            state, finite = self._solve_block(
                problem, i, state, violation, beta, resolve, remaining > 0
            )
            violation = violation + problem._apply(i, state.z.x[i] - z.x[i])
            is_usable.append(finite)
        successor = Point(state.z.x, z.multiplier - beta * violation)  # (1.5c)
        return self._finish(z, state._with(z=successor), beta, is_usable)


class ProximalADM(_TwoBlocks):
    """The proximal alternating direction method (1.5), for two blocks on any sets.

    Args:
        beta: the penalty.
        r: the weight of the first block's proximal term.
        s: that of the second block's.
        keep_basis: as for `InexactSQP`.
    """

    def _resolve(
        self, problem: Problem, i: int, centre: Array, r: Any, v: Array, s: Array, bases: Bases
    ) -> tuple[Array, Bases]:
        return bases.step(problem, i, (s * v + r * centre) / (s + r), 1 / (s + r))


class LogQuadraticADM(_TwoBlocks):
    """The logarithmic-quadratic proximal ADM (1.6), for two blocks on `NonNegative`.

    The multiplier is updated at the new point, as in (1.5c). The old point that (1.6c) prints is
    taken for a misprint: with it the method oscillates for ever on a simple problem.

    Args:
        beta: the penalty, H = beta I.
        r: the weight of the first block's proximal term, R = r I.
        s: that of the second block's, S = s I.
        mu: the weight of the logarithmic term, in (0, 1).
    """

    mu: Any = 0.01

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        super()._check(checks, problem)
        if problem is not None and not all(isinstance(d, NonNegative) for d in problem._domains):
            raise ValueError("LogQuadraticADM needs both blocks on NonNegative(): try ProximalADM")

    def _resolve(
        self, problem: Problem, i: int, centre: Array, r: Any, v: Array, s: Array, bases: Bases
    ) -> tuple[Array, Bases]:
        # The positive root of (s + r) u^2 - p u - c = 0, in the form that does not cancel.
        mu = jnp.asarray(self.mu, v.dtype)
        p, c = s * v + r * (1 - mu) * centre, r * mu * centre**2
        width = jnp.abs(p) + jnp.sqrt(p**2 + 4 * (s + r) * c)
        return jnp.where(p >= 0, width / (2 * (s + r)), 2 * c / jnp.where(p < 0, width, 1)), bases


# Reconstructions of the two splitting methods that the paper compares itself with.
#
# The paper prints only the prediction (1.11) of Cao, Han and Xu, and says that it combines the ADM
# with the parallel splitting of Peng and Wu. The rest is derived in docs/paper.md.


class _Splitting(BlockMethod):
    beta: Any = 1.0
    gamma: Any = 1.9

    # How many blocks are solved first, and seen at their new value by the rest: 0 or 1.
    _leading: ClassVar[int]

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        super()._check(checks, problem)
        if problem is not None and not 2 <= len(problem.blocks) <= 3 + self._leading:
            # With more than three blocks in parallel, phi below need not be positive.
            name, most, count = type(self).__name__, 3 + self._leading, len(problem.blocks)
            raise ValueError(f"{name} needs 2 to {most} blocks, but the problem has {count}")

    def init(self, problem: Problem, start: Point) -> tuple[AlternatingState, Point]:  # type: ignore[override]
        # The corrected point may leave the sets, so the inner solver starts from the predictor.
        return super().init(problem, start), start

    def step(
        self, problem: Problem, state: tuple[AlternatingState, Point], tol: Array, remaining: Array
    ) -> tuple[tuple[AlternatingState, Point], Step]:
        (last, z), lead = state, self._leading
        beta, gamma = (jnp.asarray(v, problem._dtype) for v in (self.beta, self.gamma))
        inner, seen, is_usable = last._with(z=Point(last.z.x, z.multiplier)), list(z.x), []
        for i in range(len(seen)):  # (1.11a)-(1.11c)
            violation = problem.violation((*seen[:i], last.z.x[i], *seen[i + 1 :]))
            resolve = functools.partial(_prox, problem, i)
            inner, finite = self._solve_block(
                problem, i, inner, violation, beta, resolve, remaining > 0
            )
            seen[i] = inner.z.x[i] if i < lead else seen[i]
            is_usable.append(finite)
        x = inner.z.x
        predictor = Point(x, z.multiplier - beta * problem.violation(x))  # (1.11d)

        # z - predictor is a direction of descent for |z - z*| in the norm of `squared`.
        change = trees.subtract(Point(tuple(seen), z.multiplier), predictor)
        images = [problem._apply(i, change.x[i]) for i in range(lead, len(x))]
        squared = (
            beta * trees.dot(images, images)
            + trees.dot(change.multiplier, change.multiplier) / beta
        )
        phi = squared + trees.dot(change.multiplier, sum(images))
        step = gamma * trees.ratio(phi, squared)
        successor = trees.add_scaled(Point(tuple(seen), z.multiplier), -step, change)
        last, report = self._finish(z, inner._with(z=predictor), beta, is_usable)
        return (last, successor), report


def _prox(problem: Problem, i: int, v: Array, s: Array, bases: Bases) -> tuple[Array, Bases]:
    return bases.step(problem, i, v, 1 / s)


class PartialSplitting(_Splitting):
    """A reconstruction of the method of Cao, Han and Xu: the first block, then the rest at once.

    Args:
        beta: the penalty, with H = I.
        gamma: the relaxation of the correction, in (0, 2).
        keep_basis: as for `InexactSQP`.
    """

    _leading: ClassVar[int] = 1


class ParallelSplitting(_Splitting):
    """A reconstruction of the method of Peng and Wu: all blocks at once.

    Args:
        beta: the penalty, with H = I.
        gamma: the relaxation of the correction, in (0, 2).
        keep_basis: as for `InexactSQP`.
    """

    _leading: ClassVar[int] = 0
