"""Solves a nearness problem with its ties removed from the linear constraints.

A *tie* says that two entries are equal. As linear constraints, a chain of k ties has a condition
number of about k, and slows ADMM at least as much. Here the tied entries form groups instead, and
the step for X takes each group's mean.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._core.problem import Point
from sqp_jax._core.sets.box import interval
from sqp_jax._core.solution import Solution
from sqp_jax._jax.members import on_own_device
from sqp_jax._jax.trees import ratio
from sqp_jax._matrices.admm.problem import LinearRows, NearnessProblem
from sqp_jax._matrices.arguments import Data
from sqp_jax._matrices.groups import Groups
from sqp_jax._matrices.row_scaling import ScaledRows, gains_within
from sqp_jax._matrices.ties import Ties


def search_with_groups(
    search: Callable[[NearnessProblem, Point], Solution],
    data: Data,
    problem: NearnessProblem,
    init: Point,
) -> Solution:
    """Solve with the ties as groups, and then find the multipliers of their rows."""
    data, problem, init = jax.lax.stop_gradient((data, problem, init))
    rows, box = problem.given_rows, problem.box
    lower, upper = box.domain._bounds(init.x[0])
    ties, groups = on_own_device(_find)(data, lower, upper)
    assert isinstance(rows.coupling, ScaledRows), "so many rows are never written out"
    scale = rows.coupling.scale
    others = rows.coupling._with(scale=jnp.where(ties.is_tie, 0, scale))
    gains = gains_within(groups, others, problem.metric)
    remaining = LinearRows(
        others._with(scale=gains * others.scale),
        interval(*(gains * end for end in rows.limits._ends())),
        gains * rows.norms,
        jnp.where(jnp.any(others.scale != 0), rows.share, 0),
    )
    low, high = groups.largest(lower), -groups.largest(-upper)
    tied_box = box._with(domain=interval(low, high))
    grouped = problem._with(blocks=(tied_box,), rows=remaining, groups=groups)

    def completed(multiplier: Any, force: Array | int) -> tuple[Array, Array]:
        """The multipliers of all the rows, including the ties.

        The ties balance whatever the other constraints leave of `force`. They cannot balance its
        sum over a group, which is borne by the entries whose bounds limit that group.
        """
        of_cones, of_others = multiplier[0], gains * multiplier[1]
        left = force - box.coupling.adjoint(of_cones) - others.adjoint(of_others)
        mean = groups.mean(left)
        holds = jnp.where(mean > 0, lower == low, upper == high).astype(left.dtype)
        balanced = left - mean * holds / groups.mean(holds)
        of_ties = on_own_device(Ties.multiplier)(ties, groups, balanced)
        of_ties = jnp.where(scale > 0, ratio(of_ties, scale), 0)
        return of_cones, jnp.where(ties.is_tie, of_ties, of_others)

    start = init.multiplier
    start = start and (start[0], jnp.where(ties.is_tie, 0, start[1] / gains))
    found = search(grouped, Point((groups.mean(init.x[0]),), start))
    return found._with(
        multiplier=completed(found.multiplier, box.operator(found.x[0])),
        certificate=found.certificate._with(multiplier=completed(found.certificate.multiplier, 0)),
    )


def _find(data: Data, lower: Array, upper: Array) -> tuple[Ties, Groups]:
    """Find the ties and their groups.

    Ties between entries whose bounds conflict stay as rows, so that a certificate can use them.
    """
    ties = Ties.find(data.constraints, len(lower), data.hermitian, lower.dtype)
    groups = ties.groups()
    has_room = groups.largest(lower) <= -groups.largest(-upper)
    ties = ties.only(has_room.ravel()[ties.first])
    return ties, ties.groups()
