"""Problem (6.1) as the paper poses it: (6.2)-(6.5)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sqp_jax._base.checks import Checks, is_traced, working_dtype
from sqp_jax._core.couplings import Entrywise
from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Block, Problem
from sqp_jax._models.matrices import arguments
from sqp_jax._sets.box import interval
from sqp_jax._sets.psd import PSDCone

# The signs of U, V and W in U + V = M, U - W = 0 and V + W = M. The paper prints the second as
# V - W = 0, but its own matrices A_i say this.
_SIGNS = ((1, 1, 0), (1, 0, 1), (0, -1, 1))


def three_block_problem(Q: Any, *, ceiling: Any, lower: Any = None, upper: Any = None) -> Problem:
    """The paper's form of: minimise |X - Q|_F with 0 <= X <= ceiling and lower <= X_ij <= upper.

    Pass it to `solve`, whose `x` is then (U, V, W). U and V are semidefinite, W is within the
    bounds, and U = W = X and V = ceiling - X to within `tol`. `nearest_matrix` is faster.

    Args:
        Q: a symmetric matrix.
        ceiling: a symmetric matrix, or a scalar s for s I.
        lower, upper: entrywise bounds, scalars or symmetric matrices, perhaps infinite or equal.
    """
    checks = Checks()
    Q = arguments.read_target(checks, "Q", Q)
    lower, upper = arguments.read_bounds(checks, Q.shape, lower, upper)
    if ceiling is None:
        raise ValueError("ceiling must be a matrix or a number; without one, use nearest_matrix")
    M = arguments.read_symmetric(checks, "ceiling", Q.shape, ceiling)
    checks.finite("ceiling", M)
    data = (Q, M, lower, upper)
    if any(map(jnp.iscomplexobj, data)):
        raise ValueError(
            "three_block_problem takes real matrices; for complex ones, use nearest_matrix"
        )
    typed = jnp.issubdtype(Q.dtype, jnp.floating)
    dtype, xp = (
        working_dtype(np.zeros(0, Q.dtype) if typed else data),
        jnp if is_traced(data) else np,
    )
    Q, M, lower, upper = ((a + a.T) / 2 for a in (xp.asarray(value, dtype) for value in data))
    M = M if M.ndim else M * xp.eye(len(Q), dtype=dtype)
    # A NaN carries a broken rule on traced input to `solve`, which then says INVALID_INPUT.
    Q = xp.where(checks.passed, Q, xp.nan)

    parts = zip((Q, M - Q, Q), _SIGNS, (PSDCone(), PSDCone(), interval(lower, upper)), strict=True)
    blocks = [
        Block(
            Distance(jnp.ones((), dtype), centre),
            Entrywise(np.array(signs, dtype)[:, None, None], stacked=True),
            domain,
            Q.shape,
        )
        for centre, signs, domain in parts
    ]
    return Problem(blocks, xp.stack([M, xp.zeros_like(M), M]))
