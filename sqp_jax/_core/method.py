"""The contract between a method, or a form of the default method, and the driver."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.bases import Bases
from sqp_jax._core.checks import Checks
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.solution import Status
from sqp_jax._core.stacks import Grouping
from sqp_jax._core.verdict.units import Units
from sqp_jax._jax.trees import Node, static
from sqp_jax._linalg.krylov import Linear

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
        failed: a boolean, which may be traced. If it is true, the solve ends with `status`.
        status: any `Status` but `CONVERGED`, which only the driver's own test can give.
    """

    point: Point
    movement: Array
    failed: Any = None
    status: Status = static(default=Status.NUMERICAL_FAILURE)

    def __post_init__(self) -> None:
        if not isinstance(self.status, Status) or self.status == Status.CONVERGED:
            raise ValueError(
                f"status must be a Status other than CONVERGED, but is {self.status!r}"
            )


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
    # The eigenbases that the method keeps. A block that has one is only nearly in its cone, and
    # `residual` is then an estimate, which the driver confirms in the method's own `units`.
    bases: Bases = Bases.none()
    units: Units | None = None
    # The residuals of this call's iterations, in order and then padded, if the method records them.
    history: Array | None = None

    def filled(self, problem: Problem) -> Self:
        """The report with an array in every field, so that those of two forms have one type."""
        zero = problem._zeros()
        proof = self.certificate or zero
        return self._with(
            iterations=jnp.asarray(self.iterations, jnp.int32),
            provisional=jnp.asarray(self.provisional),
            failure=jnp.asarray(self.failure, jnp.int32),
            certificate=Point(proof.x or zero.x, proof.multiplier),
            not_monotone=jnp.asarray(self.not_monotone),
        )


class Method(Node):
    """Base class of methods. A subclass is a frozen dataclass whose fields are its parameters."""

    # The limit on iterations if the user gives none, and what a progress bar calls the residual.
    _max_iterations: ClassVar[int] = 10_000
    _measure: ClassVar[str] = "residual"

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

    def _grouping(self, problem: Problem) -> Grouping:
        """Which like blocks to stack. A user's method or subclass sees them as they were."""
        is_own = type(self).__module__.startswith("sqp_jax.")
        if is_own and self._keeps_order is not None:
            return Grouping.of(problem, self._keeps_order)
        return Grouping.none(problem)

    @property
    def _keeps_order(self) -> bool | None:
        """Whether the order of the blocks matters, or None if the method cannot take stacks."""
        return None

    def _grouped(self, grouping: Grouping, problem: Problem) -> Self:
        """The method for the stacked problem."""
        return self

    def _average(self, state: Any) -> Point | None:
        """The weighted average of Theorem 5.3, if the method keeps one.

        It is read from the last state. So under `vmap`, a member must not change it once it has
        ended.
        """
        return None

    def _reporting_each_step(self) -> Self:
        """The method to use if every iteration is to be recorded or shown."""
        return self

    def _recording(self) -> Self:
        """The method to use if the KKT residuals of iterations between reports are wanted too."""
        return self

    def _members_at_once(self, problem: Problem) -> int | None:
        """How many members of a batch a CPU should vectorise over. None is all of them."""
        return 1 if problem._size >= _SMALL else None

    def __post_init__(self) -> None:
        self._check(Checks(), None)


class Form(Method):
    """One of the algorithms among which the default method chooses.

    Beyond what any method has, it supplies the derivative of a solution, whichever method found
    that. Its state is saved when a solve runs out of iterations. `_programmes/choice.py` chooses
    it.
    """

    def step(
        self, problem: Problem, state: Any, tol: Array, remaining: Array
    ) -> tuple[Any, StepReport]:
        raise NotImplementedError

    # Whether `preconditioner` factorises the Jacobian, or a matrix near it.
    _is_factorised: ClassVar[bool] = False

    def fixed_point(self, problem: Any, point: Point) -> FixedPoint:
        """The solution as a fixed point u of a step T, and (problem, u) -> (T(u), solution)."""
        raise NotImplementedError

    def preconditioner(self, problem: Any, point: Point, linear: Linear, like: Array) -> Linear:
        """An approximate inverse of the map `linear`, which is I - dT/du at the vector `like`."""
        return lambda v: v
