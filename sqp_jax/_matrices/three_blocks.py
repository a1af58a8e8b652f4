"""Problem (6.1) as the paper poses it: (6.2)-(6.5)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, require_count, working_dtype
from sqp_jax._core.couplings import Entrywise
from sqp_jax._core.driver import Options
from sqp_jax._core.frames import in_order_of
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.operators import Distance
from sqp_jax._core.problem import Arrays, Block, Point, Problem
from sqp_jax._core.sets.box import Box, interval
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._core.solution import Solution
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.reductions import All, at_once
from sqp_jax._jax.trees import all_finite, normalised
from sqp_jax._linalg.spectral import compose
from sqp_jax._matrices import arguments
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.posing import variable_scales
from sqp_jax._matrices.solving import solve_nearness
from sqp_jax._programmes.choice import form_for_derivative
from sqp_jax._programmes.solve import TopicProblem, cast, one_of, search, solve_prepared

# The signs of U, V and W in U + V = M, U - W = 0 and V + W = M. The paper prints the second as
# V - W = 0, but its own matrices A_i say this.
_SIGNS = ((1, 1, 0), (1, 0, 1), (0, -1, 1))


def three_block_problem(Q: Any, *, ceiling: Any, lower: Any = None, upper: Any = None) -> Problem:
    """The problem of `nearest_matrix`, posed with three blocks as in the paper's (6.2)-(6.5).

    Pass it to `solve`, whose `x` is then (U, V, W). U and V are semidefinite, W is within the
    bounds, and `U = W = X` and `V = ceiling - X` to within `tol`. The default method solves it as
    `nearest_matrix` does. For the paper's own, pass `InexactSQP()` or `AdaptiveSQP(mu=0.01)`.

    Args:
        Q: a symmetric matrix.
        ceiling: a symmetric matrix, or a scalar for that multiple of the identity.
        lower: a lower bound on the entries: a scalar or a symmetric matrix. It may be infinite.
        upper: the same from above.
    """
    checks = Checks()
    ceiling, lower, upper = in_order_of(Q, ceiling=ceiling, lower=lower, upper=upper)
    Q = arguments.read_target(checks, "Q", Q)
    lower, upper = arguments.read_bounds(checks, Q.shape, lower, upper)
    if ceiling is None:
        raise ValueError("ceiling must be a matrix or a number; without one, use nearest_matrix")
    M = arguments.read_symmetric(checks, "ceiling", Q.shape, ceiling)
    checks.finite("ceiling", M)
    data = (Q, M, lower, upper)
    if any(map(jnp.iscomplexobj, data)):
        raise ValueError(
            "three_block_problem takes real matrices; for complex ones, use nearest_matrix"
        )
    typed = jnp.issubdtype(Q.dtype, jnp.floating)
    dtype, xp = (
        working_dtype(np.zeros(0, Q.dtype) if typed else data),
        jnp if is_traced(data) else np,
    )
    Q, M, lower, upper = ((a + a.T) / 2 for a in (xp.asarray(value, dtype) for value in data))
    M = M if M.ndim else M * xp.eye(len(Q), dtype=dtype)
    # A NaN carries a broken rule on traced input to `solve`, which then says INVALID_INPUT.
    Q = xp.where(checks.passed, Q, xp.nan)

    parts = zip((Q, M - Q, Q), _SIGNS, (PSDCone(), PSDCone(), interval(lower, upper)), strict=True)
    blocks = [
        Block(
            Distance(xp.ones((), dtype), centre),
            Entrywise(np.array(signs, dtype)[:, None, None], stacked=True),
            domain,
            Q.shape,
        )
        for centre, signs, domain in parts
    ]
    problem = _ThreeBlocks(blocks, xp.stack([M, xp.zeros_like(M), M]))
    # The answer is known here, even if the arrays are traced.
    return problem._with(_is_as_posed=True)


class _ThreeBlocks(TopicProblem):
    """The default method solves it for X alone, unless edits have made it another problem."""

    @functools.cached_property
    def _is_as_posed(self) -> Array | bool:
        """A copy that JAX rebuilds from leaves has no cached answer, and so is looked at afresh."""
        return _has_its_form(self)

    def _solve_by_default(self, init: Point | None, options: Options, valid: Any) -> Solution:
        if (as_posed := self._is_as_posed) is False:
            return solve_prepared(self, init, options, valid)
        condition, n = None if as_posed is True else as_posed, self.rhs.shape[-1]
        return _solve(self, init, options, valid, condition, dtype=self._dtype, order=n)


@compiled
def _solve(
    problem: Problem,
    init: Point | None,
    options: Options,
    valid: Array,
    as_posed: Array | None,
    dtype: Any,
) -> Solution:
    """If only the run can tell whether the problem is `as_posed`, both ways are compiled."""
    problem, init = cast(problem, dtype), cast(init, dtype, jnp.number)
    fixed, init, options = jax.lax.stop_gradient((problem, init, options))
    if as_posed is None:
        found = _as_one_matrix(fixed, init, options, valid)
    else:
        # The two ways have different limits by default, but their histories must be of one length.
        limit = options.max_iterations or options.method._max_iterations
        options = options._with(max_iterations=limit) if options.history else options
        found = one_of(as_posed, ((_as_one_matrix, fixed), (search, fixed)), init, options, valid)
    return with_derivative(form_for_derivative(problem), problem, found, options)


def _as_one_matrix(
    problem: Problem, init: Point | None, options: Options, valid: Array
) -> Solution:
    """Solve for X alone, and give the answer in terms of the three blocks."""
    (for_u, for_v, Q), M = (block.operator.centre for block in problem.blocks), problem.rhs[0]
    # The mean of the three blocks' targets for X, written so that it is exact when they agree.
    Q = Q + ((for_u - Q) + ((M - Q) - for_v)) / 3
    lower, upper = problem.blocks[2].domain._ends()
    data = Data(Q, lower, upper, 0.0, M, None, scales=variable_scales(upper, Q))
    start = None if init is None else _start(problem, init)
    valid &= all_finite((Q, M))
    found = solve_nearness(data, start, options, valid, problem._dtype)

    x = problem.project((found.x, M - found.x, found.x))
    zero, proof = problem._zeros(), found.certificate.multiplier
    return found._with(
        x=x,
        multiplier=_multiplier(problem.evaluate(x), found.multiplier),
        certificate=Point(zero.x, normalised(_multiplier(zero.x, proof))),
    )


def _has_its_form(problem: Problem) -> Array | bool:
    """Whether it is still (6.2)-(6.5), for some targets, bounds and ceiling."""
    blocks, rhs = problem.blocks, problem.rhs
    kinds = [(type(b.operator), type(b.coupling), type(b.domain)) for b in blocks]
    if kinds[:2] != [(Distance, Entrywise, PSDCone)] * 2 or len(blocks) != len(_SIGNS):
        return False
    if kinds[2][:2] != (Distance, Entrywise) or not isinstance(blocks[2].domain, Box):
        return False
    shapes = {(np.shape(b.operator.centre), np.shape(b.coupling.scale)) for b in blocks}
    if shapes != {(rhs.shape[1:], (3, 1, 1))}:
        return False
    sides = [(rhs[1], 0), (rhs[2], rhs[0])]
    for block, signs in zip(blocks, _SIGNS, strict=True):
        sides += [(block.operator.weight, 1), (block.coupling.scale.ravel(), np.array(signs))]
    if not is_traced(sides):
        return all(np.all(np.asarray(left) == np.asarray(right)) for left, right in sides)
    return at_once(All([left == jnp.asarray(right, left.dtype) for left, right in sides]))[0]


def _start(problem: Problem, init: Point) -> Point:
    """X, and the multipliers of its two cones. The objective for X is a third of the blocks'."""
    zero = problem._zeros().multiplier
    if init.multiplier is None:
        return Point(init.x[2], (zero[:2],))
    return Point(init.x[2], (jnp.stack(problem._field(init).x[:2]) / 3,))


