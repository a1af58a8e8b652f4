"""The default method, `AdaptiveSQP`, and its choice of a *form*, or algorithm, for each problem.

The choice depends on sizes and sets, never on values or on tracing. docs/forms.md has it as a
table.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_shape
from sqp_jax._core.method import Form, Method, Step
from sqp_jax._core.problem import Point, Problem, Stack
from sqp_jax._core.sets.base import Projected
from sqp_jax._core.sets.box import Intervals
from sqp_jax._core.sets.exponential import ExponentialCone
from sqp_jax._core.sets.simplex import Simplex
from sqp_jax._interior.cones.second_order import SecondOrder
from sqp_jax._interior.cones.semidefinite import Semidefinite
from sqp_jax._interior.conic.blocks import Blocks, cone_of
from sqp_jax._interior.conic.form import Conic
from sqp_jax._interior.conic.programme import Dimensions, Statement
from sqp_jax._interior.conic.system import step_entries, step_operations
from sqp_jax._interior.flat import dimensions, has_jacobian, is_quadratic
from sqp_jax._interior.form import unknowns
from sqp_jax._interior.nonlinear import Nonlinear
from sqp_jax._interior.quadratic import Quadratic
from sqp_jax._jax.devices import memory_of
from sqp_jax._jax.trees import static
from sqp_jax._programmes.combined import Combined
from sqp_jax._programmes.slacks import SlackProblem, Slacks
from sqp_jax._splitting.first_order import FirstOrder
from sqp_jax._splitting.iterations import Ordered, Simultaneous

# By default the interior-point form runs if its linear system has at most this many unknowns, and
# A this many entries. Beyond that a solve takes many seconds.
# docs/performance.md has the measurements.
_MAX_UNKNOWNS, _MAX_ENTRIES = 2000, 4_000_000
# On cones it runs if a step also takes at most this many operations, which is a third of a second.
_MAX_OPERATIONS = 1e10
# For `solve_conic`, a step may also take as long as this many first-order iterations. That form
# needs tens of thousands on an ordinary semidefinite programme, and Newton's method about twenty.
_STEP_WORTH = 1000
# A step holds about this many arrays of the size of that system, and of A. A problem that would not
# fit in memory is refused before it crashes.
_COPIES = 8
# The time of a first-order iteration, in the arithmetic operations of a factorisation: so many for
# each number in the problem's data, and for each unknown. Both are limited by memory.
_PER_DATUM, _PER_UNKNOWN = 30, 1000
# On a semidefinite cone, it also takes as long as this many pairs of matrix products.
_PRODUCTS_AN_ITERATION = 10
# The first-order form is tried first if a factorisation takes at least this many operations, about
# 10 ms, and pays for this many iterations. Otherwise the trial is not worth its compiling.
_MIN_OPERATIONS, _MIN_BUDGET = 2e8, 100
# The trial gets the time of one Newton step or, on cones, of this many. That is about a whole
# Newton solve, so a trial that fails roughly doubles the time.
_TRIAL_STEPS_ON_CONES = 10
# Newton's method takes only milliseconds on a programme with this many entries in P and A, or on
# blocks on cones with this many unknowns. Such a *brief* solve is compiled without optimisation.
_MAX_BRIEF_ENTRIES, _MAX_BRIEF_UNKNOWNS = 5000, 500


class AdaptiveSQP(Method):
    """The default method. It chooses an algorithm for the problem, and all of its parameters.

    That is an interior-point method, ADMM or another standard method where one suits, and otherwise
    a variant of the paper's Algorithm 2.1. docs/forms.md says which runs when. It detects
    infeasible and unbounded problems. For Algorithm 2.1 as printed, use `InexactSQP`.

    Args:
        mu: the weight of the square-root term, in (0, 1). With it, the variant always runs: the
            paper's prediction with its root, block after block, but a plain correction in place of
            (2.5), with restarts, acceleration, and beta, R and H adapted to the data.
        newton: whether to take an interior-point Newton form, which is not the paper's algorithm.
            It needs boxes, simplices, or second-order or semidefinite cones; `solve_conic` takes
            exponential cones too. None takes it for a problem of moderate size, after a short trial
            of the first-order form if it is large.
    """

    mu: Any = None
    newton: bool | None = static(default=None)
    _form: Form | None = dataclasses.field(default=None, init=False, repr=False)

    _max_iterations: ClassVar[int] = FirstOrder._max_iterations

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
            if self.newton:
                _refuse_newton("mu asks for the paper's iteration, which is another form")

    @property
    def _keeps_order(self) -> bool:
        return self.mu is not None

    # A solve runs the form itself. The rest serves a user's subclass, which may call on it.

    def _running(self, form: Form) -> Method:
        return form if type(self) is AdaptiveSQP else self._with(_form=form)

    def init(self, problem: Problem, start: Point) -> Any:
        return (self._form or choose_form(self, problem)).init(problem, start)

    def step(self, problem: Problem, state: Any, tol: Array, remaining: Array) -> tuple[Any, Step]:
        return (self._form or choose_form(self, problem)).step(problem, state, tol, remaining)

    def _reporting_each_step(self) -> Self:
        return self._with(_form=self._form and self._form._reporting_each_step())

    def _recording(self) -> Self:
        return self._with(_form=self._form and self._form._recording())


def choose_form(method: AdaptiveSQP, problem: Problem, own: Form | None = None) -> Form:
    """The form that the default method takes. A topic passes its `own`, if it has one."""
    if method.mu is not None:
        return FirstOrder(Ordered(method.mu))
    if own is not None:
        if method.newton:
            _refuse_newton("a matrix in a semidefinite cone, or a road network, has its own form")
        return own
    is_spectral = any(domain._is_spectral for domain in problem._domains)
    first_order = FirstOrder(Ordered(None) if is_spectral else Simultaneous())
    if method.newton is False:
        return first_order
    if method.newton and (obstacle := _unfit_set(problem) or _obstacle(problem)):
        _refuse_newton(obstacle)
    if not method.newton and (
        _unfit_set(problem) or not _is_moderate(problem) or _obstacle(problem)
    ):
        return first_order

    newton: Form
    if statement := _conic_statement(problem):
        newton = Conic(type(statement), _largest_order(statement.dimensions))
    else:
        newton = Quadratic() if is_quadratic(problem) else Nonlinear()
    budget = 0 if method.newton else _trial_budget(problem)
    # For a QP or a conic programme, Newton's method finds its own certificates.
    falls_back = not is_quadratic(problem)
    return Combined(newton, first_order, budget, falls_back) if budget or falls_back else newton


def form_for_derivative(problem: Problem) -> Form:
    """The form that supplies a general problem's derivative, whichever method solved it."""
    # On boxes, an interior-point form factorises the Jacobian, in which no row is eliminated.
    if _conic_statement(problem) or sum(dimensions(problem)) <= 2 * _MAX_UNKNOWNS:
        return choose_form(AdaptiveSQP(), problem)
    return FirstOrder(Simultaneous())


