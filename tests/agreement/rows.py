"""The rows of the table: for each front end, a few seeded cases of one shape, and their answers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import sqp_jax as sj
from benchmarks import problems, sweep
from benchmarks.families import conic, graphical, loadings, nearness, traffic
from benchmarks.reference import least_shrinking

FIRST_ORDER = sj.AdaptiveSQP(newton=False)


class Case(NamedTuple):
    # A pytree of arrays, all of which may be traced.
    data: Any
    # The relative error of a solution, found without the package.
    error: Callable[[sj.Solution], float]
    # From x, whatever is the same in every solution, and is known to about `tol`.
    unique: Callable[[np.ndarray], Any] = np.asarray


class Row(NamedTuple):
    solve: Callable[[Any], sj.Solution]
    cases: Callable[[], list[Case]]


def distance_from(answer, unit=1.0):
    def error(solution):
        x = np.asarray(jax.tree.leaves(solution.x)[0])
        return np.linalg.norm((x - answer) / unit) / np.linalg.norm(answer / unit)

    return error


def general_cases():
    cases = []
    for seed, kind in enumerate(["strict", "skew", "strict", "skew"]):
        p = sweep.plant(seed, kind, 4, 10, decades=seed / 3)
        # The extra row is empty, or repeats the first.
        A, b = np.vstack([p.A, seed % 2 * p.A[:1]]), np.append(p.b, seed % 2 * p.b[0])
        cases.append(Case((p.M, p.q, A, b), distance_from(p.x, 1 / p.columns)))
    return cases


def solve_general(data):
    M, q, A, b = data
    return sj.solve(sj.Problem(sj.Block(lambda x: M @ x + q, A), b))


def qp_cases():
    """Each has an empty row, a repeated row, a row with one entry, an equality and a free row."""
    cases = []
    for seed in range(4):
        rng, n = np.random.default_rng(seed), 6
        A, x = rng.normal(size=(8, n)), rng.normal(size=n)
        A[0], A[1], A[3] = 0, A[2], np.eye(n)[0]
        y = np.array([0, 1, 1, -1, 1, 0, 0, 0]) * rng.uniform(0.5, 2, 8)
        # Row 6 is active with no force on it. In odd cases P is singular, but x is still unique.
        lower = A @ x - np.array([1, np.inf, 1, 0, 0, np.inf, 0, 1])
        upper = A @ x + np.array([1, 0, 0, np.inf, 0, np.inf, 1, 1])
        B, rows = rng.normal(size=(n, n - 2 * (seed % 2))), 10 ** rng.uniform(-seed, seed, 8)
        P = B @ B.T + (seed % 2 == 0) * np.eye(n)
        data = (P, -P @ x - A.T @ y, rows[:, None] * A, rows * lower, rows * upper)
        cases.append(Case(data, distance_from(x)))
    return cases


def conic_cases():
    """Each has all four kinds of row, in random units. A definite P makes x unique."""
    cases = []
    for seed in range(4):
        case = conic.generate(seed, "quadratic", conic.SIZES[0])
        c, A, b, _, P = case.tame
        c, A, b, _, P = case._replace(
            tame=conic.Programme(c - case.x, A, b, {}, P + np.eye(6))
        ).posed
        cases.append(Case((c, A, b, P), distance_from(case.x / case.columns, 1 / case.columns)))
    return cases


def game_cases():
    """Three players share two limits. One is active, and one is idle, empty or just met."""
    cases = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        S = rng.normal(size=(3, 3))
        M, x = 2 * np.eye(3) + 0.3 + S - S.T, rng.uniform(1, 2, 3) * [1, 1, seed != 1]
        shared = rng.uniform(0.5, 1, (2, 3)) * [[1], [seed != 2]]
        q = -M @ x - shared[0] + (x == 0)
        money = 10.0 ** (2 * seed - 3)
        limit = shared @ x + [0, seed != 3]
        cases.append(Case((money * M, money * q, shared, limit), distance_from(x)))
    return cases


def solve_game(data):
    M, q, shared, limit = data
    costs = [lambda x, i=i: x[i] * (M[i] @ x - M[i, i] * x[i] / 2 + q[i]) for i in range(3)]
    return sj.solve_game(costs, [1, 1, 1], shared=shared, limit=limit)


def completion_cases():
    """The answer's inverse vanishes at the unknown entries, of which there may be all, or none."""
    cases = []
    for seed, share in enumerate([0.3, 0.6, 0, 1]):
        rng, n = np.random.default_rng(seed), 7
        known = np.triu(rng.random((n, n)) < share, 1)
        K = known * rng.normal(size=(n, n))
        K += K.T + (0.2 - np.linalg.eigvalsh(K + K.T)[0]) * np.eye(n)
        known, deviations = known | known.T | np.eye(n, dtype=bool), 10 ** rng.uniform(-3, 3, n)
        units = np.outer(deviations, deviations)
        X = units * (np.linalg.inv(K) + np.linalg.inv(K).T) / 2
        cases.append(Case((np.where(known, X, np.nan), known), distance_from(X, units)))
    return cases


