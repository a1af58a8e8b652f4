"""The completion of a partly known matrix that has the largest determinant."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqp_jax._core.checks import Checks, as_array, require_shape, working_dtype
from sqp_jax._core.couplings import Entrywise
from sqp_jax._core.driver import Options
from sqp_jax._core.frames import in_order_of
from sqp_jax._core.gradients import with_derivative
from sqp_jax._core.operators import Zero
from sqp_jax._core.problem import Block, Point
from sqp_jax._core.sets.box import interval
from sqp_jax._core.sets.psd import PSDCone
from sqp_jax._core.solution import Solution
from sqp_jax._jax.compiling import compiled
from sqp_jax._jax.control import is_traced
from sqp_jax._jax.trees import normalised, with_value
from sqp_jax._linalg.spectral import symmetrise
from sqp_jax._matrices import arguments
from sqp_jax._matrices.inverse import Barrier, CompletionProblem, InverseNewton
from sqp_jax._programmes.options import SolveOptions, read_options, read_start
from sqp_jax._programmes.solve import cast, search


def complete_matrix(C: Any, known: Any, **options: Unpack[SolveOptions]) -> Solution:
    """Fill in the unknown entries of C to give the definite matrix of largest determinant.

    That completion assumes least: its inverse vanishes at the unknown entries, so those pairs of
    variables are uncorrelated given all the others.

    Args:
        C: a symmetric matrix. Its unknown entries are ignored, and may be NaN.
        known: a symmetric boolean mask, which includes the diagonal.
        **options: as for `solve`.

    Returns:
        A `Solution` whose `x` keeps the known entries exactly, and whose `multiplier` is its
        inverse. If no completion is positive definite the status is `INFEASIBLE`;
        `repair_correlation` would first move the known entries.
    """
    checks = Checks()
    (known,) = in_order_of(C, known=known)
    C, known = as_array("C", C), as_array("known", known)
    arguments.require_square("C", C)
    require_shape("known", known, C.shape, scalar=False)
    known = arguments.read_mask(checks, "known", known)
    xp: Any = jnp if is_traced(C, known) else np
    diagonal = np.eye(len(C), dtype=bool)
    checks.refuse("known must include the diagonal", lambda _, a: diagonal & ~a, known=known)
    dtype = working_dtype(np.zeros(0, C.dtype))
    C = arguments.read_target(checks, "C", xp.where(known, xp.asarray(C, dtype), 0))
    checks.refuse("the diagonal of C must be positive", lambda _, a: diagonal & (a <= 0), C=C)
    return complete_within(checks, xp.where(known, C, -np.inf), xp.where(known, C, np.inf), options)


def complete_within(
    checks: Checks, lower: Any, upper: Any, keywords: Mapping[str, Any]
) -> Solution:
    """The matrix of largest determinant between bounds, which are equal on the diagonal."""
    options, init = read_options(checks, **keywords)
    start = read_start(checks, init, lower.shape, lower.shape)
    return _solve(
        lower, upper, start, options, checks.passed, dtype=working_dtype(lower), order=len(lower)
    )


@compiled
def _solve(
    lower: Any, upper: Any, start: Point | None, options: Options, valid: Array, dtype: Any
) -> Solution:
    lower, upper, start = cast((symmetrise(lower), symmetrise(upper), start), dtype, jnp.generic)
    deviations = jnp.sqrt(jnp.diagonal(lower))
    scale, identity = jnp.outer(deviations, deviations), jnp.eye(len(lower), dtype=dtype)
    box = interval(
        *(jnp.where(jnp.isinf(b), b, jnp.where(jnp.isinf(b), 0, b) / scale) for b in (lower, upper))
    )
    one = jnp.ones((), dtype)
    blocks = [
        Block(Zero(), Entrywise(one), box, scale.shape),
        Block(Barrier(), Entrywise(-one), PSDCone(), scale.shape),
    ]
    x = identity if start is None else symmetrise(start.x) / scale
    init = Point((x, x), start and symmetrise(start.multiplier) * scale)
    problem, form = CompletionProblem(blocks, jnp.zeros_like(scale)), InverseNewton()
    solution = with_derivative(form, problem, search(problem, init, options, valid, form))

    def restore(point: Point) -> Point:
        X = symmetrise(point.x[0]) * scale
        return Point(with_value(X, jnp.clip(X, lower, upper)), point.multiplier / scale)

    point = restore(Point(solution.x, solution.multiplier))
    return solution._with(
        x=point.x,
        multiplier=point.multiplier,
        certificate=Point(
            jnp.zeros_like(scale), normalised(solution.certificate.multiplier / scale)
        ),
        average=solution.average and restore(solution.average),
    )
