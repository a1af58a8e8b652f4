"""The SQP system (1.12) solved exactly, so that xi = 0."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._base import trees
from sqp_jax._base.control import while_loop
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._methods.base import ETA, Step
from sqp_jax._methods.inexact import Prediction, SQPMethod, State, is_accurate, root_steps

_MOST_STEPS = 5000
_INNER_TOL = 1e-4  # the eta of (2.2) at which xi counts as 0


class ExactSQP(SQPMethod):
    """Algorithm 2.1 with its prediction (1.12) solved by an inner iteration, so that xi = 0.

    It shows what the inexact prediction saves, and takes the arguments of `InexactSQP` but `eta`.
    """

    def step(
        self, problem: Problem, state: State, tol: Array, remaining: Array
    ) -> tuple[State, Step]:
        z, parameters = state.z, state.parameters
        g = parameters.g.x

        def predictor(q: Arrays) -> Prediction:
            """The SQP step against q, and by how much q misses the left of (1.12) there."""
            x = root_steps(problem, parameters, z.x, q, range(len(q)))
            point = Point(x, z.multiplier - parameters.penalty * problem.violation(x))
            field = problem._field(point)
            return Prediction(point, trees.subtract(field.x, q), field)

        def size(xi: Arrays) -> Array:
            return trees.dot(xi, trees.over(xi, g))

        # Solve xi(q) = 0. The map -xi is the identity plus a product of monotone maps, so a short
        # enough step along xi reduces it. A step that does not is taken back, and halved.
        Search = tuple[Arrays, Prediction, Array, Array]

        def improve(search: Search) -> Search:
            q, best, length, steps = search
            trial = trees.add_scaled(q, length, best.xi)
            found = predictor(trial)
            better = size(found.xi) < size(best.xi)
            q, best = trees.select(better, (trial, found), (q, best))
            return q, best, jnp.where(better, jnp.minimum(1.1 * length, 1), length / 2), steps + 1

        def unsolved(search: Search) -> Array:
            _, best, length, steps = search
            solved = is_accurate(parameters, _INNER_TOL, z, best)
            return ~solved & (steps < _MOST_STEPS) & (length > 1e-12) & (remaining > 0)

        rest = trees.zeros_like(z.x)
        _, prediction, _, _ = while_loop(
            unsolved,
            improve,
            (rest, predictor(rest), jnp.full((), 0.7, problem._dtype), jnp.zeros((), jnp.int32)),
        )
        # Whatever is left of xi enters the step length, so the theory holds if (2.2) does.
        return self._finish(problem, state, prediction, is_accurate(parameters, ETA, z, prediction))
