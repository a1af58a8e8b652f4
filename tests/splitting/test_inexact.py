"""Algorithm 2.1 against a NumPy transcription, and the theorems along its iterations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.problems import RANGES, paper_instance, three_blocks
from benchmarks.reference import exact, relative_error
from sqp_jax._core.bases import Bases
from sqp_jax._core.checks import Checks
from sqp_jax._core.prepare import prepare
from sqp_jax._splitting import inexact

SIGNS = np.array([[1.0, 1, 0], [1, 0, 1], [0, -1, 1]])[:, :, None, None]


def root(a, q, r, mu):
    """(2.13) by bisection on sqrt(u)."""
    p, c = 2 * q / r - (1 - 2 * mu) * a, 2 * mu * a**1.5
    low, high = np.zeros_like(a), np.sqrt(np.abs(p)) + np.cbrt(c)
    for _ in range(70):
        t = (low + high) / 2
        above = t**3 + p * t - c > 0
        low, high = np.where(above, low, t), np.where(above, t, high)
    return t**2


def transcription(instance, mu=0.01, beta=1.0, gamma=1.9, r=10.0, eta=0.95):
    """Yield each predictor of Algorithm 2.1 on (6.2)-(6.5), with max|z - predictor| and tau."""
    Q, M, lower, upper = instance.Q, instance.ceiling, instance.lower, instance.upper
    centres, b = np.stack([Q, M - Q, Q]), np.stack([M, 0 * M, M])

    def step(i, a, q):
        if i == 2:
            return np.where(
                q > 0, lower + root(a - lower, q, r, mu), upper - root(upper - a, -q, r, mu)
            ).clip(lower, upper)
        E = np.linalg.eigh(a - 2 * q / (r * (1 + mu)))[1]
        return E * root(np.diag(E.T @ a @ E).clip(0), np.diag(E.T @ q @ E), r, mu) @ E.T

    def violation(x):
        return np.sum(SIGNS * x[:, None], axis=0) - b

    x, lam = np.stack([np.eye(len(Q))] * 3), 0 * b
    while True:
        new = x.copy()
        for i in range(3):
            new[i] = step(
                i, x[i], x[i] - centres[i] - np.sum(SIGNS[i] * (lam - beta * violation(new)), 0)
            )
        new_lam, dx = lam - beta * violation(new), x - new
        moves = SIGNS * dx[:, None]
        xi = -dx - beta * np.stack([np.sum(SIGNS[i] * moves[i:].sum(0), 0) for i in range(3)])
        g, dual = (1 + mu) * r / 2, np.sum((lam - new_lam) ** 2) / beta
        if np.sum(xi**2) / g > (1 - mu) / (1 + mu) * eta**2 * (g * np.sum(dx**2) + dual):
            r *= 2
            continue
        phi = r / 2 * np.sum(dx**2) + dual + np.sum(dx * xi)
        tau = (1 - mu) / (1 + mu) * gamma * phi / (g * np.sum((dx + xi / g) ** 2) + dual)
        yield new, new_lam, max(np.abs(dx).max(), np.abs(lam - new_lam).max()), tau
        x = np.stack(
            [
                step(i, x[i], tau * (new[i] - centres[i] - np.sum(SIGNS[i] * new_lam, 0)))
                for i in range(3)
            ]
        )
        lam = lam - tau * beta * violation(new)


def walk(method, problem, start):
    """Yield the states and reports of a method, one step at a time."""
    problem, start, *_ = prepare(problem, start, Checks())
    state, step = method.init(problem, start), jax.jit(method.step)
    while True:
        successor, report = step(problem, state, 0.0, 1)
        yield problem, state, successor, report
        state = successor


@pytest.mark.parametrize("r", [10.0, 1.0], ids=["as printed", "R enlarged"])
def test_iterates_match_numpy(r):
    instance = paper_instance(12)
    steps = zip(
        walk(sj.InexactSQP(r=r), *three_blocks(instance)), transcription(instance, r=r), strict=True
    )
    total, weight = 0, 0
    for (_, _, state, report), (x, lam, movement, tau) in itertools.islice(steps, 40):
        total, weight = total + tau * x, weight + tau
        np.testing.assert_allclose(np.stack(report.point.x), x, atol=1e-10)
        np.testing.assert_allclose(report.point.multiplier, lam, atol=1e-10)
        np.testing.assert_allclose(report.movement, movement, atol=1e-10)
        np.testing.assert_allclose(np.stack(state.average.x), total / weight, atol=1e-10)
        assert (state.parameters.r[0] > r) == (r == 1)


@pytest.mark.parametrize("eigenvalues", RANGES)
def test_paper_experiment_finds_the_right_matrix(eigenvalues):
    instance = paper_instance(100, eigenvalues)
    problem, start = three_blocks(instance)
    solution = sj.solve(problem, method=sj.InexactSQP(), init=start, criterion="step", tol=1e-5)
    assert solution.converged
    assert 100 < solution.iterations < 500
    answer = exact(instance, 1e-9)
    for U in (solution.x[0], instance.ceiling - solution.x[1], solution.x[2]):
        assert relative_error(U, answer) < 1e-3


def test_step_rule_stops_where_numpy_does():
    instance = paper_instance(12)
    problem, start = three_blocks(instance)
    solution = sj.solve(
        problem, method=sj.InexactSQP(), init=start, criterion="step", tol=1e-5, history=True
    )
    count = int(solution.iterations)
    movements = np.array([step[2] for step in itertools.islice(transcription(instance), count)])
    np.testing.assert_allclose(solution.history[:count], movements / movements[0], rtol=1e-5)
    assert np.flatnonzero(movements <= 1e-5 * movements[0]).tolist() == [count - 1]
    assert np.isnan(solution.history[count:]).all()


def orthant_problem(seed):
    """Three blocks with monotone operators that are not gradients, and a planted solution."""
    rng, blocks, x = np.random.default_rng(seed), [], []
    multiplier, rhs = rng.normal(size=3), 0
    for n in (4, 5, 3):
        B, S, A = rng.normal(size=(n, 2)), rng.normal(size=(n, n)), rng.normal(size=(3, n))
        M, planted = B @ B.T + S - S.T, rng.normal(size=n)
        x.append(planted.clip(0))
        q = A.T @ multiplier + (-planted).clip(0) - M @ x[-1] - x[-1] ** 3
        blocks.append(sj.Block(lambda u, M=M, q=q: M @ u + u**3 + q, A))
        rhs = rhs + A @ x[-1]
    start = sj.Point(tuple(rng.uniform(0.5, 2, len(part)) for part in x), np.zeros(3))
    return sj.Problem(blocks, rhs), start, sj.Point(tuple(x), multiplier)


def cone_problem(seed):
    problem, start = three_blocks(paper_instance(6, seed=seed))
    solution = sj.solve(problem, tol=1e-12)
    assert solution.converged
    return problem, start, sj.Point(solution.x, solution.multiplier)


def flat(point):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(point)])


def metric(state):
    return flat(jax.tree.map(lambda g, v: g * jnp.ones_like(v), state.parameters.g, state.z))


@pytest.mark.parametrize("build", [orthant_problem, cone_problem])
@pytest.mark.parametrize(("seed", "mu", "gamma"), [(0, 0.01, 1.9), (1, 0.3, 1.0)])
def test_theorems_3_1_to_3_3(build, seed, mu, gamma):
    problem, start, answer = build(seed)
    method, shrink = sj.InexactSQP(mu=mu, gamma=gamma, eta=0.9), (1 - mu) / (1 + mu)
    predict = jax.jit(lambda *given: inexact.predict(*given, Bases.none())[0])
    for problem, before, after, report in itertools.islice(walk(method, problem, start), 60):  # noqa: B020
        G, z = metric(after), flat(before.z)
        xi = flat((predict(problem, after.parameters, before.z).xi, 0 * before.z.multiplier))
        change = z - flat(report.point)
        alpha = (after.weight - before.weight) / (shrink * gamma)
        squared_d, distance = G @ (change + xi / G) ** 2, G @ change**2
        gain = G @ (z - flat(answer)) ** 2 - G @ (flat(after.z) - flat(answer)) ** 2 + 1e-10
        assert gain >= shrink * gamma * (2 - gamma) * alpha**2 * squared_d  # (3.1)
        assert alpha > 0.5  # (3.21)
        assert alpha**2 * squared_d >= (1 - 0.9**2) * shrink / 4 * distance  # (3.22)
        assert gain >= gamma * (2 - gamma) * (1 - 0.9**2) * shrink**2 / 4 * distance  # (3.25)


def test_theorem_5_3_bounds_the_weighted_average():
    problem, start, answer = orthant_problem(2)
    rng, method = np.random.default_rng(0), sj.InexactSQP(r=200.0)
    steps = list(itertools.islice(walk(method, problem, start), 300))
    problem, G = steps[0][0], metric(steps[0][1])
    np.testing.assert_array_equal(metric(steps[-1][2]), G)
    largest_share = 0
    for _ in range(40):
        z = jax.tree.map(lambda v: v + rng.normal(size=v.shape) * 10 ** rng.uniform(-2, 0), answer)
        z = sj.Point(problem.project(z.x), z.multiplier)
        field = flat(problem._field(z))
        for t, (_, _, state, _) in enumerate(steps):
            bound = G @ (flat(z) - flat(start)) ** 2 / (2 * float(state.weight))
            largest_share = max(largest_share, (flat(state.average) - flat(z)) @ field / bound)
            assert state.weight >= 0.99 / 1.01 * 1.9 * (t + 1) / 2
    assert 0.01 < largest_share <= 1


def test_diagonal_metrics_may_be_given():
    problem, start, answer = orthant_problem(3)
    method = sj.InexactSQP(
        r=(np.arange(20.0, 24), 30.0, np.array([25, 40, 30])), h=np.array([1, 0.5, 2])
    )
    solution = sj.solve(problem, method=method, init=start, tol=1e-8)
    assert solution.converged
    np.testing.assert_allclose(flat(solution.x), flat(answer.x), atol=1e-5)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"mu": 1.0}, "mu = 1.0"),
        ({"mu": 0}, "mu = 0.0"),
        ({"beta": -1}, "beta = -1.0"),
        ({"gamma": 2}, "gamma = 2.0"),
        ({"eta": np.nan}, "eta = nan"),
        ({"r": np.array([1.0, 0.0])}, r"r\[1\] = 0.0"),
        ({"h": 0}, "h = 0.0"),
    ],
)
def test_parameters_out_of_range(parameters, message):
    with pytest.raises(ValueError, match=message):
        sj.InexactSQP(**parameters)


def test_a_cone_takes_only_a_scalar_metric():
    problem, _ = three_blocks(paper_instance(3))
    with pytest.raises(ValueError, match=r"r for blocks\[0\] must be a scalar"):
        sj.solve(problem, method=sj.InexactSQP(r=np.ones((3, 3))))
