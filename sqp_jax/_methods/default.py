"""The default method."""

from types import ModuleType
from typing import Any

from jax import Array

from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods.base import FixedPoint, Method, Step
from sqp_jax._methods.general import restarted
from sqp_jax._methods.nearness import admm, diagonal
from sqp_jax._methods.nearness.problem import NearnessProblem


def _form(problem: Problem) -> ModuleType:
    """The form of the method that suits the problem: exact block steps, where they exist."""
    if not isinstance(problem, NearnessProblem):
        return restarted
    return diagonal if diagonal.applies(problem) else admm


def fixed_point(problem: Problem, point: Point) -> FixedPoint:
    """A solution as a fixed point u of a step, and the map (problem, u) -> (image, solution)."""
    if isinstance(problem, NearnessProblem):
        return admm.fixed_point(problem, point)
    return restarted.fixed_point(problem, point)


class AdaptiveSQP(Method):
    """Algorithm 2.1 in its mu -> 0 limit, with beta, R and H chosen and adapted for you.

    It accelerates with a safeguard, and detects infeasible and unbounded problems.
    docs/method.md says what it runs, and why it converges.
    """

    def init(self, problem: Problem, start: Point) -> Any:
        return _form(problem).init(problem, start)

    def step(self, problem: Problem, state: Any, tol: Array, remaining: Array) -> tuple[Any, Step]:
        result: tuple[Any, Step] = _form(problem).step(problem, state, tol, remaining)
        return result

    def _default_iterations(self, problem: Problem) -> int:
        return 20_000 if isinstance(problem, NearnessProblem) else 100_000
