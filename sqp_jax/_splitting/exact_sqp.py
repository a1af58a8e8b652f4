"""The SQP system (1.12) solved exactly, so that xi = 0."""

import jax.numpy as jnp
from jax import Array

from sqp_jax._core.method import ETA, Step
from sqp_jax._core.problem import Arrays, Point, Problem
from sqp_jax._jax import trees
from sqp_jax._jax.control import while_loop
from sqp_jax._splitting.inexact import Prediction, SQPMethod, State, is_accurate, root_steps, sum_up

# A limit on the inner iteration, so that it ends even on an operator that is not monotone.
_MAX_STEPS = 5000
# xi counts as 0 once it satisfies (2.2) with this value of eta.
_INNER_TOL = 1e-4
# The inner step starts at this length, and grows by this factor. It grows slowly, since each step
# that is too long wastes a prediction.
_FIRST_LENGTH, _GROWTH = 0.7, 1.1
# If steps this short do not reduce xi, only rounding is left.
_SHORTEST = 1e-12


class ExactSQP(SQPMethod):
    """Algorithm 2.1 with its prediction (1.12) solved by an inner iteration, so that xi = 0.

    It shows what the inexact prediction saves, and takes the arguments of `InexactSQP` but `eta`.
    """

    def _iterate(
        self, problem: Problem, state: State, remaining: Array
    ) -> tuple[State, Step, Array]:
        z, parameters = state.z, state.parameters
        g = parameters.g.x

        def predictor(q: Arrays) -> Prediction:
            """The SQP step against q, and by how much q misses the left of (1.12) there."""
            x = root_steps(problem, parameters, z.x, q, range(len(q)))
            point = Point(x, z.multiplier - parameters.penalty * problem.violation(x))
            field = problem._field(point)
            return Prediction(point, trees.subtract(field.x, q), field)

        def size(xi: Arrays) -> Array:
            return trees.dot(xi, trees.divide(xi, g))

        # Solve xi(q) = 0. The map -xi is the identity plus a product of monotone maps, so a short
        # enough step along xi reduces it. A step that does not is taken back, and halved.
        Search = tuple[Arrays, Prediction, Array, Array]

        def improve(search: Search) -> Search:
            q, best, length, steps = search
            trial = trees.add_scaled(q, length, best.xi)
            found = predictor(trial)
            better = size(found.xi) < size(best.xi)
            q, best = trees.select(better, (trial, found), (q, best))
            length = jnp.where(better, jnp.minimum(_GROWTH * length, 1), length / 2)
            return q, best, length, steps + 1

        def unsolved(search: Search) -> Array:
            _, best, length, steps = search
            solved = is_accurate(parameters.mu, _INNER_TOL, sum_up(parameters, z, best))
            return ~solved & (steps < _MAX_STEPS) & (length > _SHORTEST) & (remaining > 0)

        rest = trees.zeros_like(z.x)
        length, steps = jnp.full((), _FIRST_LENGTH, problem._dtype), jnp.zeros((), jnp.int32)
        prediction = while_loop(unsolved, improve, (rest, predictor(rest), length, steps))[1]
        # Whatever is left of xi enters the step length, so the theory holds if (2.2) does.
        sums = sum_up(parameters, z, prediction)
        is_usable = is_accurate(parameters.mu, ETA, sums) & (remaining > 0)
        return *self._finish(problem, state, prediction, sums, is_usable), jnp.ones_like(length)
