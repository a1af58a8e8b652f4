"""The completion of a partly known matrix that has the largest determinant."""

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_shape, working_dtype
from sqp_jax._core.couplings import Entrywise
from sqp_jax._core.driver import Options
from sqp_jax._core.frames import in_order_of
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.method import FixedPoint, Form, StepReport, status_if
from sqp_jax._core.operators import Operator, Zero
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.sets.box import interval
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._core.solution import Solution, Status
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced, repeat, when
from sqp_jax._jax.trees import (
    Node,
    all_finite,
    dot,
    largest,
    norm,
    normalised,
    positive_or,
    select,
    to_float32,
    with_value,
)
from sqp_jax._linalg import spectral
from sqp_jax._linalg.krylov import conjugate_gradients
from sqp_jax._linalg.spectral import product, symmetrise
from sqp_jax._matrices import arguments
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.solve import cast, search

# The completion of largest determinant, by Newton's method on the dual problem.
#
# The multiplier K is the inverse of X. It minimises sup <K, X> - log det K, where X runs over the
# box, and so is zero wherever X is not on a bound. Conjugate gradients find each Newton step D. One
# eigendecomposition of D, in the metric of K, then reduces the exact line search to a scalar
# problem.

# Conjugate gradients stop after this many steps, and always reduce their residual to this share. A
# rougher Newton step would cost more decompositions than it saves products.
_MAX_CG_STEPS, _LOOSEST_GOAL = 200, 0.03
# Conjugate gradients run in float32, which is faster, until the mean eigenvalue of K exceeds this.
# Beyond that, float32 has too few digits for them to converge.
_WELL_CONDITIONED = 100
# The line search bisects this range of step lengths on a logarithmic scale, to one part in 30,000.
_SHORTEST, _LONGEST, _BISECTIONS = 1e-9, 1e3, 20
# In one step, K keeps at least this share of itself in every direction. Newton's method needs many
# steps to recover from a K that is nearly singular.
_MAX_SHRINKAGE = 0.2
# If every completion has an eigenvalue below eps to this power, the problem is called infeasible.
# Otherwise K would grow until it overflowed.
_SINGULAR = 0.75


class Barrier(Operator):
    """f(S) = -S^-1, the gradient of -log det S."""

    def __call__(self, x: Array) -> Array:
        values, vectors = spectral.decompose(x)
        return -spectral.compose(jnp.where(values > 0, 1 / values, jnp.nan), vectors)


class CompletionProblem(Problem):
    """Two blocks that must be equal: X in a box with a unit diagonal, and S under the `Barrier`."""

    def bounds(self, like: Array) -> tuple[Array, Array]:
        ends: tuple[Array, Array] = self.blocks[0].domain._bounds(like)
        return ends


class State(Node):
    # K.
    inverse: Array
    # A matrix W with W W' = K^-1.
    factor: Array


