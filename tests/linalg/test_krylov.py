"""Conjugate gradients and the power method, against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

from sqp_jax._linalg.krylov import conjugate_gradients, spectral_norm


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return jnp.asarray(basis * values @ basis.T)


def run(A):
    return conjugate_gradients(lambda v: A @ v, jnp.ones(len(A)), lambda v: v, 1e-10, 100)


def test_conjugate_gradients_solve_a_definite_system():
    A = with_spectrum(np.linspace(0.1, 5, 12))
    found = run(A)
    assert found.is_definite
    np.testing.assert_allclose(found.x, np.linalg.solve(A, np.ones(12)), rtol=1e-8)


@pytest.mark.parametrize("lowest", [-1.0, -1e-3])
def test_conjugate_gradients_stop_at_negative_curvature(lowest):
    found = run(with_spectrum(np.append(np.linspace(1, 5, 11), lowest)))
    assert not found.is_definite and np.isfinite(found.x).all()


@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
def test_the_norm_is_estimated_from_above_at_any_scale(scale):
    A = scale * jnp.asarray(np.random.default_rng(0).normal(size=(60, 90)))
    found = spectral_norm(lambda y: A @ (y @ A), jnp.zeros(60))
    assert 1 <= found / np.linalg.norm(A, 2) <= 1.06


def test_the_norm_of_zero_is_taken_for_one():
    assert spectral_norm(lambda y: 0 * y, jnp.zeros(3)) == 1
