"""Evidence that an operator is not monotone, which a failed solve names as the likely cause."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.operators import Operator
from sqp_jax._core.problem import Arrays, Problem
from sqp_jax._jax.trees import dot, norm, subtract

# The cosine of the angle between a move and the operator's change must be below minus this. For a
# skew operator it is 0, and rounding alone would often make it negative.
_COSINE = 1e-2


def is_refuted(problem: Problem, u: Arrays, v: Arrays) -> Array:
    """Whether <f(u) - f(v), u - v> is negative by far more than rounding."""
    tested = [
        i
        for i, block in enumerate(problem.blocks)
        if not (isinstance(block.operator, Operator) and block.operator.is_monotone)
    ]
    if not tested:
        return jnp.zeros((), bool)
    u, v, before, after = (
        tuple(parts[i] for i in tested)
        for parts in (u, v, problem.evaluate(u), problem.evaluate(v))
    )
    move, change = subtract(u, v), subtract(before, after)
    coarse = jnp.finfo(problem._dtype).eps ** 0.5
    clear = (norm(move) > coarse * norm(u)) & (norm(change) > coarse * norm(before))
    return clear & (dot(move, change) < -_COSINE * norm(move) * norm(change))
