"""Fit a model whose raw output is not a valid correlation matrix, through `nearest_correlation`.

The model says that correlation falls linearly with distance in the plane, down to a floor. That
is not semidefinite, so the nearest correlation matrix is its last layer.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import sqp_jax as sj

SITES = np.random.default_rng(0).uniform(size=(12, 2))
DISTANCES = np.linalg.norm(SITES[:, None] - SITES[None, :], axis=-1)
TRUTH = np.array([2.5, -0.4])


def model(parameters: jax.Array) -> jax.Array:
    slope, floor = parameters
    raw = floor + jax.nn.softplus(10 * (1 - slope * DISTANCES - floor)) / 10
    return sj.nearest_correlation(raw, tol=1e-9).x


@jax.jit
@jax.value_and_grad
def loss(parameters: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.sum((model(parameters) - observed) ** 2)


def main() -> np.ndarray:
    jax.config.update("jax_enable_x64", True)
    observed = model(jnp.asarray(TRUTH))
    fit = scipy.optimize.minimize(loss, np.array([1.0, 0.0]), args=(observed,), jac=True)
    print(f"true slope and floor {TRUTH}, fitted {fit.x.round(4)}, in {fit.nfev} solves")
    return fit.x


if __name__ == "__main__":
    main()
