"""Whether one decomposition can serve both a floor and a ceiling, and the factors for that.

`_methods/nearness/factored.py` explains the factors.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._base.checks import is_traced
from sqp_jax._base.reductions import Dot, at_once
from sqp_jax._base.spectral import decompose, symmetrise
from sqp_jax._base.trees import largest, ratio
from sqp_jax._engine.compiling import compiled, is_tracing
from sqp_jax._engine.solve import cast
from sqp_jax._methods.nearness.problem import Factors
from sqp_jax._models.matrices.arguments import Data
from sqp_jax._models.matrices.scales import power_of_two, weighting

# The factored form slows with the square of the condition number of ceiling - floor. Beyond this
# one, its extra steps cost more than the decompositions that it saves.
_WORST_CONDITION = 3.0
# X is computed as a sum with the factors' origin. That loses digits if the origin is more than this
# many times Q.
_FARTHEST_ORIGIN = 10


def find_factors(data: Data, dtype: Any) -> tuple[Factors | None, Array | bool]:
    """The factors in the user's units, and whether the factored form should be used.

    The second is a `bool` if it is known before the solve is compiled. Only one form is then
    compiled.
    """
    if data.floor is None or data.ceiling is None or data.hermitian:
        return None, False
    n, bounds = len(data.target), (data.floor, data.ceiling, data.weights)
    if data.weights is None and np.ndim(data.floor) == np.ndim(data.ceiling) == 0:
        identity = np.eye(n, dtype=dtype)
        return Factors(np.zeros((1, 1), dtype), identity, np.ones(n, dtype), *bounds[:2]), True
    row = np.zeros(n, dtype)
    if is_traced(bounds):
        factors, suits, origin = _factorise(*jax.lax.stop_gradient(bounds), row, dtype=dtype)
    else:
        # This context compiles each operation by itself, so it is used only where it must be.
        with jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext():
            factors, suits, origin = _factorise(*bounds, row, dtype=dtype)
        if not suits:
            return None, False
    if not is_traced(data.floor) and not np.any(data.floor):  # the origin is then 0
        return factors._with(origin=np.zeros((1, 1), dtype)), suits if is_traced(suits) else True
    if not is_traced(origin):
        if not is_traced(data.target):
            return factors, float(origin) <= _FARTHEST_ORIGIN * float(np.abs(data.target).max())
        if float(origin) == 0:
            return factors, True
    return factors, suits & (origin <= _FARTHEST_ORIGIN * largest(jnp.asarray(data.target, dtype)))


@compiled
def _factorise(
    floor: Any, ceiling: Any, weights: Any, row: Array, dtype: Any
) -> tuple[Factors, Array, Array]:
    """The factors, whether they are well conditioned, and their origin's size.

    `row` is passed only for its length, n.
    """
    floor, ceiling, weights = cast((floor, ceiling, weights), dtype, jnp.generic)
    diagonal = weighting(weights, dtype).diagonal
    metric, identity = jnp.outer(diagonal, diagonal), jnp.eye(len(row), dtype=dtype)
    floor, ceiling = (
        metric * (symmetrise(b) if b.ndim else b * identity) for b in (floor, ceiling)
    )
    unit = power_of_two(largest(ceiling - floor))
    gap = (ceiling - floor) / unit
    values, vectors = decompose(gap)
    suits, top = (values[0] > 0) & (values[-1] <= _WORST_CONDITION * values[0]), values[-1] * unit
    # The origin is the point nearest to 0 on the segment from the floor to the ceiling.
    share = jnp.clip(-ratio(*at_once(Dot(floor / unit, gap), Dot(gap, gap))), 0, 1)
    origin, squares = (1 - share) * floor + share * ceiling, values / values[-1]
    factor = vectors * jnp.sqrt(squares)[None]
    factors = Factors(origin, factor, squares, -share * top, (1 - share) * top)
    return factors, suits, largest(origin / metric)
