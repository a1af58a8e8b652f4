"""The matrix nearest to a given one, between semidefinite and entrywise bounds: problem (6.1)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import Checks, as_array, require_shape, working_dtype
from sqp_jax._base.spectral import symmetrise
from sqp_jax._base.trees import Node, largest, normalised, positive_or, static
from sqp_jax._core.couplings import Entrywise
from sqp_jax._core.operators import Pull
from sqp_jax._core.problem import Block, Point, Problem, slack_block
from sqp_jax._core.solution import Solution
from sqp_jax._engine.options import Options, read_options, read_start
from sqp_jax._engine.solve import cast, run
from sqp_jax._sets.box import FixedDiagonal, interval
from sqp_jax._sets.psd import PSDCone


class _Data(Node):
    """Checked arguments. A semidefinite bound of None is absent."""

    target: Any
    lower: Any
    upper: Any
    floor: Any
    ceiling: Any
    weights: Any
    # For a correlation matrix, the mask of entries to keep.
    fixed: Any = None
    # Whether it is a correlation matrix with no weights, and no bounds but its floor.
    plain: bool = static(default=False)


def nearest_matrix(
    Q: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    floor: Any = 0.0,
    ceiling: Any = None,
    weights: Any = None,
    **options: Any,
) -> Solution:
    """Minimise |H o (X - Q)|_F subject to floor <= X <= ceiling and lower <= X_ij <= upper.

    The returned X is exactly symmetric, and meets `lower` and `upper` exactly. It meets `floor`
    and `ceiling` to within `tol`: no eigenvalue strays by more than tol |X|_F.

    Args:
        Q: a symmetric matrix.
        lower, upper: entrywise bounds, scalars or symmetric matrices, perhaps infinite or equal.
        floor, ceiling: bounds in the semidefinite order: a symmetric matrix, a scalar s for s I,
            or None for no bound.
        weights: a symmetric matrix H, or a vector w for H = sqrt(w w'). Zeros are allowed, and
            then X need not be unique.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` is X. Its `multiplier` stacks the semidefinite multipliers of the
        floor and of the ceiling, of those that are not None, for the objective |H o (X - Q)|^2 / 2.
    """
    checks = Checks()
    Q = _read_target(checks, "Q", Q)
    lower, upper = _read_bounds(checks, Q.shape, lower, upper)
    floor = _read_order_bound(checks, "floor", Q.shape, floor, -np.inf)
    ceiling = _read_order_bound(checks, "ceiling", Q.shape, ceiling, np.inf)
    if floor is None and ceiling is None:
        floor = -np.inf
    if floor is not None and ceiling is not None and np.ndim(floor) == np.ndim(ceiling) == 0:
        checks.refuse(
            "floor must not exceed ceiling", lambda _, a, b: a > b, floor=floor, ceiling=ceiling
        )
    data = _Data(Q, lower, upper, floor, ceiling, _read_weights(checks, Q.shape, weights))
    return _dispatch(checks, data, options)


def nearest_correlation(
    C: Any,
    *,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eigenvalue: Any = 0.0,
    weights: Any = None,
    **options: Any,
) -> Solution:
    """Find the correlation matrix X that minimises |H o (X - C)|_F.

    The returned X is exactly symmetric, with an exact unit diagonal, and meets `fixed`, `lower`
    and `upper` exactly. Its smallest eigenvalue is at least min_eigenvalue - tol |X|_F. For a
    matrix that Cholesky's method must accept, use `repair_correlation`.

    Args:
        C: a symmetric matrix.
        fixed: a symmetric boolean mask of the entries that keep their value.
        lower, upper: bounds on the entries off the diagonal, scalars or symmetric matrices.
        min_eigenvalue: a floor for the eigenvalues, from 0 to 1.
        weights: a symmetric matrix H, or a vector w for H = sqrt(w w'). Zeros are allowed.
        **options: as for `solve`.

    The diagonal of X is 1 whatever the diagonals of `C`, `fixed`, `lower` and `upper` say.
    """
    checks = Checks()
    C = _read_target(checks, "C", C)
    plain = all(argument is None for argument in (fixed, lower, upper, weights))
    lower, upper = _read_bounds(checks, C.shape, lower, upper)
    least = as_array("min_eigenvalue", min_eigenvalue)
    require_shape("min_eigenvalue", least, ())
    reason = "min_eigenvalue must lie between 0 and 1"
    checks.refuse(reason, lambda _, a: ~((a >= 0) & (a <= 1)), min_eigenvalue=least)
    mask = False if fixed is None else _read_fixed(checks, C, fixed, lower, upper)
    weights = _read_weights(checks, C.shape, weights)
    return _dispatch(checks, _Data(C, lower, upper, least, None, weights, mask, plain), options)


def _read_target(checks: Checks, name: str, value: Any) -> Any:
    matrix = as_array(name, value)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = "; for a batch, use jax.vmap or solve_batch" if len(shape) > 2 else ""
        raise ValueError(f"{name} must be a square matrix, not empty, but has shape {shape}{hint}")
    checks.finite(name, matrix)
    checks.symmetric(name, matrix)
    return matrix


def _read_symmetric(checks: Checks, name: str, shape: tuple[int, ...], value: Any) -> Any:
    array = as_array(name, value)
    require_shape(name, array, shape)
    checks.symmetric(name, array)
    return array


def _read_bounds(checks: Checks, shape: tuple[int, ...], lower: Any, upper: Any) -> tuple[Any, Any]:
    lower = -np.inf if lower is None else _read_symmetric(checks, "lower", shape, lower)
    upper = np.inf if upper is None else _read_symmetric(checks, "upper", shape, upper)
    checks.bounds(lower, upper)
    return lower, upper


def _read_order_bound(
    checks: Checks, name: str, shape: tuple[int, ...], value: Any, absent: float
) -> Any:
    if value is None:
        return None
    bound = _read_symmetric(checks, name, shape, value)
    scalar = np.ndim(bound) == 0
    checks.refuse(
        f"{name} must be finite",
        lambda xp, a: ~(xp.isfinite(a) | (scalar & (a == absent))),
        **{name: bound},
    )
    return bound


def _read_weights(checks: Checks, shape: tuple[int, ...], value: Any) -> Any:
    if value is None:
        return None
    weights = as_array("weights", value)
    if np.shape(weights) not in (shape, shape[:1]):
        raise ValueError(
            f"weights must have shape {shape} or {shape[:1]}, but has shape {np.shape(weights)}"
        )
    checks.non_negative("weights", weights)
    checks.symmetric("weights", weights)
    return weights


def _read_fixed(checks: Checks, C: Any, value: Any, lower: Any, upper: Any) -> Any:
    fixed = as_array("fixed", value)
    require_shape("fixed", fixed, C.shape, scalar=False)
    checks.refuse("fixed must be a boolean mask", lambda _, a: (a != 0) & (a != 1), fixed=fixed)
    checks.symmetric("fixed", fixed)
    checks.refuse(
        "a fixed entry must lie within its bounds",
        lambda xp, c, mask, low, high: xp.triu((mask != 0) & ((c < low) | (c > high)), 1),
        C=C, fixed=fixed, lower=lower, upper=upper,
    )  # fmt: skip
    return fixed != 0


def _dispatch(checks: Checks, data: _Data, keywords: dict[str, Any]) -> Solution:
    options, init = read_options(checks, **keywords)
    cones = (data.floor is not None) + (data.ceiling is not None)
    start = read_start(checks, init, data.target.shape, (cones, *data.target.shape))
    # Q sets the precision if it can: float64 bounds from NumPy should not override a float32 Q.
    typed = jnp.issubdtype(data.target.dtype, jnp.floating)
    dtype = working_dtype(np.zeros(0, data.target.dtype) if typed else data)
    solution: Solution = _solve(data, start, options, checks.passed, dtype)
    return solution


def _solve_traced(
    data: _Data, start: Point | None, options: Options, valid: Array, dtype: Any
) -> Solution:
    data, start = cast((data, start), dtype, jnp.generic)
    target, n = symmetrise(data.target), len(data.target)
    lower, upper = _entry_bounds(data, target)

    # Units in which the data and a typical weight are near 1, so that no norm overflows.
    nearest = jnp.clip(target, lower, upper)
    near = [jnp.where(jnp.isfinite(b), jnp.maximum(sign * b, 0), 0) for sign, b in _cones(data)]
    unit = _power_of_two(largest((target, nearest, near)))
    weight, metric, heft = _weighting(data.weights, dtype)
    scale = jnp.stack([sign * metric for sign, _ in _cones(data)])
    rhs = scale * jnp.stack([_as_matrix(bound / unit, n) for _, bound in _cones(data)])
    box = FixedDiagonal(1 / unit, n) if data.plain else interval(lower / unit, upper / unit)
    block = Block(Pull(weight, target / unit), Entrywise(scale, stacked=True), box, target.shape)
    problem = Problem([block, slack_block(PSDCone(), rhs)], rhs)

    force = unit * heft * metric[None]
    x = (nearest if start is None else symmetrise(start.x)) / unit
    init = Point((x, scale * x[None] - rhs), start and symmetrise(start.multiplier) / force)
    solution = run(problem, init, options, valid)

    def restore(point: Point) -> Point:
        return Point(symmetrise(point.x[0]) * unit, point.multiplier * force)

    point = restore(Point(solution.x, solution.multiplier))
    ray = solution.certificate.multiplier * metric[None]
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=Point(jnp.zeros_like(target), normalised(ray)),
        average=solution.average and restore(solution.average),
    )


_solve = jax.jit(_solve_traced, static_argnames="dtype")


def _cones(data: _Data) -> list[tuple[int, Array]]:
    """Each semidefinite bound B, with the sign s for which s (X - B) is semidefinite."""
    return [(sign, b) for sign, b in ((1, data.floor), (-1, data.ceiling)) if b is not None]


def _as_matrix(bound: Array, n: int) -> Array:
    if bound.ndim:
        return symmetrise(bound)
    # An infinite bound becomes one that no iterate can feel, and whose square is still finite.
    far = jnp.finfo(bound.dtype).eps ** -2
    return jnp.clip(bound, -far, far) * jnp.eye(n, dtype=bound.dtype)


def _entry_bounds(data: _Data, target: Array) -> tuple[Array, Array]:
    lower, upper = (symmetrise(b) if b.ndim else b for b in (data.lower, data.upper))
    if data.fixed is None:
        return lower, upper
    diagonal = jnp.eye(len(target), dtype=bool)
    held, values = diagonal | (data.fixed != 0), jnp.where(diagonal, 1, target)
    return jnp.where(held, values, lower), jnp.where(held, values, upper)


def _power_of_two(size: Array) -> Array:
    """A power of two near `size`. Scaling by it is exact, so bounds are still met exactly."""
    size = positive_or(jax.lax.stop_gradient(size), 1)
    bits = jnp.int64 if size.dtype == jnp.float64 else jnp.int32
    drop = jnp.finfo(size.dtype).nmant
    return jax.lax.bitcast_convert_type(
        jax.lax.bitcast_convert_type(size, bits) >> drop << drop, size.dtype
    )


def _weighting(weights: Array | None, dtype: Any) -> tuple[Array, Array, Array]:
    """h = H^2 / heft, a matrix d d' that is near sqrt(h), and heft, the typical H^2.

    The cones see D X D, which is semidefinite when X is. That removes vector weights entirely.
    """
    if weights is None:
        return jnp.ones((), dtype), jnp.ones((1, 1), dtype), jnp.ones((), dtype)
    top = _power_of_two(largest(weights))
    w = weights / top
    h = w[:, None] * w[None, :] if w.ndim == 1 else symmetrise(w) ** 2
    counted = jax.lax.stop_gradient(h) > 0
    logs = jnp.log(jnp.where(counted, jax.lax.stop_gradient(h), 1))
    mean = jnp.sum(logs) / jnp.maximum(jnp.sum(counted, dtype=dtype), 1)
    rows = jnp.sum(jnp.where(counted, logs - mean, 0), axis=1)
    d = jnp.exp(rows / jnp.maximum(jnp.sum(counted, axis=1, dtype=dtype), 1) / 2)
    return h / jnp.exp(mean), d[:, None] * d[None, :], jnp.exp(mean) * top**2