def nearness_row(*kinds, seeds=2):
    def cases():
        made = [nearness.generate(seed, kind, 8) for kind in kinds for seed in range(seeds)]
        return [
            Case(
                case.arguments,
                functools.partial(nearness.error, case),
                functools.partial(np.multiply, np.asarray(case.arguments.get("weights", 1)) > 0),
            )
            for case in made
        ]

    return Row(lambda arguments: nearness.solve(nearness.Case(arguments, None)), cases)


def three_block_cases():
    made = [nearness.generate(seed, "ceiling", 8) for seed in range(3)]
    return [Case(case.arguments, distance_from(case.answer)) for case in made]


def solve_three_blocks(arguments):
    return sj.solve(sj.three_block_problem(**arguments), method=sj.AdaptiveSQP(mu=0.01))


def traffic_row(*kinds, seeds):
    def cases():
        made = [traffic.generate(seed, kind, (3, 4)) for kind in kinds for seed in range(seeds)]
        # Flat costs leave the flows open, but the gap bounds the error in Beckmann's objective.
        return [
            Case(
                case,
                functools.partial(traffic.error, case),
                functools.partial(problems.beckmann, case.network),
            )
            for case in made
        ]

    return Row(traffic.solve, cases)


def shrinking_cases():
    cases = []
    for seed in range(4):
        C = loadings.generate(seed, "random", (7, 1)).C
        target, floor = loadings.generate(2 * seed + 1, "planted", (7, 2)).C, 0.01 * seed
        alpha = least_shrinking(C, target, floor, 200)
        cases.append(Case((C, target, floor), distance_from(alpha * target + (1 - alpha) * C)))
    return cases


def solve_shrinking(data):
    return sj.shrink_correlation(*data[:2], min_eigenvalue=data[2], max_condition=200.0)


def loadings_row(fit, first_seed):
    def cases():
        kinds = ("planted", "noisy", "weak factors", "decaying")
        made = [loadings.generate(first_seed, kind, (20, 3)) for kind in kinds]
        return [Case(case.C, functools.partial(loadings.error, case)) for case in made]

    return Row(lambda C: fit(C, 3), cases)


def toeplitz_cases():
    """The answer has rank 2, and C is that less a semidefinite matrix and a sum of ties."""
    cases, n = [], 10
    for seed in range(3):
        rng, lags = np.random.default_rng(seed), np.subtract.outer(np.arange(n), np.arange(n))
        X, y = np.cos(rng.uniform(0.5, 2.5) * lags), rng.normal(0, 0.1, (n - 1, n - 1))
        force, null = np.pad(y, (1, 0)) - np.pad(y, (0, 1)), np.linalg.eigh(X)[1][:, :-2]
        cases.append(Case(X - null @ null.T + force + force.T, distance_from(X)))
    return cases


def lasso_cases():
    made = [graphical.generate(seed, "latent", 8) for seed in range(3)]
    # The variables are in mixed units, so each entry is compared with its own diagonal ones.
    units = [np.sqrt(np.outer(np.diag(case.X), np.diag(case.X))) for case in made]
    return [
        Case(case[:3], distance_from(case.X, unit), lambda X, unit=unit: X / unit)
        for case, unit in zip(made, units, strict=True)
    ]


TOEPLITZ = sj.LinearConstraint(lambda X: X[1:, 1:] - X[:-1, :-1], 0, 0)

ROWS = {
    "solve": Row(solve_general, general_cases),
    "terms": Row(lambda data: sj.solve(graphical.problem(*data)), lasso_cases),
    "solve_qp": Row(lambda data: sj.solve_qp(*data), qp_cases),
    "first_order": Row(lambda data: sj.solve_qp(*data, method=FIRST_ORDER), qp_cases),
    "solve_conic": Row(lambda v: sj.solve_conic(*v[:3], conic.SIZES[0][1], v[3]), conic_cases),
    "solve_game": Row(solve_game, game_cases),
    "complete_matrix": Row(lambda data: sj.complete_matrix(*data), completion_cases),
    "plain_correlation": nearness_row("plain", seeds=4),
    "nearest_correlation": nearness_row(*nearness.KINDS[1:-3], seeds=3),
    "nearest_matrix": nearness_row("ceiling", seeds=4),
    "covariance": nearness_row("mixed units", seeds=4),
    "toeplitz": Row(lambda C: sj.nearest_correlation(C, constraints=TOEPLITZ), toeplitz_cases),
    "shrink_correlation": Row(solve_shrinking, shrinking_cases),
    "low_rank_correlation": loadings_row(sj.low_rank_correlation, 0),
    "factor_correlation": loadings_row(sj.factor_correlation, 1),
    "three_block_problem": Row(solve_three_blocks, three_block_cases),
    "solve_traffic": traffic_row(*traffic.KINDS[:-1], seeds=2),
    "traffic_limits": traffic_row("limits", seeds=3),
}
