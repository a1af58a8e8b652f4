"""The scalar root, and inequality (2.14) for every set."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import sqp_jax as sj
from sqp_jax._core.sets.base import Projected
from sqp_jax._core.sets.root import sqp_root


def precise_root(a, q, r, mu):
    """Bisect (2.13) on a logarithmic scale, in 60 digits."""
    with mpmath.workdps(60):
        a, q, r, mu = (mpmath.mpf(float(v)) for v in (a, q, r, mu))
        if a == 0:
            return max(-2 * q / r, 0)
        low, high = mpmath.mpf("1e-3000"), mpmath.mpf("1e40")
        for _ in range(90):
            u = mpmath.sqrt(low * high)
            above = q + r * ((u - a) / 2 + mu * (a - a * mpmath.sqrt(a / u))) > 0
            low, high = (low, u) if above else (u, high)
        return u


@pytest.mark.parametrize(("dtype", "lowest"), [(np.float64, -300), (np.float32, -30)])
def test_root_agrees_with_high_precision(dtype, lowest):
    rng, count = np.random.default_rng(0), 600
    a = 10 ** rng.uniform(lowest, 12, count)
    a[:3] = 0, 10.0**lowest, 1e12
    a[3:40] = 0
    # Half of the forces are of the centre's own size, where the cubic's terms compete.
    size = np.where(
        (rng.random(count) < 0.5) & (a > 0),
        a * 10 ** rng.uniform(-2, 2, count),
        10 ** rng.uniform(-12, 12, count),
    )
    q = size * rng.choice([-1, 0, 1], count, p=[0.45, 0.1, 0.45])
    arguments = [
        v.astype(dtype)
        for v in (a, q, 10 ** rng.uniform(-2, 2, count), rng.uniform(0.001, 0.999, count))
    ]
    found = np.asarray(jax.jit(sqp_root)(*arguments))
    wanted = np.array([float(precise_root(*case)) for case in zip(*arguments, strict=True)])
    assert found.dtype == dtype
    info = np.finfo(dtype)
    np.testing.assert_allclose(found, wanted, rtol=1e3 * info.eps, atol=1e3 * info.tiny)


def test_root_reaches_zero_and_leaves_it():
    u = jnp.asarray(1.0)
    for _ in range(12):
        u = sqp_root(u, 20.0, 10.0, 0.01)
    assert u == 0
    assert sqp_root(u, -5.0, 10.0, 0.01) == pytest.approx(1.0)


SETS = {
    "orthant": sj.NonNegative(),
    "free": sj.Free(),
    "box": sj.Box(np.array([[-1, 0, -np.inf, 2]] * 4), np.array([[1, np.inf, 0.5, 2]] * 4)),
    "distant box": sj.Box(-1e20, 1e20),
    "cone": sj.PSDCone(),
    "simplex": sj.Simplex(2.0),
    "ball": Projected(lambda x: x / jnp.maximum(1, jnp.linalg.norm(x))),
}


@pytest.mark.parametrize("name", SETS)
def test_step_satisfies_inequality_2_14(name):
    domain, rng, count = SETS[name], np.random.default_rng(1), 4000

    def draw():
        return rng.normal(size=(count, 4, 4)) * 10 ** rng.uniform(-3, 1, (count, 1, 1))

    centre, v = (np.asarray(jax.vmap(domain.project)(draw())) for _ in range(2))
    q, mu = draw(), rng.uniform(0.001, 0.999, count)
    r = 10 ** rng.uniform(-1, 1, (count, 4, 4) if domain._separable else (count, 1, 1))
    u = np.asarray(jax.jit(jax.vmap(domain._step))(centre, q, r, mu))
    np.testing.assert_allclose(jax.vmap(domain.project)(u), u, atol=1e-11)

    def squared(w):
        return np.sum(r * w**2, axis=(1, 2))

    # The inequality is tightest when v is near the centre or near the step.
    for other in (v, centre, 0.99 * u + 0.01 * v):
        left = np.sum((other - u) * q, axis=(1, 2))
        right = (1 + mu) / 4 * (squared(u - other) - squared(centre - other))
        right += (1 - mu) / 4 * squared(centre - u)
        assert np.all(
            left - right >= -1e-12 * (squared(u) + squared(centre) + squared(other) + np.abs(left))
        )


def test_box_step_is_the_root_on_the_distance_to_the_bound():
    centre, q = jnp.array([0.3, 0.3, 0.3, 0.3]), jnp.array([0.1, 4.0, -0.1, -4.0])
    found = sj.Box(-1.0, 2.0)._step(centre, q, 2.0, 0.2)
    down = [-1 + float(precise_root(1.3, force, 2, 0.2)) for force in (0.1, 4)]
    up = [2 - float(precise_root(1.7, force, 2, 0.2)) for force in (0.1, 4)]
    np.testing.assert_allclose(found, down + up, rtol=1e-13)


def test_cone_projection_has_a_derivative_at_repeated_eigenvalues():
    A = np.diag([2.0, 2.0, -1.0, -1.0])
    D = np.random.default_rng(2).normal(size=(4, 4))
    project = sj.PSDCone().project
    differences = (project(A + 1e-6 * D) - project(A - 1e-6 * D)) / 2e-6
    np.testing.assert_allclose(jax.jvp(project, (A,), (D,))[1], differences, atol=1e-8)


def test_the_projection_on_a_simplex_is_a_shift_and_a_clip():
    x = np.random.default_rng(0).normal(size=(50, 7))
    p = np.asarray(sj.Simplex(3.0).project(x))
    shift = np.max(x - p, axis=1, keepdims=True)
    np.testing.assert_allclose(p, np.maximum(x - shift, 0), atol=1e-14)
    np.testing.assert_allclose(p.sum(axis=1), 3)


@pytest.mark.parametrize("method", [sj.AdaptiveSQP(), sj.AdaptiveSQP(0.01), sj.InexactSQP()])
@pytest.mark.slow
def test_rock_paper_scissors_on_simplices(method):
    payoff = np.array([[0.0, -1, 2], [1, 0, -1], [-2, 1, 0]])
    block = sj.Block(lambda x: x[::-1] @ payoff, None, sj.Simplex(), (2, 3))
    solution = sj.solve(sj.Problem(block), method=method)
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], [[0.25, 0.5, 0.25]] * 2, atol=1e-4)
