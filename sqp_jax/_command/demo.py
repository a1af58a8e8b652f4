"""The `demo` command: the paper's problem by three methods, with the answers checked in NumPy."""

import functools
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import sqp_jax as sj
from sqp_jax._command import session
from sqp_jax._command.arguments import NOT_SOLVED, OK

# Each check is a description, a value, and the most that the value may be.
Check = tuple[str, float, float]
_ORDER = 100


class _Example(NamedTuple):
    title: str
    solve: Callable[[], "sj.Solution"]
    verify: Callable[["sj.Solution"], list[Check]]


def demo(arguments: Namespace) -> int:
    session.start_jax()
    lines = [
        f"Problem (6.1) at n = {_ORDER}: the nearest X to Q with 0 <= X <= M, inside bounds",
        "",
    ]
    examples = []
    for title, solve, verify in (*_paper_examples(), _published_example()):
        times = []
        for _ in range(2):
            start = time.perf_counter()
            solution = jax.block_until_ready(solve())
            times.append(time.perf_counter() - start)
        status, checks = sj.Status(int(solution.status)).name, verify(solution)
        lines += [
            title,
            f"  {status} after {solution.iterations} iterations, in {times[1]:.3f} s "
            f"(first call, with compiling: {times[0]:.1f} s)",
            *(
                f"  {'ok    ' if value <= most else 'FAILED'} {what}: {value:.1e}"
                for what, value, most in checks
            ),
        ]
        examples.append(
            {
                "title": title,
                "status": status,
                "iterations": int(solution.iterations),
                "seconds": times[1],
                "checks": {what: float(value) for what, value, _ in checks},
                "passed": bool(solution.converged)
                and all(value <= most for _, value, most in checks),
            }
        )
    passed = all(example["passed"] for example in examples)
    session.say(arguments, "\n".join(lines), {"examples": examples, "passed": passed})
    return OK if passed else NOT_SOLVED


def _below_zero(matrix: np.ndarray) -> float:
    return float(max(-np.linalg.eigvalsh(matrix)[0], 0))


def _paper_examples() -> Iterator[_Example]:
    Q, M, lower, upper = map(np.asarray, sj.random_instance(jax.random.key(0), _ORDER))
    problem = sj.three_block_problem(Q, ceiling=M, lower=lower, upper=upper)
    answers: list[np.ndarray] = []

    def agrees(X: Any) -> list[Check]:
        answers.append(np.asarray(X))
        apart = max(np.linalg.norm(answers[-1] - other) for other in answers) / np.linalg.norm(X)
        return [("relative distance from the answers above", float(apart), 1e-5)] * (
            len(answers) > 1
        )

    def verify_blocks(solution: "sj.Solution") -> list[Check]:
        U, V, W = map(np.asarray, solution.x)
        violation = np.linalg.norm([U + V - M, U - W]) / np.linalg.norm(W)
        return [("U + V = M and U = W missed, relatively, by", float(violation), 1e-5), *agrees(W)]

    def verify(solution: "sj.Solution") -> list[Check]:
        X, (below, above) = np.asarray(solution.x), np.asarray(solution.multiplier)
        # Any semidefinite multipliers give a lower bound on the objective.
        Y = np.clip(Q + below - above, lower, upper)
        bound = np.sum((Y - Q) ** 2) / 2 - np.sum(below * Y) - np.sum(above * (M - Y))
        slack = 1e-6 * float(np.linalg.norm(X))
        return [
            ("entries outside their bounds by", np.maximum(lower - X, X - upper).max(), 0),
            (
                "eigenvalues of X and M - X below 0 by",
                max(_below_zero(X), _below_zero(M - X)),
                slack,
            ),
            (
                "eigenvalues of the multipliers below 0 by",
                max(_below_zero(below), _below_zero(above)),
                1e-10,
            ),
            ("relative duality gap", abs(2 * bound / np.sum((X - Q) ** 2) - 1), 2e-6),
            *agrees(X),
        ]

    for title, method in (
        ("InexactSQP(): Algorithm 2.1 as the paper prints it", sj.InexactSQP()),
        (
            "AdaptiveSQP(mu=0.01): the same, with its parameters chosen for you",
            sj.AdaptiveSQP(mu=0.01),
        ),
    ):
        yield _Example(title, functools.partial(sj.solve, problem, method=method), verify_blocks)
    nearest = functools.partial(sj.nearest_matrix, Q, lower=lower, upper=upper, ceiling=M)
    yield _Example("nearest_matrix: the default, in its fastest form", nearest, verify)


def _published_example() -> _Example:
    C = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    published = [-0.8084124981, 0.1915875019, 0.1067750490, -0.6562326948]

    def verify(solution: "sj.Solution") -> list[Check]:
        X = np.asarray(solution.x)
        return [
            ("diagonal away from 1 by", np.abs(np.diag(X) - 1).max(), 0),
            ("eigenvalues below 0 by", _below_zero(X), 3e-6),
            (
                "entries away from the published answer by",
                np.abs(X[[0, 0, 0, 1], [1, 2, 3, 2]] - published).max(),
                3e-6,
            ),
        ]

    title = "The invalid 4 x 4 correlation matrix from the example for NAG's routine g02aa"
    return _Example(title, lambda: sj.nearest_correlation(C), verify)
