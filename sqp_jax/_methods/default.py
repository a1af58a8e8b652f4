"""The default method, and which of its forms runs when."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from sqp_jax._base.checks import Checks, as_array, require_shape
from sqp_jax._core.problem import Point, Problem
from sqp_jax._methods import completion
from sqp_jax._methods.base import FixedPoint, Method, Step
from sqp_jax._methods.general import derivative, restarted
from sqp_jax._methods.general.ordered import Ordered
from sqp_jax._methods.general.simultaneous import Simultaneous
from sqp_jax._methods.general.sweep import Iteration
from sqp_jax._methods.nearness import admm, diagonal
from sqp_jax._methods.nearness.problem import NearnessProblem
from sqp_jax._methods.traffic import rounds
from sqp_jax._methods.traffic.problem import TrafficProblem
from sqp_jax._sets.psd import PSDCone


@functools.singledispatch
def _own_form(problem: Problem) -> Any:
    """The module that knows this kind of problem, or None.

    It has `init`, `step`, `fixed_point` and `MOST_ITERATIONS`.
    """
    return None


_own_form.register(NearnessProblem, lambda problem: diagonal if diagonal.applies(problem) else admm)
_own_form.register(completion.CompletionProblem, lambda _: completion)
_own_form.register(TrafficProblem, lambda _: rounds)


class AdaptiveSQP(Method):
    """Algorithm 2.1 with beta, R and H chosen and adapted for you, at any scale of the data.

    It accelerates with a safeguard, and detects infeasible and unbounded problems.
    docs/method.md says what it runs, and why it converges.

    Args:
        mu: the weight of the square-root term, in (0, 1). With it, every block takes the SQP root,
            in order, as in the paper. None is the limit mu -> 0, in the form that is fastest for
            the problem.
    """

    mu: Any = None

    def __post_init__(self) -> None:
        vars(self).update(mu=None if self.mu is None else as_array("mu", self.mu))
        super().__post_init__()

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        if self.mu is not None:
            require_shape("mu", self.mu, ())
            checks.between("mu", self.mu, 0, 1)

    def _form(self, problem: Problem) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """`init` and `step` of the form that suits the problem."""
        if self.mu is None and (form := _own_form(problem)):
            return form.init, form.step
        on_cones = any(isinstance(domain, PSDCone) for domain in problem._domains)
        iteration: Iteration = (
            Ordered(self.mu) if self.mu is not None or on_cones else Simultaneous()
        )
        return functools.partial(restarted.init, iteration), functools.partial(
            restarted.step, iteration
        )

    def init(self, problem: Problem, start: Point) -> Any:
        return self._form(problem)[0](problem, start)

    def step(self, problem: Problem, state: Any, tol: Array, remaining: Array) -> tuple[Any, Step]:
        result: tuple[Any, Step] = self._form(problem)[1](problem, state, tol, remaining)
        return result

    def _default_iterations(self, problem: Problem) -> int:
        form = _own_form(problem) if self.mu is None else None
        return int((form or restarted).MOST_ITERATIONS)


def is_fastest(method: Method) -> bool:
    """Whether the method leaves the choice of its form to the library."""
    return isinstance(method, AdaptiveSQP) and method.mu is None


def fixed_point(problem: Problem, point: Point) -> FixedPoint:
    """A solution as a fixed point u of a step, and the map (problem, u) -> (image, solution)."""
    result: FixedPoint = (_own_form(problem) or derivative).fixed_point(problem, point)
    return result
