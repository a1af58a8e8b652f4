"""A correlation matrix that is moved straight towards a target, just far enough to be valid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from sqp_jax._core.checks import Checks, as_array, require_shape, symmetry_tolerance, working_dtype
from sqp_jax._core.frames import in_order_of
from sqp_jax._core.method import RUNNING, status_if
from sqp_jax._core.solution import Status, has_values
from sqp_jax._jax.batching import over_members
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced, when, while_loop
from sqp_jax._jax.trees import Node, all_finite, dot, ratio
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import decompose, product, symmetrise
from sqp_jax._matrices import arguments
from sqp_jax._programmes.solve import cast

# The least alpha for which S = C + alpha (T - C) has its eigenvalues within limits.
#
# The lowest eigenvalue of S is a concave function of alpha, and the highest is convex. So the
# values of alpha that meet a floor, and a limit on the condition number, form an interval.

# Newton's method usually takes five steps. It needs many more where a limit is barely reachable, as
# each step then only halves the error.
_MAX_STEPS = 100


class Shrinking(Node):
    """The problem. A target of None is the identity, and a condition of None is no limit."""

    matrix: Array
    target: Array | None
    floor: Array
    condition: Array | None

    @property
    def direction(self) -> Array:
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        return (identity if self.target is None else self.target) - self.matrix

    def at(self, alpha: Array) -> Array:
        """S for this alpha. Every entry in which C and T agree is kept exactly."""
        return self.matrix + alpha * self.direction

    def margins(self, alpha: Array, vectors: Array) -> Array:
        """By how much S meets each limit, given its eigenvectors."""
        low, high = (dot(v, product(self.at(alpha), v)) for v in (vectors[:, 0], vectors[:, -1]))
        limits = [self.floor] if self.condition is None else [self.floor, high / self.condition]
        return low - jnp.stack(limits)

    def tightest(self, alpha: Array, vectors: Array) -> tuple[Array, Array]:
        """The smallest of the margins, and its slope in alpha."""
        margins, slopes = jax.jvp(
            lambda a: self.margins(a, vectors), (alpha,), (jnp.ones_like(alpha),)
        )
        return jnp.min(margins), slopes[jnp.argmin(margins)]


class Search(Node):
    alpha: Array
    status: Array
    decompositions: Array


def towards_identity(low: Any, high: Any, floor: Any, condition: Any) -> Array:
    """Alpha for T = I, from the extreme eigenvalues of C. Each one moves linearly towards 1."""
    alpha = ratio(jnp.maximum(floor - low, 0), jnp.maximum(1 - low, 0))
    if condition is not None:
        excess = jnp.maximum(high / condition - low, 0)
        alpha = jnp.maximum(alpha, ratio(excess, excess + 1 - 1 / condition))
    return jnp.minimum(alpha, 1)


@over_members
def _least_alpha(problem: Shrinking, valid: Array) -> Search:
    """Find the least alpha.

    One decomposition is enough for a floor alone, or if T = I. Otherwise Newton's method follows.
    """
    one = jnp.ones((), jnp.int32)
    if problem.target is None:
        values = decompose(problem.matrix)[0]
        alpha = towards_identity(values[0], values[-1], problem.floor, problem.condition)
        status = status_if(~all_finite(values), Status.NUMERICAL_FAILURE, int(Status.CONVERGED))
        return Search(alpha, status_if(~valid, Status.INVALID_INPUT, status), one)

    T = problem.target
    n, eps = len(T), jnp.finfo(problem.floor.dtype).eps
    identity = jnp.eye(n, dtype=problem.floor.dtype)
    # Higham, Strabic and Sego (2016): with T - floor = R R', the matrix inv(R) (S - floor) inv(R')
    # has the eigenvalues alpha + (1 - alpha) mu, where mu are those that it has at alpha = 0.
    R = jnp.linalg.cholesky(T - problem.floor * identity, symmetrize_input=False)
    half = solve_triangular(R, problem.matrix - problem.floor * identity, lower=True)
    mu = decompose(symmetrise(solve_triangular(R, half.T, lower=True)))[0][0]
    # If T barely clears the floor, R is so ill conditioned that mu is not to be trusted.
    is_clear = jnp.isfinite(mu) & _is_above(T, problem.floor + eps**0.25)
    valid &= when(~is_clear, lambda _: _is_above(T, n * eps), is_clear)
    alpha = jnp.where(is_clear & (mu < 0), mu / (mu - 1), 0)
    status = status_if(is_clear & (problem.condition is None), Status.CONVERGED)
    first = Search(alpha, status_if(~valid, Status.INVALID_INPUT, status), one)
    return while_loop(lambda s: s.status == RUNNING, lambda s: _newton_step(problem, s), first)


def _is_above(matrix: Array, level: Any) -> Array:
    """Whether every eigenvalue is above `level`, as a Cholesky factorisation shows."""
    shifted = matrix - level * jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.isfinite(jnp.linalg.cholesky(shifted, symmetrize_input=False)[-1, -1])


def _newton_step(problem: Shrinking, search: Search) -> Search:
    """One step. The margin is concave, so its tangent never leads past the least alpha."""
    values, vectors = decompose(problem.at(search.alpha))
    margin, slope = problem.tightest(search.alpha, vectors)
    noise = rounding.of_formula(values.dtype) * jnp.maximum(values[-1], jnp.abs(slope))
    status = status_if(search.decompositions >= _MAX_STEPS, Status.MAX_ITERATIONS)
    status = status_if((slope <= 0) | (search.alpha == 1), Status.INFEASIBLE, status)
    status = status_if(margin >= -noise, Status.CONVERGED, status)
    status = status_if(~all_finite(values), Status.NUMERICAL_FAILURE, status)
    # The last step is taken too, as it can only bring alpha nearer.
    moves = (margin < 0) & (slope > jnp.sqrt(noise * values[-1])) | (status == RUNNING)
    alpha = jnp.where(moves, jnp.minimum(search.alpha - margin / slope, 1), search.alpha)
    return Search(alpha, status, search.decompositions + 1)


@jax.custom_jvp
def _alpha_with_derivative(problem: Shrinking, alpha: Array) -> Array:
    """`alpha`, as a function of the problem's data. It moves so that the margin stays at zero."""
    return alpha


