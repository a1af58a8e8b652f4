"""The default method, `AdaptiveSQP`. It chooses a *form*, or algorithm, to suit the problem."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_shape
from sqp_jax._core.method import FixedPoint, Method, Step
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._interior import derivative as dense_derivative
from sqp_jax._interior import quadratic
from sqp_jax._interior.flat import is_quadratic
from sqp_jax._jax.caching import bounded_jit
from sqp_jax._jax.trees import static
from sqp_jax._linalg.krylov import Linear
from sqp_jax._matrices import diagonal
from sqp_jax._matrices import inverse as completion
from sqp_jax._matrices.admm import rounds as admm
from sqp_jax._matrices.admm.problem import NearnessProblem
from sqp_jax._matrices.inverse import CompletionProblem
from sqp_jax._programmes import choice, handover, trial
from sqp_jax._splitting import derivative, restarted
from sqp_jax._splitting.ordered import Ordered
from sqp_jax._splitting.simultaneous import Simultaneous
from sqp_jax._splitting.sweep import Iteration
from sqp_jax._traffic import rounds
from sqp_jax._traffic.problem import TrafficProblem


@functools.singledispatch
def _special_form(problem: Problem) -> Any:
    """The module that solves this special kind of problem, or None for a general problem.

    Such a module has `init`, `step`, `fixed_point` and `MAX_ITERATIONS`.
    """
    return None


_special_form.register(
    NearnessProblem, lambda problem: diagonal if diagonal.applies(problem) else admm
)
_special_form.register(CompletionProblem, lambda _: completion)
_special_form.register(TrafficProblem, lambda _: rounds)


class AdaptiveSQP(Method):
    """Algorithm 2.1 with beta, R and H chosen and adapted for you, at any scale of the data.

    It accelerates with a safeguard, and detects infeasible and unbounded problems.
    docs/method.md says what it runs, and why it converges.

    Args:
        mu: the weight of the square-root term, in (0, 1). With it, every block takes the SQP root,
            in order, as in the paper. None is the limit mu -> 0, in the form that is fastest for
            the problem.
        newton: whether to take an interior-point Newton form, which is not the paper's algorithm.
            It needs boxes or simplices. None takes it for up to about a thousand variables, after
            a short trial of the first-order form if there are hundreds.
    """

    mu: Any = None
    newton: bool | None = static(default=None)
    _reports_each_step: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(mu=None if self.mu is None else as_array("mu", self.mu))
        if not isinstance(self.newton, bool | np.bool_ | None):
            raise ValueError(f"newton must be True, False or None, but is {self.newton!r}")
        vars(self).update(newton=None if self.newton is None else bool(self.newton))
        super().__post_init__()

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        if self.mu is not None:
            require_shape("mu", self.mu, ())
            checks.between("mu", self.mu, 0, 1)
        if self.newton and (reason := self._obstacle(problem)):
            raise ValueError(f"newton=True is not possible here: {reason}")

    def _obstacle(self, problem: Problem | None) -> str | None:
        """Why the interior-point form cannot run, or None if it can."""
        if self.mu is not None:
            return "mu asks for the paper's iteration, which is another form"
        if isinstance(problem, TrafficProblem):
            return "a road network is solved by a form of its own"
        if problem is not None and _special_form(problem):
            return "it needs boxes or simplices, and this matrix lies in a semidefinite cone"
        return None if problem is None else choice.obstacle(problem)

    def _takes_newton(self, problem: Problem) -> bool:
        if self.newton is False or _special_form(problem):
            return False
        return (self.newton or choice.is_moderate(problem)) and not self._obstacle(problem)

    def _form(self, problem: Problem) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """`init` and `step` of the form that suits the problem."""
        if self.mu is None and (form := _special_form(problem)):
            return form.init, form.step
        if self._takes_newton(problem):
            form = quadratic if is_quadratic(problem) else handover
            step = functools.partial(form.step, one_step=self._reports_each_step)
            if self.newton or not choice.trial_budget(problem):
                return form.init, step
            init = bounded_jit(form.init)
            return functools.partial(trial.init, init), functools.partial(trial.step, init, step)
        on_cones = any(isinstance(domain, PSDCone) for domain in problem._domains)
        iteration: Iteration = (
            Ordered(self.mu) if self.mu is not None or on_cones else Simultaneous()
        )
        return functools.partial(restarted.init, iteration), functools.partial(
            restarted.step, iteration
        )

    def _reporting_each_step(self) -> Self:
        return self._with(_reports_each_step=True)

    def _members_at_once(self, problem: Problem) -> int | None:
        if self._takes_newton(problem):
            return choice.members_at_once(problem)
        return super()._members_at_once(problem)

    def init(self, problem: Problem, start: Point) -> Any:
        return self._form(problem)[0](problem, start)

    def step(self, problem: Problem, state: Any, tol: Array, remaining: Array) -> tuple[Any, Step]:
        result: tuple[Any, Step] = self._form(problem)[1](problem, state, tol, remaining)
        return result

    def _default_iterations(self, problem: Problem) -> int:
        form = _special_form(problem) if self.mu is None else None
        return int((form or restarted).MAX_ITERATIONS)


def is_fastest(method: Method) -> bool:
    """Whether the method leaves the choice of its form to the library."""
    return isinstance(method, AdaptiveSQP) and method.mu is None


def allows_newton(method: Method) -> bool:
    return isinstance(method, AdaptiveSQP) and method.mu is None and method.newton is not False


def fixed_point(problem: Problem, point: Point) -> FixedPoint:
    """A solution as a fixed point u of a step, and the map (problem, u) -> (image, solution)."""
    general = dense_derivative if _is_factorised(problem) else derivative
    result: FixedPoint = (_special_form(problem) or general).fixed_point(problem, point)
    return result


def preconditioner(problem: Problem, linear: Linear, like: Array) -> Array | None:
    """An approximate inverse of I - dT/du for the step T of `fixed_point`.

    It is None if the problem is too large to factorise.
    """
    return dense_derivative.approximate_inverse(linear, like) if _is_factorised(problem) else None


def _is_factorised(problem: Problem) -> bool:
    return AdaptiveSQP()._takes_newton(problem) and choice.has_small_jacobian(problem)