def is_fastest(method: Method) -> bool:
    """Whether the method leaves the choice of its form to the library."""
    return isinstance(method, AdaptiveSQP) and method.mu is None


def allows_newton(method: Method) -> bool:
    return isinstance(method, AdaptiveSQP) and method.mu is None and method.newton is not False


def is_brief_programme(method: Method, variables: int, rows: int) -> bool:
    return allows_newton(method) and variables * (variables + rows) <= _MAX_BRIEF_ENTRIES


def is_brief(method: Method, problem: Problem) -> bool:
    is_small = problem._size <= _MAX_BRIEF_UNKNOWNS
    return is_small and allows_newton(method) and _has_cone(problem) and not _unfit_set(problem)


def _refuse_newton(reason: str) -> None:
    raise ValueError(f"newton=True is not possible here: {reason}")


def _has_cone(problem: Problem) -> bool:
    """Whether some block lies on a second-order or a semidefinite cone."""
    return any(isinstance(cone_of(b), SecondOrder | Semidefinite) for b in problem.blocks)


def _conic_statement(problem: Problem) -> Statement | None:
    if isinstance(problem, SlackProblem):
        return Slacks(problem)
    return Blocks(problem) if _has_cone(problem) else None


def _largest_order(shapes: Dimensions) -> int:
    orders = (stack.size for stack in shapes.cones.stacks if isinstance(stack, Semidefinite))
    return max(shapes.unknowns, *orders, 1)


