"""The projection on the semidefinite cone: complex input, and derivatives of higher order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj

project = sj.PSDCone().project


def by_numpy(A):
    values, vectors = np.linalg.eigh((A + A.conj().T) / 2)
    return vectors * values.clip(0) @ vectors.conj().T


def random(rng, kind):
    return rng.normal(size=(3, 3)) + (1j * rng.normal(size=(3, 3)) if kind is complex else 0)


def test_a_hermitian_matrix_keeps_its_imaginary_part():
    state = np.array([[0.5, -0.4j], [0.4j, 0.5]])
    np.testing.assert_allclose(project(state), state, atol=1e-15)
    A = random(np.random.default_rng(0), complex)
    np.testing.assert_allclose(project(A), by_numpy(A), atol=1e-14)
    np.testing.assert_allclose(project([[1, 2], [2, 1]]), 1.5)
    with pytest.raises(ValueError, match="must be real"):
        sj.NonNegative().project(state)


@pytest.mark.parametrize("kind", [float, complex])
def test_second_derivatives_at_repeated_eigenvalues(kind):
    def loss(t, A, D, E, probe, project=project):
        t = t.astype(kind)
        return (probe * project(A + t[0] * D + t[1] * E)).sum().real

    modes = [jax.hessian(loss), jax.jacrev(jax.grad(loss)), jax.jacfwd(jax.jacfwd(loss))]
    modes, rng, step = list(map(jax.jit, modes)), np.random.default_rng(1), 1e-4 * np.eye(2)
    for spectrum in ([1, 1, -1], [2, -1, -1], [3, 0.5, -2]):
        basis = np.linalg.qr(random(rng, kind))[0]
        for A in (np.diag(spectrum).astype(kind), basis * spectrum @ basis.conj().T):
            data = (A, *(random(rng, kind) for _ in range(3)))
            wanted = [
                [
                    sum(
                        a * b * loss(a * u + b * v, *data, by_numpy)
                        for a in (1, -1)
                        for b in (1, -1)
                    )
                    / 4e-8
                    for u in step
                ]
                for v in step
            ]
            for mode in modes:
                np.testing.assert_allclose(mode(jnp.zeros(2), *data), wanted, atol=2e-5)
