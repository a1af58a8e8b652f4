"""The repair of a table that is held as one dense matrix."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._matrices.loadings import read_columns
from sqp_jax._tables.repair import fitting, shrinking
from sqp_jax._tables.repair.definite import find_definite
from sqp_jax._tables.repair.diagnosis import Diagnosis
from sqp_jax._tables.repair.filling import fill
from sqp_jax._tables.repair.report import Report
from sqp_jax._tables.repair.reporting import make_report
from sqp_jax._tables.repair.request import Request, make_task, with_fixed_ties
from sqp_jax._tables.repair.room import require_room_to_solve
from sqp_jax._tables.repair.rounding import round_validly
from sqp_jax._tables.repair.task import CONFLICT, Outcome, Task
from sqp_jax._tables.table import Table

# A fit that changes no correlation by more than this has found the structure there already.
_SAME = 1e-5


def repair_dense(original: Any, table: Table, request: Request, options: dict[str, Any]) -> Report:
    """`table` is the user's `original`, as it was read."""
    require_room_to_solve(table, request.structure)
    found = Diagnosis(table, request.covariance, request.keep_variances, request.symmetrise)
    if request.covariance and request.keep_variances and request.decimals is not None:
        found = _with_rounded_variances(found, request.decimals, request.symmetrise)
    task = make_task(found, request)
    found.note(found.embed(task.outside), "entries outside their bounds")
    for group in task.ties:
        if task.replace(ties=(group,)).untied and not task.unknown[group].any():
            first = found.table.cell(*found.live[[group[0][0], group[1][0]]])
            found.problems.append(f"entries that should equal {first}, and do not")
    short = not found.is_definite() or found.lowest < (request.least or 0)
    if (
        short
        and found.lowest >= -found.noise * found.eigenvalue_unit
        and request.structure.rank is None
    ):
        found.problems.append(f"a smallest eigenvalue of only {found.lowest:.4g}")

    with jax.enable_x64(True):
        if request.structure.has_loadings:
            outcome = _fitted(found, task, request, options)
        elif request.structure.shrinks:
            outcome = _shrunk(found, task, request, short, options)
        else:
            outcome = _nearest(task, request.decimals, short or task.untied, options)
    return make_report(original, found, task, outcome, request.decimals)


def _with_rounded_variances(found: Diagnosis, decimals: int, symmetrise: bool) -> Diagnosis:
    table, rounded = found.table, found.variances.round(decimals)
    if (rounded == found.variances).all():
        return found
    table.refuse(
        np.diag((rounded == 0) & (found.variances > 0)),
        f"is a variance that {decimals} decimals would make 0",
    )
    values = np.where(np.eye(len(rounded), dtype=bool), rounded, table.values)
    found = Diagnosis(dataclasses.replace(table, values=values), True, symmetrise=symmetrise)
    found.notes.append(f"the variances were rounded to {decimals} decimals, and then kept")
    return found


def _fitted(found: Diagnosis, task: Task, request: Request, options: dict[str, Any]) -> Outcome:
    name = "factors" if request.structure.rank is None else "rank"
    columns = read_columns(name, getattr(request.structure, name), len(found.values))
    if not len(found.live):
        return Outcome(Status.CONVERGED, task.target, loadings=np.zeros((0, columns)))
    outcome = fitting.fit(task, request.structure, columns, options)
    if outcome.matrix is not None:
        model = (
            f"{columns} factor{'s' * (columns > 1)}"
            if request.structure.rank is None
            else f"rank {columns}"
        )
        if np.abs(outcome.matrix - task.target)[~task.unknown].max() > _SAME:
            found.problems.append(f"correlations that a matrix of {model} does not match")
        else:
            found.notes.append(f"a matrix of {model} matches the correlations to within {_SAME:g}")
        outcome = dataclasses.replace(outcome, caption=f"Fitted with {model}")
    return outcome


def _shrunk(
    found: Diagnosis, task: Task, request: Request, short: bool, options: dict[str, Any]
) -> Outcome:
    found.table.refuse(
        found.embed(found.unknown),
        "is unknown, so it cannot be shrunk",
        "; a plain repair fills it in, and its result can then be shrunk",
    )
    assert found.spectrum is not None
    limit = shrinking.read_condition(request.structure.max_condition)
    ill = shrinking.exceeds(found.spectrum, limit, found.problems)
    given = request.structure.target
    target = None if given is None else given.dense().values[found.block]
    return shrinking.shrink(task, target, limit, request.decimals, short or ill, options)


def _nearest(asked: Task, decimals: int | None, invalid: bool, options: dict[str, Any]) -> Outcome:
    task, blocked = with_fixed_ties(asked)
    blocked |= task.fixed & task.outside
    if task.unit_diagonal:
        blocked |= (task.lower > 1) | (task.upper < -1)
    if blocked.any():
        return Outcome(Status.INFEASIBLE, failure=CONFLICT, blame=1.0 * blocked)
    recording = {"history": True, **options}
    if task.unknown.any():
        outcome = fill(task, recording)
    elif invalid or task.outside.any():
        outcome = find_definite(task, recording)
    else:
        outcome = Outcome(Status.CONVERGED, task.target)
    if decimals is None or outcome.matrix is None:
        return outcome
    return round_validly(task, outcome, decimals, options)
