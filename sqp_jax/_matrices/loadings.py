"""The nearest correlation matrix of limited rank, or with a few factors."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_count, working_dtype
from sqp_jax._core.couplings import Absent
from sqp_jax._core.frames import in_order_of
from sqp_jax._core.problem import Block, Point, Problem
from sqp_jax._core.solution import Solution
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.trees import dot, normalised, positive_or
from sqp_jax._linalg.krylov import pseudorandom
from sqp_jax._linalg.spectral import decompose, product, symmetrise
from sqp_jax._matrices import arguments
from sqp_jax._matrices.descent import Misfit, ScaledGradient, UnitRows, least_distance
from sqp_jax._programmes.choice import is_fastest
from sqp_jax._programmes.options import SolveOptions, read_options
from sqp_jax._programmes.solve import cast, search

# The rows of the start get random noise of this size. The leading eigenvectors alone may have a
# zero row or column, or keep a symmetry of C, and the method would then end at a saddle point.
_DISTURBANCE = 1e-2
# A fit that differs from C by less than this many times `tol` counts as exact, and so as the best.
_EXACT = 10


class Fit(Solution):
    """A `Solution` whose `x` is made from loadings.

    Attributes:
        loadings: L, with a row for each variable. Its columns are orthogonal, the strongest first.
        is_global: whether it is proved that no other such matrix is nearer.
    """

    loadings: Array
    is_global: Array

    __repr__ = Solution.__repr__

    def _advice(self) -> list[str]:
        solved, proved = np.asarray(self.converged), np.asarray(self.is_global)
        lines = ["The problem is not convex, so CONVERGED means stationary."]
        if solved.ndim:
            lines.append(f"is_global: {proved.sum()} of them are proved to be the nearest of all.")
        elif proved:
            lines.append("is_global: this one is proved to be the nearest of all.")
        else:
            lines.append("It is not proved to be the nearest of all. Another init may do better.")
        return (lines if solved.any() else []) + super()._advice()


def low_rank_correlation(
    C: Any, rank: int, *, weights: Any = None, **options: Unpack[SolveOptions]
) -> Fit:
    """Find a correlation matrix `X = L @ L.T` of at most this rank that is near C.

    It minimises the Frobenius norm of `H * (X - C)`, where H holds the weights.

    The problem is not convex, so `CONVERGED` means that no small change brings X nearer to first
    order. There is no derivative.

    Args:
        C: a real symmetric matrix. Its diagonal is ignored.
        rank: the number of columns of L, from 1 to n. It may not be traced.
        weights: a symmetric matrix H, or a vector w for `H = sqrt(outer(w, w))`. Zeros are allowed.
        **options: as for `solve`, except `method`. `init` may also be a `Point` of loadings.

    Returns:
        A `Solution` whose `x` is X, with two more fields. `loadings` is L, whose rows have length
        1. `is_global` is true only if a duality gap proves that no such matrix is nearer.
    """
    return _fit(C, "rank", rank, weights, options, on_sphere=True)


def factor_correlation(
    C: Any, factors: int, *, weights: Any = None, **options: Unpack[SolveOptions]
) -> Fit:
    """Find a correlation matrix X near C that is `L @ L.T` plus a diagonal.

    The arguments and the result are those of `low_rank_correlation`, with `factors` columns in L.
    Its rows have length at most 1, and the diagonal part holds each variable's own variance.
    `CONVERGED` means stationary, and `is_global` is true only if X equals C.
    """
    return _fit(C, "factors", factors, weights, options, on_sphere=False)


def _fit(
    C: Any, name: str, columns: Any, weights: Any, keywords: Mapping[str, Any], on_sphere: bool
) -> Fit:
    checks = Checks()
    options, init = read_options(checks, **keywords)
    if not is_fastest(options.method) or getattr(options.method, "newton", None):
        raise ValueError("method cannot be chosen here, as the other methods need a convex problem")
    (weights,) = in_order_of(C, weights=weights)
    C = arguments.read_target(checks, "C", as_array("C", C))
    n, columns = len(C), read_columns(name, columns, len(C))
    weights = arguments.read_weights(checks, C.shape, weights)
    start = _read_start(checks, init, n, columns)
    options, dtype = options._with(method=ScaledGradient()), working_dtype(np.zeros(0, C.dtype))
    data = _refusing_derivatives((C, weights))
    rows = UnitRows(on_sphere, columns)
    return _solve(
        data, jax.lax.stop_gradient((start, options)), rows, checks.passed, dtype=dtype, order=n
    )


def read_columns(name: str, value: Any, variables: int) -> int:
    if (columns := require_count(name, value)) > variables:
        raise ValueError(
            f"{name} must be from 1 to {variables}, the number of variables, but is {columns}"
        )
    return columns


def _read_start(checks: Checks, init: Point | Solution | None, n: int, columns: int) -> Any:
    """The start, as a pair (loadings, matrix) of which at most one is not None."""
    if init is None:
        return None, None
    given = init.loadings if isinstance(init, Fit) else init.x
    if isinstance(init, Point | Fit) and np.shape(given) == (n, columns):
        return checks.array("init.x", given, (n, columns)), None
    return None, checks.array("init.x", init.x, (n, n))


@jax.custom_jvp
def _refusing_derivatives(data: Any) -> Any:
    return data


@_refusing_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "low_rank_correlation and factor_correlation have no derivative, as their answer may jump "
        "between local minima. Wrap the arguments in jax.lax.stop_gradient, or use "
        "nearest_correlation or shrink_correlation"
    )


@compiled
def _solve(data: Any, settings: Any, rows: UnitRows, valid: Array, dtype: Any) -> Fit:
    (C, weights), ((loadings, matrix), options) = cast(data, dtype, jnp.generic), settings
    n, is_diagonal = len(C), jnp.eye(len(C), dtype=bool)
    C = jnp.where(is_diagonal, 1, symmetrise(C))
    squares, scales, unit = _squared_weights(weights, is_diagonal, dtype)
    misfit = Misfit(C if squares is None else jnp.where(is_diagonal | (squares > 0), C, 0), squares)
    if loadings is None:
        guess = misfit.target if matrix is None else symmetrise(jnp.asarray(matrix, dtype))
        # With its diagonal, a weak factor would fit one variable's own variance, and stay there.
        loadings = _leading(jnp.where(is_diagonal & (not rows.on_sphere), 0, guess), rows.columns)
    shape = (n, rows.columns)
    problem = Problem(Block(misfit, Absent(shape, (0,)), rows, shape), jnp.zeros(0, dtype))
    found = search(problem, Point((jnp.asarray(loadings, dtype),)), options, valid)

    L = rows.project(_on_principal_axes(found.x[0]))
    X = jnp.where(is_diagonal & ~jnp.isnan(L[:, :1]), 1, symmetrise(product(L, L.T)).clip(-1, 1))
    multiplier = -jnp.sum(misfit(L) * L, axis=1)
    distance = dot(*misfit.errors(L))
    least = least_distance(misfit, rows.columns, multiplier, scales) if rows.on_sphere else 0
    # A loose `tol` must not loosen the proof.
    tol = options._with(tol=None).tolerance(dtype)
    proved = distance - least <= tol * distance + (_EXACT * tol) ** 2 * dot(X, X)
    parts: dict[str, Any] = {"x": X, "multiplier": unit * multiplier}
    parts["certificate"] = Point(jnp.zeros_like(X), jnp.zeros_like(multiplier))
    return Fit(**vars(found) | parts, loadings=L, is_global=found.converged & proved)


def _squared_weights(weights: Any, is_diagonal: Array, dtype: Any) -> tuple[Any, Array, Array]:
    """H^2 over its mean, a weight for each variable, and that mean."""
    if weights is None:
        return None, jnp.ones(len(is_diagonal), dtype), jnp.ones((), dtype)
    roots = jnp.sqrt(weights)
    H = jnp.outer(roots, roots) if weights.ndim == 1 else symmetrise(weights)
    scales, H = normalised(jnp.diagonal(H)), jnp.where(is_diagonal, 0, H)
    squares = normalised(H) ** 2
    mean = positive_or(jnp.mean(squares), 1)
    return squares / mean, jnp.where(jnp.any(scales > 0), scales, 1), mean * jnp.max(H) ** 2


def _leading(matrix: Array, columns: int) -> Array:
    """The loadings of the matrix's principal components, slightly disturbed."""
    values, vectors = (part[..., -columns:] for part in decompose(matrix))
    noise = _DISTURBANCE / columns**0.5 * pseudorandom(vectors.shape, vectors.dtype)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None] + noise


def _on_principal_axes(loadings: Array) -> Array:
    """Rotate L so that its columns are orthogonal, and none has a negative sum."""
    rotated = product(loadings, decompose(product(loadings.T, loadings))[1][:, ::-1])
    return jnp.where(jnp.sum(rotated, axis=0, keepdims=True) < 0, -rotated, rotated)
