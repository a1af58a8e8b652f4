"""Reconstructions of the two splitting methods that the paper compares itself with.

The paper prints only the prediction (1.11) of Cao, Han and Xu, and says that it combines the ADM
with the parallel splitting of Peng and Wu. The rest is derived in docs/paper.md.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.checks import Checks
from sqp_jax._core.method import Step
from sqp_jax._core.problem import Point, Problem
from sqp_jax._jax import trees
from sqp_jax._splitting.alternating import BlockMethod, State


class _Splitting(BlockMethod):
    beta: Any = 1.0
    gamma: Any = 1.9

    # How many blocks are solved first, and seen at their new value by the rest: 0 or 1.
    _leading: ClassVar[int]

    def _check(self, checks: Checks, problem: Problem | None) -> None:
        super()._check(checks, problem)
        if problem is not None and not 2 <= len(problem.blocks) <= 3 + self._leading:
            # With more than three blocks in parallel, phi below need not be positive.
            name, most, count = type(self).__name__, 3 + self._leading, len(problem.blocks)
            raise ValueError(f"{name} needs 2 to {most} blocks, but the problem has {count}")

    def init(self, problem: Problem, start: Point) -> tuple[State, Point]:  # type: ignore[override]
        # The corrected point may leave the sets, so the inner solver starts from the predictor.
        return super().init(problem, start), start

    def step(
        self, problem: Problem, state: tuple[State, Point], tol: Array, remaining: Array
    ) -> tuple[tuple[State, Point], Step]:
        (last, z), lead = state, self._leading
        beta, gamma = (jnp.asarray(v, problem._dtype) for v in (self.beta, self.gamma))
        inner, seen, results = last._with(z=Point(last.z.x, z.multiplier)), list(z.x), []
        for i, domain in enumerate(problem._domains):  # (1.11a)-(1.11c)
            violation = problem.violation((*seen[:i], last.z.x[i], *seen[i + 1 :]))
            results.append(
                self._solve_block(
                    problem,
                    i,
                    inner,
                    violation,
                    beta,
                    lambda v, _, d=domain: d.project(v),
                    remaining > 0,
                )
            )
            seen[i] = results[i][0] if i < lead else seen[i]
        x, slopes, is_usable = zip(*results, strict=True)
        predictor = Point(x, z.multiplier - beta * problem.violation(x))  # (1.11d)

        # z - predictor is a direction of descent for |z - z*| in the norm of `squared`.
        change = trees.subtract(Point(tuple(seen), z.multiplier), predictor)
        images = [problem._apply(i, change.x[i]) for i in range(lead, len(x))]
        squared = (
            beta * trees.dot(images, images)
            + trees.dot(change.multiplier, change.multiplier) / beta
        )
        phi = squared + trees.dot(change.multiplier, sum(images))
        step = gamma * trees.ratio(phi, squared)
        successor = trees.add_scaled(Point(tuple(seen), z.multiplier), -step, change)
        return (State(predictor, slopes), successor), self._report(z, predictor, is_usable)


class PartialSplitting(_Splitting):
    """A reconstruction of the method of Cao, Han and Xu: the first block, then the rest at once.

    Args:
        beta: the penalty, with H = I.
        gamma: the relaxation of the correction, in (0, 2).
    """

    _leading: ClassVar[int] = 1


class ParallelSplitting(_Splitting):
    """A reconstruction of the method of Peng and Wu: all blocks at once.

    Args:
        beta: the penalty, with H = I.
        gamma: the relaxation of the correction, in (0, 2).
    """

    _leading: ClassVar[int] = 0
