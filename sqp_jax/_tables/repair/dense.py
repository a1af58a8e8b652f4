"""The repair of a table that is held as one dense matrix."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg

from sqp_jax._core.solution import Status
from sqp_jax._jax import memory
from sqp_jax._matrices.loadings import factor_correlation, low_rank_correlation, read_columns
from sqp_jax._tables.repair import shrinking
from sqp_jax._tables.repair.diagnosis import REPAIR_COPIES, Diagnosis
from sqp_jax._tables.repair.nearest import fill, find_definite
from sqp_jax._tables.repair.report import Report, make_report
from sqp_jax._tables.repair.request import Request, make_task, with_fixed_ties
from sqp_jax._tables.repair.rounding import round_validly
from sqp_jax._tables.repair.shrinking import with_margins
from sqp_jax._tables.repair.structure import Structure
from sqp_jax._tables.repair.task import CONFLICT, DEFINITE, UNFINISHED, Outcome, Task, lowest
from sqp_jax._tables.table import Table, require_room

# A fit that changes no correlation by more than this has found the structure there already.
_SAME = 1e-5


def repair_dense(original: Any, table: Table, request: Request, options: dict[str, Any]) -> Report:
    """`table` is the user's `original`, as it was read."""
    _require_room_to_solve(table, request.structure)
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
    outcome = _fit(task, request.structure, columns, options)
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


# A repair whose result has a limited rank, or a few factors.

# The report warns of a variable whose unique variance is below this share (a Heywood case).
_OWN_VARIANCE = 1e-6


def _fit(task: Task, structure: Structure, columns: int, options: dict[str, Any]) -> Outcome:
    """Unknown entries have no weight, and so take the values that the loadings give them."""
    n, weights = len(task.target), task.weights
    if task.unknown.any():
        weights = np.where(task.unknown, 0.0, 1.0 if weights is None else weights)
    options = {"history": True, **options, "weights": weights}
    # No eigenvalue of a factor model is below the smallest unique variance. So each variable keeps
    # the floor as unique variance, and the factors are fitted within the rest.
    room = 1 - with_margins(task.floor, None, size=n)[0] if structure.rank is None else 1
    function = factor_correlation if structure.rank is None else low_rank_correlation
    found = function(task.target / (room or 1), min(columns, n), **options)
    if not found.converged:
        return Outcome(Status(int(found.status)), failure=UNFINISHED)
    X = np.where(np.eye(n, dtype=bool), 1, room * np.asarray(found.x))
    loadings = np.pad(room**0.5 * np.asarray(found.loadings), ((0, 0), (0, max(columns - n, 0))))

    return Outcome(
        Status.CONVERGED,
        X,
        None if found.history is None else np.asarray(found.history),
        notes=tuple(_notes(structure, X, loadings, bool(found.is_global))),
        loadings=loadings,
        is_global=bool(found.is_global),
    )


def _notes(
    structure: Structure, X: np.ndarray, loadings: np.ndarray, is_global: bool
) -> Iterator[str]:
    proved = "proved" if is_global else "not proved"
    yield f"the problem is not convex: this result is stationary, and is {proved} to be the nearest"
    if structure.rank is None:
        if count := np.count_nonzero(np.sum(loadings**2, axis=1) > 1 - _OWN_VARIANCE):
            yield f"the factors leave almost no variance of their own to {count} of the variables"
    elif loadings.shape[1] < len(X) or lowest(X) < DEFINITE:
        yield "a matrix of limited rank has no Cholesky factor: use the loadings in its place"


# Refuses a dense repair that would run out of memory, before it has taken any time.

# A repair that must solve for the nearest matrix holds at least so many matrices.
_SOLVING_COPIES = 21


def require_room_to_repair(name: str, n: int, remedy: str = "", solves: bool = False) -> None:
    # JAX's threads take over a gigabyte of address space when they start, which must be counted.
    jax.block_until_ready(jax.device_put(np.zeros(1, np.float32)))
    require_room(name, n, _SOLVING_COPIES if solves else REPAIR_COPIES, remedy)


def _require_room_to_solve(table: Table, structure: Structure) -> None:
    """Where memory is short, Cholesky's method tells sooner than a diagnosis if a solve is due."""
    n = len(table)
    if structure.shrinks or structure.has_loadings or memory.fits(8 * _SOLVING_COPIES * n**2):
        return
    values, diagonal = np.nan_to_num(np.fmax(table.values, table.values.T)), table.diagonal()
    np.fill_diagonal(values, np.where(diagonal > 0, diagonal, 1))
    if scipy.linalg.lapack.dpotrf(values.T, overwrite_a=True)[1]:
        del values
        require_room(table.name, n, _SOLVING_COPIES)
