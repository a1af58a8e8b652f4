"""The least alpha for which S = C + alpha (T - C) has its eigenvalues within limits.

The lowest eigenvalue of S is a concave function of alpha, and the highest is convex. So the values
of alpha that meet a floor, and a limit on the condition number, form an interval.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from sqp_jax._core.method import RUNNING, status_if
from sqp_jax._core.solution import Status
from sqp_jax._jax.control import when, while_loop
from sqp_jax._jax.members import over_members
from sqp_jax._jax.trees import Node, all_finite, dot, ratio
from sqp_jax._linalg import rounding
from sqp_jax._linalg.spectral import decompose, product, symmetrise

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
def least_alpha(problem: Shrinking, valid: Array) -> Search:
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
def with_derivative(problem: Shrinking, alpha: Array) -> Array:
    """`alpha`, as a function of the problem's data. It moves so that the margin stays at zero."""
    return alpha


@with_derivative.defjvp
def _alpha_jvp(primals: tuple[Shrinking, Array], tangents: Any) -> tuple[Array, Array]:
    problem, alpha = primals
    # A second derivative passes through this rule, and must see alpha and the eigenvectors move.
    alpha = with_derivative(problem, alpha)
    vectors = jnp.linalg.eigh(problem.at(alpha))[1]
    margins, changes = jax.jvp(lambda p: p.margins(alpha, vectors), (problem,), (tangents[0],))
    slope = jnp.where(alpha == 0, 1, problem.tightest(alpha, vectors)[1])
    return alpha, jnp.where(alpha == 0, 0, -1 / slope) * changes[jnp.argmin(margins)]
