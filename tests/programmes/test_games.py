"""`solve_game`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sqp_jax as sj
from benchmarks.families import games


def cournot_costs():
    """The five firms of Murphy, Sherali and Soyster (1982)."""

    def cost(i, c, b):
        return lambda q: (
            c * q[i]
            + b / (b + 1) * 5 ** (-1 / b) * q[i] ** (1 + 1 / b)
            - q[i] * (5000 / q.sum()) ** (1 / 1.1)
        )

    return [
        cost(i, c, b)
        for i, (c, b) in enumerate(zip((10, 8, 6, 4, 2), (1.2, 1.1, 1, 0.9, 0.8), strict=True))
    ]


def test_cournot_market():
    solution = sj.solve_game(cournot_costs(), [1] * 5)
    assert solution.converged
    np.testing.assert_allclose(
        solution.x, [36.932511, 41.818141, 43.706578, 42.659240, 39.178952], rtol=5e-6
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_cournot_market_with_a_shared_cap():
    costs = cournot_costs()
    solve = jax.jit(
        jax.vmap(lambda cap: sj.solve_game(costs, [1] * 5, shared=np.ones(5), limit=cap))
    )
    solution = solve(jnp.array([100.0, 500.0]))
    assert solution.converged.all()
    np.testing.assert_allclose(
        solution.x[0], [14.0501, 17.7984, 20.9072, 23.1114, 24.1329], atol=2e-4
    )
    # The price is what each firm would gain from one more unit.
    gains = [-jax.grad(cost)(solution.x[0])[i] for i, cost in enumerate(costs)]
    np.testing.assert_allclose(gains, solution.multiplier[0, 0], rtol=1e-5)
    assert solution.multiplier[1, 0] == 0


@pytest.mark.slow
def test_harkers_game():
    costs = [
        lambda x: x[0] ** 2 + 8 / 3 * x[0] * x[1] - 34 * x[0],
        lambda x: x[1] ** 2 + 5 / 4 * x[0] * x[1] - 24.25 * x[1],
    ]
    solution = sj.solve_game(costs, [1, 1], shared=[[1, 1]], limit=[15])
    np.testing.assert_allclose(solution.x, [5, 9], atol=1e-4)


@pytest.mark.slow
def test_zero_sum_game_with_players_of_different_sizes():
    B = np.array([[1.0, 0, 1], [0, 1, 1]])

    def payoff(x):
        return (x[:2] - 1) @ B @ (x[2:] - 2) - (x[4] - 2) ** 2

    solution = sj.solve_game([payoff, lambda x: -payoff(x)], [2, 3], lower=None)
    np.testing.assert_allclose(solution.x, [1, 1, 2, 2, 2], atol=1e-4)


@pytest.mark.slow
def test_a_stationary_point_that_a_player_would_leave_is_refused():
    def find(sign, lower, upper):
        costs = [
            lambda x: sign * x[0] * (x.sum() - 9),
            lambda x: x[1] * (x.sum() - 9),
        ]
        return sj.solve_game(costs, [1, 1], lower=lower, upper=upper)

    # Costs; a payoff for a cost, at its maximum and at a local minimum; and at a true minimum.
    signs, lower = jnp.array([1.0, -1, -1, -1]), jnp.array([0, -np.inf, 0, 0])
    solution = jax.vmap(find)(signs, lower, jnp.array([np.inf, np.inf, np.inf, 2]))
    assert solution.converged.tolist() == [True, False, False, True]
    assert solution.status[2] == sj.Status.INVALID_INPUT and np.isnan(solution.x[2]).all()
    np.testing.assert_allclose(solution.x[::3], [[3, 3], [0, 2]], atol=1e-4)
    assert "negate a payoff" in repr(solution)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sizes": [1]}, "one entry for each player"),
        ({"sizes": [1, 0]}, r"sizes\[1\]"),
        ({"costs": [jnp.sum, jnp.sin]}, r"costs\[1\] must return a scalar"),
        ({"shared": [[1, 1]]}, "given together"),
        ({"shared": [[1, 1, 1]], "limit": 1}, "2 columns"),
        ({"shared": lambda x: jnp.outer(x, x), "limit": 1}, "a scalar or a vector"),
        ({"shared": jnp.square, "limit": [1, 2, 3]}, "limit must"),
        ({"constraints": [sj.LinearConstraint([1, 1, 1], 0, 1)]}, r"constraints\[0\].A must have"),
        ({"constraints": sj.LinearConstraint([1, 1], 2, 1)}, "constraints.lower"),
        ({"upper": [1, -1]}, r"upper\[1\] = -1"),
    ],
)
def test_bad_games_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sj.solve_game(**{"costs": [jnp.sum, jnp.sum], "sizes": [1, 1], **arguments})


def quadratic_game(seed):
    """Three players with two strategies each, whose joint gradient M x + q is not symmetric."""
    rng = np.random.default_rng(seed)
    B, S = rng.normal(size=(2, 6, 6))
    own = np.kron(np.eye(3), np.ones((2, 2)))
    M, q = B @ B.T / 6 + np.eye(6) / 2 + (S - S.T) * (1 - own), -rng.uniform(2, 9, 6)
    H = M * (1 - own / 2)
    costs = [lambda x, i=i: x[i : i + 2] @ (H @ x + q)[i : i + 2] for i in (0, 2, 4)]
    return costs, M, q


@pytest.mark.slow
def test_a_convex_shared_constraint_meets_its_optimality_conditions(branches):
    for seed, scale in enumerate([1, 1, 1e4, 1e-4]):
        costs, M, q = quadratic_game(seed)
        P = scale * np.diag(np.arange(1.0, 7))
        game = {
            "shared": lambda x, P=P: jnp.stack([x @ P @ x, jnp.sum(jnp.exp(x)), x[0] ** 2]),
            "limit": np.array([4 * scale, 1e3, np.inf]),
            "constraints": sj.LinearConstraint([1, 0, 0, -1, 0, 0], 0.1, 0.1),
        }
        solution = sj.solve_game(costs, [2] * 3, **game)
        x, (price, idle, absent, tie) = np.asarray(solution.x), np.asarray(solution.multiplier)
        assert solution.converged and price > 0 and idle == absent == 0
        force = M @ x + q + price * 2 * P @ x + tie * np.array([1, 0, 0, -1, 0, 0])
        np.testing.assert_allclose(np.minimum(x, force), 0, atol=1e-4)
        np.testing.assert_allclose([x @ P @ x / scale, x[0] - x[3]], [4, 0.1], atol=1e-4)
    warm = sj.solve_game(costs, [2] * 3, **game, init=solution)
    assert warm.iterations < solution.iterations


@pytest.mark.slow
def test_the_units_of_a_convex_shared_constraint_do_not_matter(branches):
    costs, M, q = quadratic_game(4)
    d = np.arange(1.0, 7)

    @jax.jit
    def solve(length, money, unit):
        def shared(x):
            return unit * jnp.stack([d @ (x / length) ** 2, jnp.sum(jnp.exp(x / length))])

        scaled = [lambda x, cost=cost: money * cost(x / length) for cost in costs]
        limit = unit * jnp.array([4, 1e3])
        return sj.solve_game(scaled, [2] * 3, shared=shared, limit=limit, max_iterations=200)

    for length, money, unit in itertools.product([1e-3, 1.0, 1e3], [1e-4, 1.0], [1e-8, 1.0, 1e8]):
        solution = solve(length, money, unit)
        x, price = np.asarray(solution.x) / length, float(solution.multiplier[0])
        assert solution.converged
        force = M @ x + q + price * unit / money * 2 * d * x
        np.testing.assert_allclose(np.minimum(x, force), 0, atol=1e-4)
        np.testing.assert_allclose(d @ x**2, 4, atol=1e-4)


@pytest.mark.parametrize("kind", games.KINDS)
@pytest.mark.slow
@pytest.mark.sample("convex")
def test_generated_games_in_random_units(kind):
    for seed in range(20):
        case = games.generate(seed, kind, 4)
        solution = games.solve(case)
        assert solution.converged and games.error(case, solution) < 3e-5, seed


@pytest.mark.parametrize(("x64", "length", "unit"), [(True, 1.0, 1e6), (False, 1e4, 1.0)])
@pytest.mark.slow
@pytest.mark.sample("True")
def test_a_small_price_does_not_pass_for_zero(x64, length, unit):
    """The market's gradients are infinite at 0, so its data suggests no scale for the price."""
    costs = [lambda x, cost=cost: cost(x / length) for cost in cournot_costs()]
    game = {"shared": lambda x: unit * jnp.sum((x / length) ** 2), "limit": 4000 * unit}
    with jax.enable_x64(x64):
        solution = sj.solve_game(costs, [1] * 5, **game)
    x, price = np.asarray(solution.x, float) / length, float(solution.multiplier[0]) * unit
    gains = np.array([-jax.grad(cost)(x)[i] for i, cost in enumerate(cournot_costs())])
    assert solution.converged
    np.testing.assert_allclose(gains, 2 * price * x, rtol=1e-3)