@_alpha_with_derivative.defjvp
def _alpha_jvp(primals: tuple[Shrinking, Array], tangents: Any) -> tuple[Array, Array]:
    problem, alpha = primals
    # A second derivative passes through this rule, and must see alpha and the eigenvectors move.
    alpha = _alpha_with_derivative(problem, alpha)
    vectors = jnp.linalg.eigh(problem.at(alpha))[1]
    margins, changes = jax.jvp(lambda p: p.margins(alpha, vectors), (problem,), (tangents[0],))
    slope = jnp.where(alpha == 0, 1, problem.tightest(alpha, vectors)[1])
    return alpha, jnp.where(alpha == 0, 0, -1 / slope) * changes[jnp.argmin(margins)]


# The front end.

_COPIES = 4  # a solve holds at least so many matrices
_ADVICE = {
    Status.INFEASIBLE: "No alpha up to 1 meets the limits. Choose a target that meets them.",
    Status.INVALID_INPUT: "Some traced input breaks a rule, as a target that is not definite does. "
    "Call again outside jit and vmap for an error that names it.",
}


class Shrunk(Node):
    """The result of `shrink_correlation`. It is a pytree, so under `vmap` each field gains an axis.

    Attributes:
        x: alpha * target + (1 - alpha) * C. It is NaN unless the status is `CONVERGED`.
        alpha: the share of the target, from 0 to 1, or NaN with `x`.
        status: a `Status`, as an integer array.
        iterations: how many eigendecompositions were made.
    """

    x: Array
    alpha: Array
    status: Array
    iterations: Array

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        if not has_values(self):
            return f"Shrunk(status={self.status}, alpha={self.alpha})"
        found = [Status(code) for code in np.unique(np.asarray(self.status))]
        alpha = np.array2string(np.asarray(self.alpha), precision=6, threshold=6)
        lines = [f"Shrunk: {', '.join(status.name for status in found)}, alpha {alpha}"]
        lines.append(f"x: {self.x.dtype}{list(self.x.shape)}")
        return "\n  ".join(lines + [f"{s.name}: {_ADVICE[s]}" for s in found if s in _ADVICE])