def _step_cost(problem: Problem) -> tuple[int, int]:
    """The arithmetic operations of a Newton step, and the entries of its dense matrices."""
    if statement := _conic_statement(problem):
        return step_operations(statement.dimensions), step_entries(statement.dimensions)
    (n, m), order = dimensions(problem), unknowns(problem)
    return order**3 + 2 * m * n**2, order**2 + m * n


def _iteration_operations(problem: Problem) -> int:
    """The time of a first-order iteration, in the arithmetic operations of a factorisation."""
    data = sum(jnp.size(leaf) for leaf in jax.tree.leaves(problem))
    stacks = [cone for b in problem.blocks if isinstance(cone := cone_of(b), Semidefinite)]
    products = _PRODUCTS_AN_ITERATION * sum(stack.operations for stack in stacks)
    return int(_PER_DATUM * data + _PER_UNKNOWN * sum(dimensions(problem)) + products)


def _is_moderate(problem: Problem) -> bool:
    if not _conic_statement(problem):
        n, m = dimensions(problem)
        return n + min(m, n) <= _MAX_UNKNOWNS and m * n <= _MAX_ENTRIES
    operations, entries = _step_cost(problem)
    if not isinstance(problem, SlackProblem):
        return entries <= _MAX_ENTRIES and operations <= _MAX_OPERATIONS
    return operations <= max(_MAX_OPERATIONS, _STEP_WORTH * _iteration_operations(problem))


def _trial_budget(problem: Problem) -> int:
    """How many first-order iterations the trial may take, or 0 for no trial."""
    if isinstance(problem, SlackProblem):
        return 0
    operations = _step_cost(problem)[0]
    steps = _TRIAL_STEPS_ON_CONES if _has_cone(problem) else 1
    budget = steps * operations // _iteration_operations(problem)
    return int(budget) if operations >= _MIN_OPERATIONS and budget >= _MIN_BUDGET else 0


def _unfit_set(problem: Problem) -> str | None:
    """Why Newton's method cannot run on this problem's sets, if it cannot."""
    for i, block in enumerate(() if isinstance(problem, SlackProblem) else problem.blocks):
        if not isinstance(block.domain, Intervals | Simplex) and cone_of(block) is None:
            is_renumbered = any(isinstance(b, Stack) for b in problem.blocks)
            name = "a block" if is_renumbered else f"blocks[{i}]"
            if block.domain._has_term:
                return f"it takes no nonsmooth term, and {name} has one"
            kinds = {ExponentialCone: "an exponential cone", Projected: "a set of your own"}
            kind = next((v for k, v in kinds.items() if isinstance(block.domain, k)), "another set")
            needs = "boxes, simplices, or real second-order or semidefinite cones"
            return f"it needs {needs}, and {name} is on {kind}"
    return None


def _obstacle(problem: Problem) -> str | None:
    """Why Newton's method cannot run on a problem whose sets suit it, if it cannot."""
    needed = _COPIES * problem._dtype.itemsize * _step_cost(problem)[1]
    if needed > (memory_of(jax.devices()[0]) or needed):
        n, m = dimensions(problem)
        return (
            f"its dense matrices for {n} variables and {m} rows need about {needed / 1e9:.0f} GB, "
            "which is more than the device has"
        )
    for i, block in enumerate(() if is_quadratic(problem) else problem._without_slack()[0].blocks):
        if not has_jacobian(block.operator, block.shape, problem._dtype):
            return f"JAX cannot differentiate the operator of blocks[{i}]"
    return None
