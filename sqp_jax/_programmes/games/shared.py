"""The constraints that players share: rows of matrices, and a convex function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks
from sqp_jax._core.operators import Operator
from sqp_jax._jax.control import varying_like
from sqp_jax._jax.functions import Staged, as_pytree, stage
from sqp_jax._programmes.constraints import (
    Rows,
    constraint_rows,
    read_matrix,
)
from sqp_jax._programmes.rows import read_bound


class Priced(Operator):
    """The operator of a game with a convex shared constraint g(x) <= limit, whose prices are p.

    It maps (x, p) to (f(x) + g'(x)^T p, limit - g(x)), and is monotone if g is convex and p >= 0.
    """

    inner: Operator
    function: Staged
    limit: Array

    def excess(self, x: Array) -> Array:
        """g(x) - limit, and 0 where there is no limit."""
        bounded = jnp.isfinite(self.limit)
        return jnp.where(bounded, self.function(x).ravel() - jnp.where(bounded, self.limit, 0), 0)

    def __call__(self, x: Array) -> Array:
        strategies, prices = jnp.split(varying_like(x, self), [len(x) - len(self.limit)])
        excess, pull_back = jax.vjp(self.excess, strategies)
        reaction = pull_back(prices)[0]
        return jnp.concatenate([self.inner(strategies) + reaction, -excess])


def read_rows(checks: Checks, shared: Any, limit: Any, constraints: Any, n: int) -> list[Rows]:
    """The rows of `shared`, unless it is a function, and then those of each constraint."""
    if (shared is None) != (limit is None):
        raise ValueError("shared and limit must be given together")
    found = []
    if shared is not None and not callable(shared):
        matrix = read_matrix(checks, "shared", shared, n)
        found.append(Rows(matrix, -np.inf, read_limit(checks, limit, matrix.size[0])))
    return found + constraint_rows(checks, constraints, n, "in a game; give a function as shared")


def read_limit(checks: Checks, limit: Any, count: int) -> Any:
    limit = read_bound("limit", limit, count, np.inf)
    checks.refuse("limit must be a number or +inf", lambda _, a: ~(a > -np.inf), limit=limit)
    return limit


def stage_shared(shared: Any, n: int, dtype: Any, context: Any) -> Staged | None:
    if not callable(shared):
        return None
    staged = stage("shared", as_pytree(shared), (n,), dtype, context)
    if len(staged.shape) > 1:
        raise ValueError(f"shared must return a scalar or a vector, but returns {staged.shape}")
    return staged