def _multiplier(forces: Arrays, cones: Array) -> Array:
    """The multiplier of the three equations, from those of the two `cones` for X alone.

    Each equation follows from the other two, so there are many. This one has the least norm.
    """
    on_u, on_v = forces[0] - 3 * cones[0], forces[1] - 3 * cones[1]
    first = (on_u + on_v) / 3
    return jnp.stack([first, on_u - first, on_v - first])


# The random problems of the paper's section 6.


def random_instance(
    key: Array, n: int, eigenvalues: tuple[float, float] = (1.25, 2.0)
) -> tuple[Array, Array, Array, Array]:
    """Draw (Q, M, lower, upper), for `nearest_matrix(Q, lower=lower, upper=upper, ceiling=M)`.

    Q is uniform on (0, 2) on the diagonal and on (-1, 1) off it. M has eigenvalues uniform on the
    given range, in a random Householder basis. The bounds fix the diagonal at 1 and keep the other
    entries within 0.1 of 0. The precision follows JAX's x64 setting.

    Args:
        key: a JAX random key.
        n: the order of the matrices.
        eigenvalues: the range of the eigenvalues of M.
    """
    n = require_count("n", n)
    if jnp.shape(jnp.asarray(eigenvalues)) != (2,):
        raise ValueError(f"eigenvalues must be a pair (low, high), but is {eigenvalues!r}")
    low, high = eigenvalues
    checks = Checks()
    checks.finite("eigenvalues", (low, high))
    checks.refuse("eigenvalues must be in rising order", lambda _, a, b: a > b, low=low, high=high)

    entries_key, axis_key, spectrum_key = jax.random.split(key, 3)
    identity = jnp.eye(n)
    entries = jnp.triu(jax.random.uniform(entries_key, (n, n), minval=-1, maxval=1))
    Q = entries + jnp.triu(entries, 1).T + identity
    axis = jax.random.normal(axis_key, (n,))
    reflection = identity - 2 * jnp.outer(axis, axis) / jnp.sum(axis**2)
    M = compose(jax.random.uniform(spectrum_key, (n,), minval=low, maxval=high), reflection)
    return Q, M, identity - 0.1 * (1 - identity), identity + 0.1 * (1 - identity)