@pytest.mark.slow
def test_a_convex_limit_has_a_gradient_and_may_be_infeasible():
    """Two players drawn to (3, 4) stop on the circle, at (3, 4) r / 5."""

    def find(square):
        costs = [lambda x: (x[0] - 3) ** 2, lambda x: (x[1] - 4) ** 2]
        return sj.solve_game(costs, [1, 1], shared=lambda x: x @ x, limit=square)

    slope = jax.grad(lambda square: find(square).x[1])(4.0)
    assert slope == pytest.approx(0.8 / 4, rel=1e-4)
    hopeless = find(-1.0)
    assert hopeless.status == sj.Status.INFEASIBLE and hopeless.iterations < 5000
    assert hopeless.certificate.multiplier.tolist() == [1]


@pytest.mark.slow
def test_equalities_and_ranges_have_one_price_each():
    costs, M, q = quadratic_game(0)
    total, pair = np.ones((1, 6)), np.array([[1.0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]])
    constraints = [
        sj.LinearConstraint(total, 3, 3),
        sj.LinearConstraint(scipy.sparse.csr_array(pair), [2.5, -9], [9, 9]),
    ]
    solution = sj.solve_game(costs, [2] * 3, shared=np.eye(6)[2], limit=9, constraints=constraints)
    x, prices = np.asarray(solution.x), np.asarray(solution.multiplier)
    assert solution.converged and prices[2] < 0 and prices[0] == prices[3] == 0
    force = M @ x + q + np.vstack([total, pair]).T @ prices[1:]
    np.testing.assert_allclose(np.minimum(x, force), 0, atol=1e-4)
    np.testing.assert_allclose([x.sum(), x[:2].sum()], [3, 2.5], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"max_iterations": 5}])
@pytest.mark.slow
def test_a_convex_limit_that_is_met_only_far_away_is_not_infeasible(options):
    costs = [lambda x: (x[0] - 1) ** 2, lambda x: (x[1] - 1) ** 2]
    game = {"shared": lambda x: (x[0] - 1) ** 2 - x[1], "limit": -1e13}
    solution = sj.solve_game(costs, [1, 1], **game, **options)
    assert solution.status == (sj.Status.MAX_ITERATIONS if options else sj.Status.CONVERGED)
    assert options or solution.x[1] == pytest.approx(1e13, rel=1e-4)