class InverseNewton(Form):
    _max_iterations: ClassVar[int] = 300

    def init(self, problem: CompletionProblem, start: Point) -> State:
        """Start from the given multiplier if it is positive definite, or else from I."""
        lower, upper = problem.bounds(start.multiplier)
        K = jnp.where(
            jnp.isfinite(jnp.where(start.multiplier > 0, upper, lower)), start.multiplier, 0
        )
        identity = jnp.eye(len(K), dtype=K.dtype)

        def warm(cold: State) -> State:
            values, vectors = spectral.decompose(K)
            state = State(K, vectors * jax.lax.rsqrt(values)[None])
            return jax.tree.map(lambda a, b: jnp.where(values[0] > 0, a, b), state, cold)

        return when(largest(K) > 0, warm, State(identity, identity))

    def step(
        self, problem: CompletionProblem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, StepReport]:
        K, W = state.inverse, state.factor
        S, (lower, upper) = symmetrise(product(W, W.T)), problem.bounds(K)
        x = jnp.where(K > 0, upper, jnp.where(K < 0, lower, jnp.clip(S, lower, upper)))
        # This is the distance from X to K^-1 in the metric of K, so below 1 it shows X to be
        # definite.
        root = product(K, W)
        residual = largest(norm(product(root.T, x, root) - jnp.eye(len(K), dtype=K.dtype)))
        # <K, X> is at least the least eigenvalue of any X in the box, times the trace of K.
        infeasible = dot(K, x) <= jnp.finfo(K.dtype).eps ** _SINGULAR * jnp.trace(K)

        wanted = (residual > tol) & ~infeasible & (remaining > 0)
        goal = jnp.clip(jnp.maximum(residual, tol / residual / 2), 0, _LOOSEST_GOAL)
        allowed = jnp.where(wanted, _MAX_CG_STEPS, 0)
        successor = when(wanted, lambda state: _advance(problem, state, S, x, goal, allowed), state)
        failure = status_if(~all_finite(W), Status.NUMERICAL_FAILURE)
        return successor, StepReport(
            point=Point((x, S), K),
            movement=largest(x - S),
            residual=residual,
            failure=status_if(infeasible, Status.INFEASIBLE, failure),
            certificate=Point(None, jnp.where(infeasible, normalised(K), 0)),
        )

    def fixed_point(self, problem: CompletionProblem, point: Point) -> FixedPoint:
        """The solution as a fixed point of a Newton step, with the active bounds held."""
        X, K = jax.lax.stop_gradient((point.x[0], point.multiplier))
        lower, upper = jax.lax.stop_gradient(problem.bounds(X))
        held = (lower == upper) | ((K > 0) & (upper <= X)) | ((K < 0) & (lower >= X))

        def advance(problem: CompletionProblem, u: Array) -> tuple[Array, Point]:
            inverse = jnp.where(held, symmetrise(u.reshape(K.shape)), 0)
            lower, upper = problem.bounds(X)
            S = jax.lax.custom_linear_solve(
                lambda Y: product(inverse, Y),
                jnp.eye(len(X), dtype=X.dtype),
                lambda _, Y: product(X, Y),
                symmetric=True,
            )
            x = jnp.where(held, jnp.where(K > 0, upper, lower), S)
            image = inverse + jnp.where(held, product(K, S - x, K), 0)
            return image.ravel(), Point((x, S), inverse)

        return point.multiplier.ravel(), advance


def _advance(
    problem: CompletionProblem, state: State, S: Array, x: Array, goal: Array, allowed: Array
) -> State:
    K, W = state.inverse, state.factor
    lower, upper = problem.bounds(K)
    # An entry of K that belongs to an inequality keeps the sign of the bound that X is on.
    sign = jnp.where(lower == upper, 0, jnp.sign(jnp.where(K != 0, K, S - x)))
    moving = (lower == upper) | (sign != 0)

    def admissible(D: Array) -> Array:
        return jnp.where(sign * (K + D) < 0, -K, D)

    D = admissible(_newton_step(K, S, moving, S - x, goal, allowed))
    # Clipping the step at 0 may stop it from descending. A scaled gradient step always descends.
    plain = admissible((S - x) * jnp.outer(jnp.diagonal(K), jnp.diagonal(K)))
    D = jnp.where(dot(D, S - x) > 0, D, plain)
    values, vectors = spectral.decompose(product(W.T, D, W))
    room = jnp.min(jnp.where(sign * D < 0, -K / D, jnp.inf))
    length = _search(values, dot(x, D), room)
    inverse = jnp.where((sign * D < 0) & (length >= -K / D), 0, K + length * D)
    return State(inverse, product(W, vectors) * jax.lax.rsqrt(1 + length * values)[None])


def _newton_step(
    K: Array, S: Array, moving: Array, descent: Array, goal: Array, allowed: Array
) -> Array:
    """Solve S D S = `descent` on the entries that are `moving`.

    The preconditioner G -> K G K would be the exact inverse if all entries were moving.
    """

    def solve(K: Array, S: Array, rhs: Array, goal: Array, wanted: Array) -> Array:
        def sandwich(outer: Array, inner: Array) -> Array:
            return jnp.where(moving, product(outer, inner, outer), 0)

        most = jnp.where(wanted, allowed, 0)
        found = conjugate_gradients(
            lambda D: sandwich(S, D), rhs, lambda G: sandwich(K, G), goal, most
        )
        return found.x.astype(descent.dtype)

    data = (K, S, normalised(descent), goal)
    mild = jnp.trace(K) < _WELL_CONDITIONED * len(K)
    found = solve(*to_float32(data), mild)
    if K.dtype == jnp.float32:
        found = jnp.where(mild, found, solve(*data, ~mild))
    else:
        found = when(~mild & (allowed > 0), lambda _: solve(*data, ~mild), found)
    return largest(descent) * symmetrise(found)