def shrink_correlation(
    C: Any, target: Any = None, *, min_eigenvalue: Any = 0.0, max_condition: Any = None
) -> Shrunk:
    """Find the least alpha for which `X = alpha * target + (1 - alpha) * C` meets the limits.

    X is exactly symmetric, has an exact unit diagonal, and keeps every entry in which C and the
    target agree. It meets the limits to rounding. It works under `jit`, `vmap` and `grad`.

    Args:
        C: a real symmetric matrix. Its diagonal is taken to be 1.
        target: a positive definite correlation matrix; by default the identity. If it and C are
            DataFrames, they are matched by label.
        min_eigenvalue: a floor for the eigenvalues, from 0 to 1.
        max_condition: a limit, of 1 or more, on the largest eigenvalue over the smallest.

    Returns:
        A result with `x`, `alpha`, `status` and `converged`. The status is `INFEASIBLE` if no alpha
        from 0 to 1 meets the limits, which can happen only if the target does not.

    Raises:
        ValueError: on bad concrete input. Bad traced input gives `Status.INVALID_INPUT`.
    """
    checks = Checks()
    (target,) = in_order_of(C, True, target=target)
    C = arguments.read_target(checks, "C", as_array("C", C), _COPIES)
    dtype = working_dtype(np.zeros(0, C.dtype))
    if target is not None:
        target = _read_target(checks, target, C.shape, dtype)
    floor = arguments.read_min_eigenvalue(checks, min_eigenvalue)
    if max_condition is not None:
        max_condition = as_array("max_condition", max_condition)
        require_shape("max_condition", max_condition, ())
        reason = "max_condition must be at least 1"
        checks.refuse(reason, lambda _, a: ~(a >= 1), max_condition=max_condition)
    found = _solve(
        Shrinking(C, target, floor, max_condition), checks.passed, dtype=dtype, order=len(C)
    )
    # The solve tests the target anyway. So the host decomposes it only if that test failed, or if
    # its result is traced.
    is_visible = target is not None and not is_traced(target)
    if is_visible and (is_traced(found) or found.status == Status.INVALID_INPUT):
        lowest = np.linalg.eigvalsh(np.asarray(target, float))[0]
        if not is_traced(found) or lowest <= 0:
            raise ValueError(
                f"target must be positive definite, but its smallest eigenvalue is {lowest:.3g}"
            )
    return found


def _read_target(checks: Checks, value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    target = checks.array("target", value, shape)
    checks.symmetric("target", target)
    rounding = max(map(symmetry_tolerance, (dtype, target.dtype)))
    checks.refuse(
        "target must have a unit diagonal",
        lambda xp, a: xp.eye(len(a), dtype=bool) & (xp.abs(a - 1) > rounding),
        target=target,
    )
    return target


@compiled
def _solve(problem: Shrinking, valid: Array, dtype: Any) -> Shrunk:
    def as_correlations(leaf: Array) -> Array:
        return jnp.where(jnp.eye(len(leaf), dtype=bool), 1, symmetrise(leaf)) if leaf.ndim else leaf

    problem = jax.tree.map(as_correlations, cast(problem, dtype, jnp.generic))
    found = _least_alpha(*jax.lax.stop_gradient((problem, jnp.asarray(valid))))
    # Multiplying by NaN marks both the values and the derivatives of a member that failed.
    mark = jnp.where(found.status == int(Status.CONVERGED), 1, jnp.nan).astype(dtype)
    alpha = mark * _alpha_with_derivative(problem, found.alpha)
    return Shrunk(problem.at(alpha), alpha, found.status, found.decompositions)
