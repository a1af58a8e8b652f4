"""Huge terms, from iterates that run off or from distant bounds, must not excuse the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj


def priced(centre, shift, limit, scale, method, upper, tied):
    """The conditions for the x >= 0 nearest to `centre` with |x - shift|^2 <= limit, and its price.

    If `tied`, the entries of x also sum to 3.
    """

    def operator(z):
        x, price = z[:-1], z[-1]
        force = x - centre + 2 * price * (x - shift)
        return scale * jnp.append(force, limit - jnp.sum((x - shift) ** 2))

    row = np.array([[1, 1, 1, 0]], centre.dtype) if tied else None
    domain = sj.Box(np.zeros(4, centre.dtype), np.array([upper] * 3 + [np.inf], centre.dtype))
    problem = sj.Problem(sj.Block(operator, row, domain), [3] if tied else None)
    return sj.solve(problem, method=method, max_iterations=3000)


@pytest.mark.parametrize(
    ("dtype", "method", "upper", "tied"),
    [
        (np.float64, sj.AdaptiveSQP(), np.inf, False),
        (np.float64, sj.AdaptiveSQP(), 1e15, False),
        (np.float32, sj.AdaptiveSQP(), 1e12, True),
        (np.float64, sj.AdaptiveSQP(mu=0.01), 1e12, True),
    ],
)
def test_a_limit_that_cannot_be_met_is_never_converged(dtype, method, upper, tied):
    rng, count = np.random.default_rng(0), 12
    centres, shifts = 5 * rng.normal(size=(count, 3)), rng.uniform(-3, 1, (count, 3))
    limits, scales = rng.choice([-1, -0.01], count), 10 ** rng.uniform(-4, 4, count)
    # This one's operator vanishes at 0. The last has a solution, with a price of 100.
    centres[0], shifts[0], limits[0] = 0, 0, 0 if tied else -1
    centres[-1], shifts[-1], limits[-1] = [101.5, -99.5, 1], 1, 0.5
    data = [jnp.asarray(a, dtype) for a in (centres, shifts, limits, scales)]
    solution = jax.jit(jax.vmap(lambda *a: priced(*a, method, upper, tied)))(*data)
    assert solution.converged.tolist() == [False] * (count - 1) + [True]
    np.testing.assert_allclose(solution.x[0][-1], [1.5, 0.5, 1, 100], rtol=1e-2)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 1e7), (np.float64, 1e18)])
def test_a_distant_bound_does_not_make_a_violation_look_like_rounding(dtype, bound):
    cost, box = np.array([1, 2], dtype), sj.Box(np.zeros(2, dtype), np.full(2, bound, dtype))
    block = sj.Block(lambda x: cost + 0 * x, np.ones((1, 2), dtype), box)
    solution = sj.solve(sj.Problem(block, np.array([3], dtype)))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], [3, 0], atol=1e-2)
