"""The proximal ADM (1.5) and its logarithmic-quadratic form (1.6), for two blocks."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.checks import Checks, require_shape
from sqp_jax._core.method import Method, Step, StepReport, status_if
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.sets.box import NonNegative
from sqp_jax._core.solution import Status
from sqp_jax._jax.trees import Node, largest, subtract
from sqp_jax._splitting.subproblem import solve_subproblem


class State(Node):
    z: Point
    # For each block, the inner solver's estimate of its operator's slope.
    slopes: tuple[Array, ...]


class BlockMethod(Method):
    """A method that solves one subproblem a block, under the augmented Lagrangian."""

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        for name, value in vars(self).items():
            require_shape(name, value, ())
            checks.between(name, value, 0, {"mu": 1, "gamma": 2}.get(name, jnp.inf))

    def init(self, problem: Problem, start: Point) -> State:
        return State(start, (jnp.ones((), problem._dtype),) * len(problem.blocks))

    def _solve_block(
        self,
        problem: Problem,
        i: int,
        state: State,
        violation: Array,
        beta: Any,
        resolve: Any,
        running: Array,
    ) -> tuple[Array, Array, Array]:
        """Solve for block i, given the violation with that block still at its old value."""
        z = state.z

        def force(u: Array) -> Array:
            bracket = z.multiplier - beta * (violation + problem._apply(i, u - z.x[i]))
            return problem.blocks[i].operator(u) - problem._adjoint(i, bracket)

        return solve_subproblem(force, resolve, z.x[i], state.slopes[i], running)

    @staticmethod
    def _report(z: Point, predictor: Point, is_usable: Any) -> Step:
        """A step's report. `is_usable` says whether each block's subproblem stayed finite."""
        status = status_if(~jnp.all(jnp.stack(is_usable)), Status.NUMERICAL_FAILURE)
        return StepReport(predictor, largest(subtract(z, predictor)), failure=status)


class _TwoBlocks(BlockMethod):
    beta: Any = 1.0
    r: Any = 1.0
    s: Any = 1.0

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        super()._check(checks, problem)
        if problem is not None and len(problem.blocks) != 2:
            name, count = type(self).__name__, len(problem.blocks)
            raise ValueError(f"{name} needs exactly two blocks, but the problem has {count}")

    def _resolve(self, domain: Any, centre: Array, r: Any, v: Array, stiffness: Array) -> Array:
        """Solve stiffness (u - v) + the proximal term = 0 over the set."""
        raise NotImplementedError

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, Step]:
        z, violation, results = state.z, problem.violation(state.z.x), []
        beta, *weights = (jnp.asarray(v, problem._dtype) for v in (self.beta, self.r, self.s))
        for i, r in enumerate(weights):  # (1.5a) and (1.5b), or (1.6a) and (1.6b)
            resolve = functools.partial(self._resolve, problem.blocks[i].domain, z.x[i], r)
            results.append(
                self._solve_block(problem, i, state, violation, beta, resolve, remaining > 0)
            )
            violation = violation + problem._apply(i, results[i][0] - z.x[i])
        x, slopes, is_usable = zip(*results, strict=True)
        successor = Point(x, z.multiplier - beta * violation)  # (1.5c)
        return State(successor, slopes), self._report(z, successor, is_usable)


class ProximalADM(_TwoBlocks):
    """The proximal alternating direction method (1.5), for two blocks on any sets.

    Args:
        beta: the penalty.
        r: the weight of the first block's proximal term.
        s: that of the second block's.
    """

    def _resolve(self, domain: Any, centre: Array, r: Any, v: Array, stiffness: Array) -> Array:
        result: Array = domain.project((stiffness * v + r * centre) / (stiffness + r))
        return result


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

    def _resolve(self, domain: Any, centre: Array, r: Any, v: Array, stiffness: Array) -> Array:
        # The positive root of (stiffness + r) u^2 - p u - c = 0, in the form that does not cancel.
        mu = jnp.asarray(self.mu, v.dtype)
        p, c = stiffness * v + r * (1 - mu) * centre, r * mu * centre**2
        width = jnp.abs(p) + jnp.sqrt(p**2 + 4 * (stiffness + r) * c)
        return jnp.where(p >= 0, width / (2 * (stiffness + r)), 2 * c / jnp.where(p < 0, width, 1))
