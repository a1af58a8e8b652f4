"""Anderson's acceleration, on vectors and on matrices, whose products it finds differently."""

import jax.numpy as jnp
import numpy as np
import pytest

from sqp_jax._linalg.anderson import Anderson


@pytest.mark.parametrize("shape", [(30,), (2, 6, 6), (2, 130, 130)])
def test_a_linear_map_with_three_rates_is_solved_in_four_steps(shape):
    rng = np.random.default_rng(0)
    rates, answer = rng.choice([-0.5, 0.5, 0.9], shape), rng.normal(size=shape)
    x = jnp.zeros(shape)
    anderson = Anderson.empty(3, x)
    for _ in range(4):
        image = answer + rates * (x - answer)
        anderson, jump, size = anderson.extrapolate(image - x, image)
        np.testing.assert_allclose(size, np.linalg.norm(image - x))
        x = image + jump
    np.testing.assert_allclose(x, answer, atol=1e-6)
