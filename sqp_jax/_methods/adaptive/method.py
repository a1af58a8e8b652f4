"""The default method."""

from types import ModuleType
from typing import Any

from jax import Array

from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods import exact, restarted, two_group
from sqp_jax._methods.base import Method, Step


def scheme(problem: Problem) -> ModuleType:
    """The form of the method that suits the problem: exact block steps, where they exist."""
    return two_group if exact.applies(problem) else restarted


class AdaptiveSQP(Method):
    """Algorithm 2.1 in its mu -> 0 limit, with beta, R and H chosen and adapted for you.

    It accelerates with a safeguard, and detects infeasible and unbounded problems.
    docs/method.md says what it runs, and why it converges.
    """

    def init(self, problem: Problem, start: Point) -> Any:
        return scheme(problem).init(problem, start)

    def step(self, problem: Problem, state: Any, tol: Array, remaining: Array) -> tuple[Any, Step]:
        result: tuple[Any, Step] = scheme(problem).step(problem, state, tol, remaining)
        return result

    def _default_iterations(self, problem: Problem) -> int:
        return int(scheme(problem).DEFAULT_ITERATIONS)
