"""`solve`, and the entry to the engine that front ends use."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core import resuming
from sqp_jax._core.checks import Checks
from sqp_jax._core.congruence import Congruence
from sqp_jax._core.driver import Options, iterate
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.method import Form, Method
from sqp_jax._core.prepare import prepare
from sqp_jax._core.problem import Point, Problem
from sqp_jax._core.scaling import with_diagonals
from sqp_jax._core.solution import Solution
from sqp_jax._jax.batching import over_members
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import varying_like
from sqp_jax._jax.functions import Staged, bounded_jit
from sqp_jax._jax.sharding import is_on_mesh
from sqp_jax._programmes.choice import (
    AdaptiveSQP,
    choose_form,
    form_for_derivative,
    is_brief,
    is_fastest,
)
from sqp_jax._programmes.options import read_options

_Solver = Callable[[Any, Point | None, Options, Array], Solution]
_Alternatives = tuple[tuple[Array, Problem], ...]


class TopicProblem(Problem):
    """A problem that a topic has posed for `solve`, and for which it knows a faster statement."""

    def _solve_by_default(self, init: Point | None, options: Options, valid: Any) -> Solution:
        """The default method's solution of the prepared problem."""
        raise NotImplementedError


def solve(
    problem: Problem,
    *,
    method: Method = AdaptiveSQP(),
    init: Point | Solution | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    criterion: str = "kkt",
    history: bool = False,
    progress: bool = False,
    differentiate_unconverged: bool = False,
) -> Solution:
    """Solve a structured monotone variational inequality.

    It works under `jit`, `vmap` and `grad`. Precision follows the problem's arrays.

    Args:
        problem: the blocks and their linear constraints.
        method: the default needs no tuning; `InexactSQP()` is the paper's algorithm as printed.
        init: a `Point`, or an earlier `Solution` as a warm start. It is projected on the sets.
        tol: the residual at which to stop: by default 1e-6 in float64, and 1e-4 in float32.
        max_iterations: the most iterations to make. The default depends on the method.
        criterion: "kkt" stops on the relative optimality residuals of `problem`. "step" is the
            paper's rule, `max|z - predictor|` over its first value.
        history: whether to record the residual after each iteration.
        progress: whether to show a progress bar, which costs a host callback at each check.
        differentiate_unconverged: whether a solve that ends in `MAX_ITERATIONS` has a derivative.
            It is then that of a solution, estimated at the point that was reached, and not NaN.

    Returns:
        A `Solution` whose `x` holds one array a block. Each lies in its set, and the linear
        constraints hold to within `tol`.

    Raises:
        ValueError: on bad concrete input. Bad traced input gives `Status.INVALID_INPUT`.
    """
    checks = Checks()
    options, start = read_options(
        checks,
        method=method,
        init=init,
        tol=tol,
        max_iterations=max_iterations,
        criterion=criterion,
        history=history,
        progress=progress,
        differentiate_unconverged=differentiate_unconverged,
    )
    point = None if start is None else Point(start.x, start.multiplier)
    prepared = prepare(problem, point, checks)
    problem, point = prepared.problem, prepared.init
    method._check(checks, problem)
    if isinstance(problem, TopicProblem) and is_fastest(method):
        found = problem._solve_by_default(point, options, checks.passed)
    else:
        grouping = method._grouping(problem)
        point = point and point._with(x=grouping.joined(point.x))
        options = options._with(method=method._grouped(grouping, problem))
        found = solve_prepared(grouping.problem(problem), point, options, checks.passed)
        found = found._mapped(grouping.restored)
    return found._mapped(prepared.restored)


def solve_prepared(problem: Problem, init: Point | None, options: Options, valid: Any) -> Solution:
    brief, order = is_brief(options.method, problem), _order(problem)
    return _solve(problem, init, options, valid, dtype=problem._dtype, brief=brief, order=order)


def _order(problem: Problem) -> int:
    """The order of the largest matrix that a solve may factorise or decompose."""
    if problem._on_boxes:
        return problem._size
    return max(max(block.shape, default=1) for block in problem.blocks)


