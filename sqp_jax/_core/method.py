"""The contract between a method and the driver."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.checks import Checks
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._jax.trees import Node

# The accuracy asked of a prediction in (2.2). The paper gives no value.
ETA = 0.95

# The status of a solve that has not ended. It is not a `Status`, since no user ever sees it.
RUNNING = -1

# Under `vmap`, a CPU vectorises only problems with fewer unknowns than this. Larger ones are faster
# one at a time, as each then stays in cache.
_SMALL = 128

# What the derivative needs: a vector u that stands for the solution, and a map from (problem, u) to
# the next u and the solution. u is a fixed point of that map.
FixedPoint = tuple[Array, Callable[[Any, Array], tuple[Array, Point]]]


def status_if(condition: Array, status: Status, otherwise: Array | int = RUNNING) -> Array:
    """`status` where `condition` holds, and `otherwise` elsewhere."""
    return jnp.where(condition, jnp.int32(status), jnp.asarray(otherwise, jnp.int32))


class Step(Node):
    """What a step tells the driver.

    Attributes:
        point: the predictor, with each block in its set. It is judged, and returned at the end.
        movement: `max|z - predictor|`, on which `criterion="step"` stops.
    """

    point: Point
    movement: Array


class StepReport(Step):
    """A `Step` with the further fields that the package's own methods supply."""

    # How many iterations this call of `step` made.
    iterations: Array | int = 1
    # The KKT residual of `point`, if the method measures it itself.
    residual: Array | None = None
    # Whether the solve must go on, even if the residual is within `tol`.
    provisional: Array | bool = False
    # `RUNNING`, or the status with which the solve must end. `INFEASIBLE` and `UNBOUNDED` come with
    # a certificate.
    failure: Array | int = RUNNING
    certificate: Point | None = None
    not_monotone: Array | bool = False


class Method(Node):
    """Base class of methods. A subclass is a frozen dataclass whose fields are its parameters."""

    def init(self, problem: Problem, start: Point) -> Any:
        """The first state, which may be any pytree. `start` lies in the problem's sets."""
        return start

    def step(self, problem: Problem, state: Any, tol: Array, remaining: Array) -> tuple[Any, Step]:
        """The next state and a `Step`, as a pure function.

        `tol` and the number of `remaining` iterations serve methods with inner loops. Under
        `vmap`, a member that has ended has none remaining, and must not keep such a loop going.
        """
        raise NotImplementedError

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        """Check the parameters and, if there is a problem, that the method applies to it."""

    def _default_iterations(self, problem: Problem) -> int:
        return 10_000

    def _average(self, state: Any) -> Point | None:
        """The weighted average of Theorem 5.3, if the method keeps one.

        It is read from the last state. So under `vmap`, a member must not change it once it has
        ended.
        """
        return None

    def _reporting_each_step(self) -> Self:
        """The method to use if every iteration is to be recorded or shown."""
        return self

    def _members_at_once(self, problem: Problem) -> int | None:
        """How many members of a batch a CPU should vectorise over. None is all of them."""
        return 1 if problem._size >= _SMALL else None

    def __post_init__(self) -> None:
        self._check(Checks(), None)
