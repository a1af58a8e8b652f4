"""The prox of each term: its optimality conditions in NumPy, its derivatives, and bad input."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.families import terms
from sqp_jax._linalg.kept_basis import DefiniteBasis

KINDS = [k for k in terms.KINDS[:13] if "box" not in k and k not in terms.KINDS[6:10]]


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_is_the_prox_of_itself_plus_a_subgradient(kind):
    for seed, step in enumerate(10.0 ** np.arange(-8, 4)):
        x, s, parts, _ = terms._PLANTERS[kind](np.random.default_rng(seed), (5, 4))
        found = np.asarray(parts(1.0, 1.0)["term"].prox(x + step * s, step))
        np.testing.assert_allclose(found, x, atol=1e-12 * max(1, step))


def test_zeros_and_ranks_are_exact():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(9, 6))
    assert np.array_equal(sj.L1Norm(0.5).prox(x, 2.0) == 0, abs(x) <= 1)
    lengths = np.linalg.norm(x, axis=1)
    assert np.array_equal(np.all(sj.GroupNorm(2.0).prox(x, 1.0) == 0, axis=1), lengths <= 2)
    values = np.linalg.svd(x)[1]
    for matrix in (x, x.T):
        assert np.linalg.matrix_rank(sj.NuclearNorm().prox(matrix, values[2:4].mean())) == 3


def test_small_singular_values_beside_huge_ones_are_shrunk_accurately():
    U, V = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 4, 4)))[0]
    for top in (1e2, 1e9):
        values = np.array([top, 3, 1.5, 0.5])
        found = sj.NuclearNorm().prox(U * values @ V, 1.0)
        np.testing.assert_allclose(found, U * (values - 1).clip(0) @ V, rtol=0, atol=1e-13 * top)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_the_prox_of_entropy_over_many_decades(dtype, rtol):
    sizes = np.concatenate([-np.logspace(-3, 1.7, 8), [0], np.logspace(-3, 12, 8)])
    for step in np.logspace(-10, 10, 5).astype(dtype):
        x, t = (sizes * step).astype(dtype), mpmath.mpf(float(step))
        wanted = [float(t * mpmath.lambertw(mpmath.exp(float(v) / t - 1) / t).real) for v in x]
        np.testing.assert_allclose(sj.Entropy().prox(x, step), wanted, rtol=rtol)
    np.testing.assert_array_equal(sj.Entropy(0.0).prox([-1.0, 2.0], 1.0), [0, 2])


def planted(rng, values, shape, kind):
    left, right = (np.linalg.qr(terms._normal(rng, (n, 3), kind is complex))[0] for n in shape)
    return left * np.array(values) @ (left if shape[0] == shape[1] else right).conj().T


@pytest.mark.parametrize(
    ("term", "shape", "kind"),
    [
        (sj.NuclearNorm, (3, 5), float),
        (sj.NegativeLogDet, (3, 3), float),
        pytest.param(sj.NuclearNorm, (4, 3), complex, marks=pytest.mark.slow),
        pytest.param(sj.NegativeLogDet, (3, 3), complex, marks=pytest.mark.slow),
    ],
)
def test_two_derivatives_at_repeated_and_zero_values(term, shape, kind):
    def loss(t, A, D, probe):
        return (probe * term(1 + t[1]).prox(A + t[0].astype(kind) * D, 1.0)).sum().real

    value, first, second = jax.jit(loss), jax.jit(jax.grad(loss)), jax.jit(jax.hessian(loss))
    rng, steps = np.random.default_rng(0), 1e-5 * np.eye(2)
    for values in ([2, 2, 2], [2, 2, 0], [3, 0, 0], [0, 0, 0], [3, 0.5, 0.5]):
        given = planted(rng, values, shape, kind), *terms._normal(rng, (2, *shape), kind is complex)
        for function, derivative in ((value, first), (first, second)):
            wanted = [(function(h, *given) - function(-h, *given)) / 2e-5 for h in steps]
            np.testing.assert_allclose(derivative(np.zeros(2), *given), wanted, atol=1e-6)


def test_a_weight_of_zero_has_the_derivative_of_the_identity():
    for term in (sj.L1Norm(0.0), sj.GroupNorm(0.0), sj.NuclearNorm(0.0)):
        x, D = jnp.diag(jnp.array([2.0, 1.0])), jnp.arange(4.0).reshape(2, 2)
        np.testing.assert_allclose(jax.jvp(lambda v, g=term: g.prox(v, 1.0), (x,), (D,))[1], D)


def test_a_kept_step_of_a_log_determinant_is_within_its_estimate_and_definite():
    trusted = 0
    for seed in range(60):
        rng, n = np.random.default_rng(seed), 24
        V, D = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n))
        x = [10 ** rng.uniform(-2, 2, n), rng.choice([0.1, 1, 10], n), np.ones(n)][seed % 3]
        pull, D = 10 ** rng.uniform(-3, 2), np.outer(D[0], D[0]) if seed % 2 else D + D.T
        P = V * (x - pull / x) @ V.T + 10 ** rng.uniform(-5, 0) * D
        found, estimate = DefiniteBasis.of(x, V).raised(P, np.full((1, 1), pull))
        values, E = np.linalg.eigh(P)
        exact = E * (values + np.sqrt(values**2 + 4 * pull)) / 2 @ E.T
        assert np.linalg.norm(found - exact) <= 3 * estimate + 1e-11, seed
        assert np.isinf(estimate) or np.linalg.eigvalsh(found)[0] > 0, seed
        trusted += bool(estimate < 1e-2 * np.linalg.norm(exact - V * x @ V.T))
    assert trusted > 20


class Halving:
    def prox(self, x, step):
        return x[: len(x) // 2]


def solved(**parts):
    return sj.solve(sj.Problem(sj.Block(lambda x: x, **{"shape": 4} | parts)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.L1Norm([1, -2]), r"weight must not be negative: weight\[1\] = -2"),
        (lambda: sj.GroupNorm(np.nan), "weight must be finite"),
        (lambda: sj.NegativeLogDet(0), r"weight must be positive.*PSDCone"),
        (lambda: sj.Ball(-1), "radius must not be negative"),
        (lambda: solved(term=Halving()), r"term.prox must return the block's shape \(4,\)"),
        (lambda: solved(term=sj.L1Norm), r"write L1Norm\(\)"),
        (lambda: solved(term=sj.Ball(1)), "a set belongs in domain"),
        (lambda: solved(domain=sj.L1Norm()), "pass it as term"),
        (lambda: solved(term=sj.L1Norm(np.ones(3))), r"its weight has shape \(3,\)"),
        (lambda: solved(term=sj.GroupNorm(np.ones(3)), shape=(2, 3)), r"have shape \(2,\)"),
        (lambda: solved(term=sj.NuclearNorm()), r"needs shape=\(m, n\)"),
        (lambda: solved(term=sj.NegativeLogDet(), shape=(2, 3)), r"needs shape=\(n, n\)"),
        (lambda: solved(term=sj.Entropy(), domain=sj.Box(-2, -1)), "must not exceed upper"),
        (lambda: solved(term=sj.Entropy(), domain=sj.Simplex()), "another block"),
        (lambda: solved(term=sj.L1Norm(), domain=sj.PSDCone()), "another block"),
        (lambda: solved(term=sj.NuclearNorm(), domain=sj.NonNegative()), "another block"),
        (lambda: solved(term=Halving(), domain=sj.Box(0, 1)), "another block"),
        (lambda: solved(domain=sj.ExponentialCone()), r"needs shape=\(3,\)"),
        (lambda: solved(domain=sj.Ball(np.ones(3)), shape=(2, 3)), "match its leading axes"),
        (lambda: solved(domain=sj.Ball(1, np.ones(3))), r"its centre has shape \(3,\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_domain_is_free_with_a_term_and_the_orthant_without():
    assert isinstance(sj.Block(term=sj.L1Norm()).domain, sj.Free)
    assert isinstance(sj.Block(abs).domain, sj.NonNegative)
    assert isinstance(sj.Block(None, None, sj.NonNegative(), 3, sj.L1Norm()).domain, sj.NonNegative)
