"""The random problems of the paper's section 6."""

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.checks import Checks, require_count
from sqp_jax._linalg.spectral import compose


def random_instance(
    key: Array, n: int, eigenvalues: tuple[float, float] = (1.25, 2.0)
) -> tuple[Array, Array, Array, Array]:
    """Draw (Q, M, lower, upper), for `nearest_matrix(Q, lower=lower, upper=upper, ceiling=M)`.

    Q is uniform on (0, 2) on the diagonal and on (-1, 1) off it. M has eigenvalues uniform on the
    given range, in a random Householder basis. The bounds fix the diagonal at 1 and keep the other
    entries within 0.1 of 0. The precision follows JAX's x64 setting.

    Args:
        key: a JAX random key.
        n: the order of the matrices.
        eigenvalues: the range of the eigenvalues of M.
    """
    n = require_count("n", n)
    if jnp.shape(jnp.asarray(eigenvalues)) != (2,):
        raise ValueError(f"eigenvalues must be a pair (low, high), but is {eigenvalues!r}")
    low, high = eigenvalues
    checks = Checks()
    checks.finite("eigenvalues", (low, high))
    checks.refuse("eigenvalues must be in rising order", lambda _, a, b: a > b, low=low, high=high)

    entries_key, axis_key, spectrum_key = jax.random.split(key, 3)
    identity = jnp.eye(n)
    entries = jnp.triu(jax.random.uniform(entries_key, (n, n), minval=-1, maxval=1))
    Q = entries + jnp.triu(entries, 1).T + identity
    axis = jax.random.normal(axis_key, (n,))
    reflection = identity - 2 * jnp.outer(axis, axis) / jnp.sum(axis**2)
    M = compose(jax.random.uniform(spectrum_key, (n,), minval=low, maxval=high), reflection)
    return Q, M, identity - 0.1 * (1 - identity), identity + 0.1 * (1 - identity)
