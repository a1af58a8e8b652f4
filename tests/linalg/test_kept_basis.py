"""The projection from a kept eigenbasis, and the estimate of its error."""

import itertools

import jax
import numpy as np
import pytest

from sqp_jax._linalg.kept_basis import KeptBasis

N = 41
SPECTRA = {
    "spread": lambda rng: rng.normal(size=N),
    "clustered": lambda rng: rng.choice([-1, -1e-3, 1e-3, 1], N) * rng.normal(1, 1e-6, N),
    "repeated": lambda rng: rng.choice([-1.0, 2], N),
    "zeros": lambda rng: rng.choice([-1.0, 0, 1], N),
    "semidefinite": lambda rng: rng.choice([0.0, 1], N),
    "identity": lambda rng: np.ones(N),
    "graded": lambda rng: rng.choice([-1, 1], N) * 10 ** rng.uniform(-8, 0, N),
    "low rank": lambda rng: np.where(np.arange(N) < 3, 1, -rng.random(N)),
}
# Changes in the basis of the eigenvectors, given which eigenvalues are the smaller ones.
CHANGES = {
    "noise": lambda rng, small: rng.normal(size=(N, N)),
    "rank one": lambda rng, small: rng.choice([-1, 1]) * np.outer(*[rng.normal(size=N)] * 2),
    "small with large": lambda rng, small: np.outer(*rng.normal(size=(2, N)) * [small, ~small]),
    "shift": lambda rng, small: rng.choice([-1, 1]) * np.eye(N),
    "one entry": lambda rng, small: np.outer(*np.eye(N)[[rng.integers(N), small.argmax()]]),
}


@jax.jit
def projected(values, vectors, matrices):
    return KeptBasis.of(values, vectors).projected(matrices)


def adjoint(A):
    return np.conj(np.swapaxes(A, -1, -2))


def true_error(found, matrices):
    values, vectors = np.linalg.eigh(matrices)
    return np.linalg.norm(found - vectors * np.maximum(values, 0)[..., None, :] @ adjoint(vectors))


def case(rng, spectrum, change, size, dtype=float):
    """Eigenvalues, their vectors, and a matrix whose spectral distance from theirs is `size`."""
    values, noise = np.sort(SPECTRA[spectrum](rng)), rng.normal(size=(2, N, N))
    V = np.linalg.qr(noise[0] + 1j * noise[1] if dtype is complex else noise[0])[0]
    D = CHANGES[change](rng, np.abs(values).argsort().argsort() < N // 3)
    if dtype is complex:
        D = D + 1j * np.triu(D, 1)
    D = D + adjoint(D)
    A = V @ (np.diag(values) + size * D / np.linalg.norm(D, 2)) @ adjoint(V)
    return values, V, (A + adjoint(A)) / 2


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_error_is_at_most_three_times_its_estimate(spectrum):
    rng = np.random.default_rng(0)
    for change, size in itertools.product(CHANGES, 10 ** np.arange(-7, 1.1, 0.5)):
        unit = 10 ** rng.uniform(-60, 60)
        values, V, A = case(rng, spectrum, change, size)
        found, estimate = projected(unit * values, V, unit * A)
        assert np.array_equal(found, found.T)
        assert true_error(found / unit, A) <= 3 * estimate / unit + 1e-13, (change, size)


@pytest.mark.parametrize("spectrum", ["spread", "clustered", "repeated", "zeros", "low rank"])
def test_the_estimate_is_at_most_five_times_the_error_of_a_change_like_noise(spectrum):
    rng = np.random.default_rng(1)
    for size in 10 ** np.arange(-4, 0.1, 0.5):
        values, V, A = case(rng, spectrum, "noise", size)
        found, estimate = projected(values, V, A)
        assert estimate <= 5 * true_error(found, A), size


def test_the_error_is_of_second_order_whatever_the_scale_of_the_negative_part():
    for size, scale in itertools.product([1e-2, 1e-4, 1e-6], [0.3, 1, 1e3]):
        values, V, A = case(np.random.default_rng(2), "repeated", "noise", size)
        A += (scale - 1) * V * np.minimum(values, 0) @ V.T
        assert true_error(projected(values, V, (A + A.T) / 2)[0], A) < size**2 + 3e-6 * size


def test_a_stack_of_hermitian_matrices():
    rng = np.random.default_rng(3)
    for change, size in itertools.product(CHANGES, [1e-5, 1e-3, 1e-1]):
        members = [case(rng, s, change, size, complex) for s in ("low rank", "identity", "zeros")]
        values, V, A = map(np.array, zip(*members, strict=True))
        found, estimate = projected(values, V, A)
        assert true_error(found, A) <= 3 * estimate + 1e-13 and estimate < 30 * size


def test_a_matrix_of_zeros_in_a_stack_spoils_no_other():
    values, V, A = case(np.random.default_rng(4), "repeated", "noise", 1e-3)
    stacks = np.array([values, 0 * values]), np.array([V, V])
    found, estimate = projected(*stacks, np.array([A, 0 * A]))
    assert true_error(found, np.array([A, 0 * A])) <= 3 * estimate < 1e-4
    # It is no basis for any other matrix, however small.
    assert not projected(*stacks, np.array([A, 1e-40 * A]))[1] < np.inf
