"""When Newton's method runs. That depends on sizes and sets, and never on values or on tracing."""

import jax

from sqp_jax._base.dense import factorised_at_once
from sqp_jax._base.devices import memory_of
from sqp_jax._core.problem import Problem
from sqp_jax._methods.newton.flat import dimensions, is_quadratic, stiff_rows
from sqp_jax._methods.newton.jacobians import has_jacobian
from sqp_jax._sets.box import Intervals
from sqp_jax._sets.simplex import Simplex

# By default it runs while its linear system has at most so many unknowns, and A so many entries.
# docs/performance.md has the measurements.
_MOST_UNKNOWNS, _MOST_ENTRIES = 2000, 4_000_000
_COPIES = 8  # a step holds about so many arrays of the size of that system, and of A


def is_moderate(problem: Problem) -> bool:
    n, m = dimensions(problem)
    return n + min(m, n) <= _MOST_UNKNOWNS and m * n <= _MOST_ENTRIES


def has_small_jacobian(problem: Problem) -> bool:
    """Whether the derivative may factorise its Jacobian, in which no row is eliminated."""
    return sum(dimensions(problem)) <= 2 * _MOST_UNKNOWNS


def obstacle(problem: Problem) -> str | None:
    """Why Newton's method cannot run on this problem, if it cannot."""
    for i, block in enumerate(problem.blocks):
        if not isinstance(block.domain, Intervals | Simplex):
            kind = "a cone" if hasattr(block.domain, "_projected") else "a set of your own"
            return f"it needs boxes or simplices, and blocks[{i}] is on {kind}"
    n, m = dimensions(problem)
    needed = _COPIES * problem._dtype.itemsize * (_unknowns(problem) ** 2 + m * n)
    if needed > (memory_of(jax.devices()[0]) or needed):
        return (
            f"its dense matrices for {n} variables and {m} rows need about {needed / 1e9:.0f} GB, "
            "which is more than the device has"
        )
    for i, block in enumerate(() if is_quadratic(problem) else problem._without_slack()[0].blocks):
        if not has_jacobian(block.operator, block.shape, problem._dtype):
            return f"JAX cannot differentiate the operator of blocks[{i}]"
    return None


def members_at_once(problem: Problem) -> int:
    return factorised_at_once(_unknowns(problem))


def _unknowns(problem: Problem) -> int:
    return dimensions(problem)[0] + stiff_rows(problem)