def _search(values: Array, slope: Array, room: Array) -> Array:
    """The step length t, up to `room`, that minimises t slope - sum(log(1 + t values))."""

    def descends(t: Array) -> Array:
        return (1 + t * values[0] > _MAX_SHRINKAGE) & (slope < jnp.sum(values / (1 + t * values)))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        return select(descends(middle), (middle, ends[1]), (ends[0], middle))

    longest = jnp.minimum(room, _LONGEST)
    shortest = jnp.minimum(longest, _SHORTEST / positive_or(largest(values), 1))
    found = repeat(_BISECTIONS, halve, (shortest, longest))[0]
    # Near the answer the slope is lost in rounding, and the full Newton step is right.
    tiny = norm(values) ** 2 < jnp.finfo(values.dtype).eps ** 0.5
    return jnp.where(tiny, jnp.minimum(longest, 1), jnp.where(descends(longest), longest, found))


# The front end.


def complete_matrix(C: Any, known: Any, **options: Unpack[SolveOptions]) -> Solution:
    """Fill in the unknown entries of C to give the definite matrix of largest determinant.

    That completion assumes least: its inverse vanishes at the unknown entries, so those pairs of
    variables are uncorrelated given all the others.

    Args:
        C: a symmetric matrix. Its unknown entries are ignored, and may be NaN.
        known: a symmetric boolean mask, which includes the diagonal.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` keeps the known entries exactly, and whose `multiplier` is its
        inverse. If no completion is positive definite the status is `INFEASIBLE`;
        `repair_correlation` would first move the known entries.
    """
    checks = Checks()
    (known,) = in_order_of(C, known=known)
    C, known = as_array("C", C), as_array("known", known)
    arguments.require_square("C", C)
    require_shape("known", known, C.shape, scalar=False)
    known = arguments.read_mask(checks, "known", known)
    xp: Any = jnp if is_traced(C, known) else np
    diagonal = np.eye(len(C), dtype=bool)
    checks.refuse("known must include the diagonal", lambda _, a: diagonal & ~a, known=known)
    dtype = working_dtype(np.zeros(0, C.dtype))
    C = arguments.read_target(checks, "C", xp.where(known, xp.asarray(C, dtype), 0))
    checks.refuse("the diagonal of C must be positive", lambda _, a: diagonal & (a <= 0), C=C)
    return complete_within(checks, xp.where(known, C, -np.inf), xp.where(known, C, np.inf), options)


def complete_within(
    checks: Checks, lower: Any, upper: Any, keywords: Mapping[str, Any]
) -> Solution:
    """The matrix of largest determinant between bounds, which are equal on the diagonal."""
    options, init = read_options(checks, **keywords)
    start = read_start(checks, init, lower.shape, lower.shape)
    return _solve(
        lower, upper, start, options, checks.passed, dtype=working_dtype(lower), order=len(lower)
    )


@compiled
def _solve(
    lower: Any, upper: Any, start: Point | None, options: Options, valid: Array, dtype: Any
) -> Solution:
    lower, upper, start = cast((symmetrise(lower), symmetrise(upper), start), dtype, jnp.generic)
    deviations = jnp.sqrt(jnp.diagonal(lower))
    scale, identity = jnp.outer(deviations, deviations), jnp.eye(len(lower), dtype=dtype)
    box = interval(
        *(jnp.where(jnp.isinf(b), b, jnp.where(jnp.isinf(b), 0, b) / scale) for b in (lower, upper))
    )
    one = jnp.ones((), dtype)
    blocks = [
        Block(Zero(), Entrywise(one), box, scale.shape),
        Block(Barrier(), Entrywise(-one), PSDCone(), scale.shape),
    ]
    x = identity if start is None else symmetrise(start.x) / scale
    init = Point((x, x), start and symmetrise(start.multiplier) * scale)
    problem, form = CompletionProblem(blocks, jnp.zeros_like(scale)), InverseNewton()
    solution = with_derivative(form, problem, search(problem, init, options, valid, form), options)

    def restore(point: Point) -> Point:
        X = symmetrise(point.x[0]) * scale
        return Point(with_value(X, jnp.clip(X, lower, upper)), point.multiplier / scale)

    point = restore(Point(solution.x, solution.multiplier))
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=Point(
            jnp.zeros_like(scale), normalised(solution.certificate.multiplier / scale)
        ),
        average=solution.average and restore(solution.average),
    )
