"""When the interior-point form runs. That depends on sizes and sets, never on values or tracing."""

import jax
import jax.numpy as jnp

from sqp_jax._core.problem import Problem
from sqp_jax._core.sets.box import Intervals
from sqp_jax._core.sets.simplex import Simplex
from sqp_jax._interior.flat import dimensions, is_quadratic, stiff_rows
from sqp_jax._interior.jacobians import has_jacobian
from sqp_jax._jax.devices import memory_of
from sqp_jax._linalg.dense import factorised_at_once

# By default it runs if its linear system has at most this many unknowns, and A this many entries.
# Beyond that a solve takes many seconds. docs/performance.md has the measurements.
_MAX_UNKNOWNS, _MAX_ENTRIES = 2000, 4_000_000
# A step holds about this many arrays of the size of that system, and of A. A problem that would not
# fit in memory is refused before it crashes.
_COPIES = 8
# The time of a first-order iteration, in the arithmetic operations of a factorisation: so many for
# each number in the problem's data, and for each unknown. Both are limited by memory.
_PER_DATUM, _PER_UNKNOWN = 30, 1000
# The first-order form is tried first if a factorisation takes at least this many operations, about
# 10 ms, and pays for this many iterations. Otherwise the trial is not worth its compiling.
_MIN_OPERATIONS, _MIN_BUDGET = 2e8, 100


def is_moderate(problem: Problem) -> bool:
    n, m = dimensions(problem)
    return n + min(m, n) <= _MAX_UNKNOWNS and m * n <= _MAX_ENTRIES


def trial_budget(problem: Problem) -> int:
    """How many first-order iterations cost about one factorisation, or 0 for no trial."""
    (n, m), data = dimensions(problem), sum(jnp.size(leaf) for leaf in jax.tree.leaves(problem))
    operations = _unknowns(problem) ** 3 + 2 * m * n**2
    budget = operations // (_PER_DATUM * data + _PER_UNKNOWN * (n + m))
    return int(budget) if operations >= _MIN_OPERATIONS and budget >= _MIN_BUDGET else 0


def has_small_jacobian(problem: Problem) -> bool:
    """Whether the derivative may factorise its Jacobian, in which no row is eliminated."""
    return sum(dimensions(problem)) <= 2 * _MAX_UNKNOWNS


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
