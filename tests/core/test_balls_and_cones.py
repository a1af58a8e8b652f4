"""The projections on balls and on the second-order and exponential cones."""

import jax
import mpmath
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.families import terms

KINDS = ["balls", "second order", "exponential"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_is_the_projection_of_itself_plus_a_normal(kind):
    for seed, unit in enumerate(10.0 ** np.arange(-200, 201, 50)):
        x, normal, parts, _ = terms._PLANTERS[kind](np.random.default_rng(seed), (50, 3))
        found = parts(unit, 1.0)["domain"].project(unit * (x + normal))
        np.testing.assert_allclose(found / unit, x, atol=1e-13)


def test_one_radius_makes_one_ball_of_a_matrix():
    np.testing.assert_allclose(sj.Ball(1.0).project(np.ones((2, 2))), 0.5)
    np.testing.assert_allclose(
        sj.Ball([1.0, 2.0]).project(np.ones((2, 2))), [[0.5**0.5] * 2, [1, 1]]
    )
    np.testing.assert_allclose(sj.Ball(1.0, 1j).project([4j]), [2j])


def by_high_precision(point):
    """The nearest of the point's projections on the flat face and on the best boundary ray."""
    with mpmath.workdps(50):
        v = [mpmath.mpf(float(entry)) for entry in point]
        if v[1] > 0 and v[2] > 0 and v[0] <= v[1] * mpmath.log(v[2] / v[1]):
            return point

        def on_ray(angle):
            ray = [mpmath.sinh(angle), 1, mpmath.exp(mpmath.sinh(angle))]
            length = mpmath.fdot(ray, v) / mpmath.norm(ray)
            return length, [max(length, 0) * entry / mpmath.norm(ray) for entry in ray]

        # A grid, and then a ternary search, for the ray with the longest component.
        best = max(np.arange(-60, 5.2, 0.25), key=lambda angle: on_ray(angle)[0])
        low, high = mpmath.mpf(best - 0.25), mpmath.mpf(best + 0.25)
        for _ in range(100):
            a, b = (2 * low + high) / 3, (low + 2 * high) / 3
            low, high = (a, high) if on_ray(a)[0] < on_ray(b)[0] else (low, b)
        found = max(on_ray(low)[1], [min(v[0], 0), 0, max(v[2], 0)], key=mpmath.norm)
        return np.array(found, float)


@pytest.mark.parametrize(
    "count", [40, pytest.param(2000, marks=[pytest.mark.slow, pytest.mark.exhaustive])]
)
def test_the_exponential_cone_against_high_precision(count):
    rng = np.random.default_rng(count)
    spread = rng.choice([1, 4, 12], (count, 1))
    points = rng.choice([-1, 0, 1], (count, 3), p=[0.45, 0.1, 0.45])
    points = (points * 10 ** (spread * rng.uniform(-1, 1, (count, 3)))).astype(np.float32)
    wanted = np.array([by_high_precision(point) for point in points])
    for dtype in (np.float64, np.float32):
        found = np.asarray(sj.ExponentialCone().project(points.astype(dtype)))
        allowed = 20 * np.finfo(dtype).eps * abs(points).max(axis=1, keepdims=True)
        assert found.dtype == dtype and np.all(abs(found - wanted) <= allowed)


@pytest.mark.parametrize(
    "domain", [sj.Ball(np.ones(200)), sj.SecondOrderCone(), sj.ExponentialCone()]
)
def test_two_derivatives(domain):
    points, D, probe = np.random.default_rng(0).normal(size=(3, 200, 3))

    def loss(t, points):
        return (probe * domain.project(points + t[:, None] * D)).sum(axis=1)

    first = jax.jit(jax.grad(lambda t, points: loss(t, points).sum()))
    second, h = jax.jit(jax.grad(lambda *given: first(*given).sum())), np.full(200, 1e-6)
    for function, derivative in ((jax.jit(loss), first), (first, second)):
        wanted = (function(h, points) - function(-h, points)) / 2e-6
        np.testing.assert_allclose(derivative(0 * h, points), wanted, rtol=1e-5, atol=1e-6)
    # At the origin, on the axes and at points of every size, there is at least a finite one.
    rng = np.random.default_rng(1)
    edges = rng.choice([-1, 0, 1], (200, 3)) * 10 ** rng.uniform(-30, 30, (200, 3))
    assert np.all(
        abs(first(0 * h, edges)) <= 1.001 * np.prod(np.linalg.norm([D, probe], axis=2), 0)
    )