@compiled
def _solve(
    problem: Problem, init: Point | None, options: Options, valid: Array, dtype: Any
) -> Solution:
    problem, init = with_diagonals(cast(problem, dtype)), cast(init, dtype, jnp.number)
    # Any other method has parameters that refer to the user's own units.
    congruence = (
        Congruence.of(problem) if type(options.method) is AdaptiveSQP else Congruence.none(problem)
    )
    problem, init = congruence.problem(problem), init and congruence.start(init)
    found = search(problem, init, options, valid)
    found = with_derivative(form_for_derivative(problem), problem, found, options)
    return found._mapped(congruence.restored)._with(
        certificate=congruence.restored_ray(found.certificate)
    )


def one_of(
    condition: Array,
    ways: tuple[tuple[_Solver, Any], tuple[_Solver, Any]],
    init: Point | None,
    options: Options,
    valid: Array,
) -> Solution:
    """Run the first solver on its problem if `condition` holds, and otherwise the second."""
    (first, problem), (second, other) = ways
    # Under `vmap` both branches run, so each is told which members are its own. JAX then mixes the
    # condition into their arguments, so inside `shard_map` these must vary as it does.
    problem, other, init, options, valid = varying_like(
        (problem, other, init, options, valid), condition
    )
    branches: list[Callable[[], Solution]] = [
        functools.partial(first, problem, init, options, valid & condition),
        functools.partial(second, other, init, options, valid & ~condition),
    ]
    if options.saved_length is None:  # each has a state of its own, and the shorter is padded
        traced = [jax.jit(branch) for branch in branches]
        length = max(jax.eval_shape(branch)._saved.size for branch in traced)
        branches = [functools.partial(_with_room, branch, length) for branch in traced]
    return jax.lax.cond(condition, *branches)


def _with_room(solver: Callable[[], Solution], length: int) -> Solution:
    solution = solver()
    return solution._with(_saved=resuming.padded(solution._saved, length))


def cast(tree: Any, dtype: Any, kind: Any = jnp.floating) -> Any:
    """Convert the arrays of one kind to `dtype`. The data of traced functions keeps its type."""

    def convert(leaf: Any) -> Any:
        wanted = not isinstance(leaf, Staged) and jnp.issubdtype(jnp.result_type(leaf), kind)
        return jnp.asarray(leaf, dtype) if wanted else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Staged))


def search(
    problem: Problem,
    init: Point | None,
    options: Options,
    valid: Array,
    own: Form | None = None,
    instead: _Alternatives = (),
) -> Solution:
    """Solve a prepared problem, without attaching a derivative.

    `own` is the form that the problem's topic supplies. `instead` holds other statements of the
    same problem, each with a condition. The first whose condition holds is solved in its place.
    """
    checks = Checks()
    options.method._check(checks, problem)
    if isinstance(method := options.method, AdaptiveSQP):
        options = options._with(method=method._running(choose_form(method, problem, own)))
    if options.saved_length is None and is_on_mesh(problem):
        options = options._with(saved_length=1)  # saving a state would gather it on one device
    # One progress bar needs the members of a batch to advance together.
    width = options.method._members_at_once(problem)
    loop = _either if options.progress else over_members(_either_once, width)
    return loop(*jax.lax.stop_gradient((problem, init, options, valid & checks.passed, instead)))


def _either(
    problem: Problem,
    init: Point | None,
    options: Options,
    valid: Array,
    instead: _Alternatives,
) -> Solution:
    if not instead:
        return iterate(problem, init, options, valid)

    def otherwise(rest: tuple[Problem, _Alternatives], *given: Any) -> Solution:
        return _either(rest[0], *given, instead=rest[1])  # type: ignore[misc]

    (condition, first), rest = instead[0], (problem, instead[1:])
    return one_of(condition, ((iterate, first), (otherwise, rest)), init, options, valid)


_either_once = bounded_jit(_either)
