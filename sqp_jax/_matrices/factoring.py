"""How ADMM should state a floor and a ceiling. That depends on the gap between them.

If the gap is well conditioned, one decomposition serves both (`_matrices/admm/factored.py`). If
it is singular, or nearly, the cones are stretched (`_matrices/admm/slab.py`).
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._jax.compiling import compiled, is_tracing
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.reductions import Dot, at_once
from sqp_jax._jax.trees import largest, ratio
from sqp_jax._linalg.spectral import decompose, symmetrise
from sqp_jax._matrices.admm.problem import Factors
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.posing import power_of_two, weighting
from sqp_jax._programmes.solve import cast

# The factored form slows with the square of the condition number of ceiling - floor. Beyond this
# one, its extra steps cost more than the decompositions that it saves.
_WORST_CONDITION = 3.0
# X is computed as a sum with the factors' origin. That loses digits if the origin is more than this
# many times Q.
_FARTHEST_ORIGIN = 10
# If the gap is this many times thinner in one direction than in another, and than X is large,
# stretching the cones saves more steps than its own products cost.
_SLAB_CONDITION = 1e3


class Choice(NamedTuple):
    """The statement to take. A flag that is known before the solve is compiled is a `bool`."""

    # The factors in the user's units, and whether the factored form should be used.
    factors: Factors | None = None
    suits: Array | bool = False
    is_slab: Array | bool = False


def choose_statement(data: Data, dtype: Any) -> Choice:
    if data.floor is None or data.ceiling is None:
        return Choice()
    n, bounds = len(data.target), (data.floor, data.ceiling, data.weights)
    are_scalars = np.ndim(data.floor) == np.ndim(data.ceiling) == 0
    if are_scalars and data.hermitian:
        return Choice()
    if are_scalars and data.weights is None:
        identity = np.eye(n, dtype=dtype)
        return Choice(
            Factors(np.zeros((1, 1), dtype), identity, np.ones(n, dtype), *bounds[:2]), True
        )
    row = np.zeros(n, np.result_type(dtype, np.complex64) if data.hermitian else dtype)
    if is_traced(bounds):
        factors, suits, thinnest, origin = _factorise(
            *jax.lax.stop_gradient(bounds), row, dtype=dtype
        )
    else:
        # This context compiles each operation by itself, so it is used only where it must be.
        with jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext():
            factors, suits, thinnest, origin = _factorise(*bounds, row, dtype=dtype, order=n)
        suits, thinnest = bool(suits), float(thinnest)
    is_slab = not are_scalars and _is_slab(data, thinnest, origin)
    if suits is False or data.hermitian:
        return Choice(is_slab=is_slab)
    if not is_traced(data.floor) and not np.any(data.floor):  # the origin is then 0
        factors = factors._with(origin=np.zeros((1, 1), dtype))
    elif not is_traced((origin, data.target)):
        suits = float(origin) <= _FARTHEST_ORIGIN * float(np.abs(data.target).max())
    elif is_traced(origin) or float(origin) != 0:
        suits &= origin <= _FARTHEST_ORIGIN * largest(jnp.asarray(data.target, dtype))
    return Choice(factors, suits, is_slab)


def _is_slab(data: Data, thinnest: Array | float, origin: Array) -> Array | bool:
    """Whether the gap is thin beside X too. A distant ceiling alone makes no slab."""
    if isinstance(thinnest, float) and thinnest == np.inf:
        return False
    given = data.target, data.lower, data.upper, origin
    xp = jnp if is_traced((given, thinnest)) else np
    Q, lower, upper, origin = map(xp.asarray, given)
    # The root mean square of Q's eigenvalues, or what the bounds force on an entry.
    sizes = xp.linalg.norm(Q) / len(Q) ** 0.5, xp.max(lower.real), -xp.min(upper.real), origin
    is_slab = _SLAB_CONDITION * thinnest <= xp.max(
        xp.array([xp.asarray(v, origin.dtype) for v in sizes])
    )
    return is_slab if xp is jnp else bool(is_slab)


@compiled
def _factorise(
    floor: Any, ceiling: Any, weights: Any, row: Array, dtype: Any
) -> tuple[Factors, Any, Any, Array]:
    """The factors, whether the gap is well conditioned, its thinnest width, and |origin|.

    The width is infinite unless the gap is ill conditioned. `row` is passed only for its length n,
    and for its type. For a complex type the factors mean nothing.
    """
    floor, ceiling = cast((floor, ceiling), row.dtype, jnp.generic)
    diagonal = weighting(cast(weights, dtype, jnp.generic), dtype).diagonal.astype(row.dtype)
    metric, identity = jnp.outer(diagonal, diagonal), jnp.eye(len(row), dtype=row.dtype)
    floor, ceiling = (
        metric * (symmetrise(b) if b.ndim else b * identity) for b in (floor, ceiling)
    )
    unit = power_of_two(largest(jnp.abs(ceiling - floor)))
    gap = (ceiling - floor) / unit.astype(row.dtype)
    values, vectors = decompose(gap)
    # A gap that is clearly indefinite is a conflict, which the plain stack proves soonest.
    is_thin = _SLAB_CONDITION * jnp.abs(values[0]) < values[-1]
    thinnest = jnp.where(is_thin, unit * jnp.abs(values[0]) / largest(jnp.real(metric)), jnp.inf)
    floor, ceiling, gap, vectors, metric = map(jnp.real, (floor, ceiling, gap, vectors, metric))
    suits, top = (values[0] > 0) & (values[-1] <= _WORST_CONDITION * values[0]), values[-1] * unit
    # The origin is the point nearest to 0 on the segment from the floor to the ceiling.
    share = jnp.clip(-ratio(*at_once(Dot(floor / unit, gap), Dot(gap, gap))), 0, 1)
    origin, squares = (1 - share) * floor + share * ceiling, values / values[-1]
    factor = vectors * jnp.sqrt(squares)[None]
    factors = Factors(origin, factor, squares, -share * top, (1 - share) * top)
    return factors, suits, thinnest, largest(origin / metric)
