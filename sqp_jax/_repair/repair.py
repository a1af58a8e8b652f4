"""Valid correlation and covariance matrices, for people who need not know JAX."""

import dataclasses
import numbers
import os
from typing import Any

import jax
import numpy as np

from sqp_jax._base.checks import Checks
from sqp_jax._core.solution import Status
from sqp_jax._engine.options import read_options
from sqp_jax._files.grid import Dialect
from sqp_jax._files.reading import read_table
from sqp_jax._files.table import Table, as_table
from sqp_jax._repair import constraints
from sqp_jax._repair.definite import find_definite
from sqp_jax._repair.diagnosis import Diagnosis
from sqp_jax._repair.filling import fill
from sqp_jax._repair.report import Report
from sqp_jax._repair.reporting import make_report
from sqp_jax._repair.request import Request, make_task, with_fixed_ties
from sqp_jax._repair.rounding import round_validly
from sqp_jax._repair.task import CONFLICT, Outcome, Task

_MOST_DECIMALS = 15  # float64 holds no more


def repair_correlation(
    table: Any,
    *,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eigenvalue: float | None = None,
    weights: Any = None,
    equal: Any = None,
    decimals: int | None = None,
    symmetrise: bool = False,
    **options: Any,
) -> Report:
    """Find the nearest correlation matrix that is valid as it stands, in float64.

    The result is exactly symmetric, has an exact unit diagonal, meets `fixed`, `lower`, `upper`
    and `equal` exactly, and has a Cholesky factor. Input that has all this comes back unchanged.

    Args:
        table: an array, nested lists, a DataFrame, or the path of a file. A NaN takes its mirror
            entry's value or, if that is NaN too, is unknown. Unknown entries get the completion
            of largest determinant.
        fixed: the entries to keep: a boolean mask, a DataFrame, or a list of pairs of labels.
        lower, upper: bounds off the diagonal: a scalar, a matrix, a DataFrame or {(a, b): bound}.
        min_eigenvalue: a floor for the eigenvalues. By default it is just above 0.
        weights: by entry, in the forms of `lower`, or by variable, as a vector, a Series or
            {label: weight}. Those not given are 1.
        equal: groups of entries that must be equal, each a list of pairs of labels.
        decimals: round to this many decimals, and be valid as rounded.
        symmetrise: whether to take the mean of mirror entries that differ, and not refuse them.
        **options: `tol`, `max_iterations`, `progress` and the other options of `solve`.

    `fixed`, `lower`, `upper` and `weights` may be paths too.

    Returns:
        A `Report`. If the constraints cannot all hold, its `matrix` is None, and it says why.
    """
    found = Diagnosis(_read(table, covariance=False), False, symmetrise=symmetrise)
    request = Request(fixed, lower, upper, weights, equal, min_eigenvalue)
    return _repair(table, found, request, _read_decimals(decimals), options)


def repair_covariance(
    table: Any,
    *,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eigenvalue: float | None = None,
    weights: Any = None,
    equal: Any = None,
    decimals: int | None = None,
    symmetrise: bool = False,
    keep_variances: bool = True,
    **options: Any,
) -> Report:
    """Repair a covariance matrix's correlations, and keep its variances exactly.

    The arguments are those of `repair_correlation`. Bounds, weights and `min_eigenvalue` apply to
    the correlations, so the result does not depend on the variables' units; `equal` and `decimals`
    apply to the covariances. A variable with zero variance keeps a zero row, and is named in the
    report; only then is there no Cholesky factor.

    With `keep_variances=False` the result is the nearest covariance matrix. Its variances may
    move, and may be given as zero or negative, and every argument is in the table's own units.
    """
    given, decimals = _read(table, covariance=True), _read_decimals(decimals)
    found = Diagnosis(given, True, keep_variances, symmetrise)
    if decimals is not None and keep_variances:
        found = _with_rounded_variances(found, decimals, symmetrise)
    request = Request(fixed, lower, upper, weights, equal, min_eigenvalue)
    return _repair(table, found, request, decimals, options)


def _read(table: Any, covariance: bool) -> Table:
    if not isinstance(table, str | os.PathLike):
        return as_table("table", table)
    read = read_table(table, Dialect(diagonal="present" if covariance else None))
    return read if covariance else read.from_percentages()


def _read_decimals(decimals: Any) -> int | None:
    whole = isinstance(decimals, numbers.Integral) and not isinstance(decimals, bool)
    if decimals is not None and not (whole and 0 <= decimals <= _MOST_DECIMALS):
        raise ValueError(
            f"decimals must be a whole number from 0 to {_MOST_DECIMALS}, but is {decimals!r}"
        )
    return None if decimals is None else int(decimals)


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


def _repair(
    original: Any, found: Diagnosis, request: Request, decimals: int | None, options: dict[str, Any]
) -> Report:
    read_options(Checks(), **options)
    given = {
        k: constraints.from_file(found.table, k, getattr(request, k))
        for k in ("fixed", "lower", "upper", "weights")
    }
    asked = make_task(found, request._replace(**given))
    found.note(found.embed(asked.outside), "entries outside their bounds")
    for group in asked.ties:
        if asked.replace(ties=(group,)).untied and not asked.unknown[group].any():
            first = found.table.cell(*found.live[[group[0][0], group[1][0]]])
            found.problems.append(f"entries that should equal {first}, and do not")
    short = not found.is_definite() or found.lowest < (request.least or 0)
    if short and found.lowest >= -found.noise * found.eigenvalue_unit:
        found.problems.append(f"a smallest eigenvalue of only {found.lowest:.4g}")

    with jax.enable_x64(True):
        task, outcome = _solve(asked, short or asked.untied, options)
        if decimals is not None and outcome.matrix is not None:
            outcome = round_validly(task, outcome, decimals, options)
    sources = [t.reading for t in given.values() if isinstance(t, Table) and t.reading]
    return make_report(original, found, asked, outcome, decimals, sources)


def _solve(asked: Task, invalid: bool, options: dict[str, Any]) -> tuple[Task, Outcome]:
    task, blocked = with_fixed_ties(asked)
    blocked |= task.fixed & task.outside
    if task.unit_diagonal:
        blocked |= (task.lower > 1) | (task.upper < -1)
    options = {"history": True, **options}
    if blocked.any():
        return task, Outcome(Status.INFEASIBLE, failure=CONFLICT, blame=1.0 * blocked)
    if task.unknown.any():
        return task, fill(task, options)
    if invalid or task.outside.any():
        return task, find_definite(task, options)
    return task, Outcome(Status.CONVERGED, task.target)
