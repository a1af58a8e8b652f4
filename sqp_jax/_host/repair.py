"""Valid correlation and covariance matrices, for people who need not know JAX."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sqp_jax._base.checks import Checks
from sqp_jax._core.solution import Status
from sqp_jax._engine.options import read_options
from sqp_jax._host import constraints, labelled
from sqp_jax._host.definite import CONFLICT, Outcome, Request, find_definite
from sqp_jax._host.diagnosis import Diagnosis
from sqp_jax._host.report import Evidence, Report

_MOST_MOVED = 5


def repair_correlation(
    table: Any,
    *,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eigenvalue: float | None = None,
    weights: Any = None,
    **options: Any,
) -> Report:
    """Find the nearest correlation matrix that is valid as it stands, in float64.

    The result is exactly symmetric, has an exact unit diagonal, meets `fixed`, `lower` and `upper`
    exactly, and has a Cholesky factor. Input that has all this comes back unchanged.

    Args:
        table: an array, nested lists or a DataFrame. A NaN takes its mirror entry's value or, if
            that is NaN too, is unknown and is filled in.
        fixed: the entries to keep: a boolean mask, a DataFrame, or a list of pairs of labels.
        lower, upper: bounds off the diagonal: a scalar, a matrix, a DataFrame or {(a, b): bound}.
        min_eigenvalue: a floor for the eigenvalues. By default it is just above 0.
        weights: by entry, in the forms of `lower`, or by variable, as a vector, a Series or
            {label: weight}. Those not given are 1.
        **options: `tol`, `max_iterations`, `progress` and the other options of `solve`.

    Returns:
        A `Report`. If the constraints cannot all hold, its `matrix` is None, and it says why.
    """
    return _repair(table, False, Request(fixed, lower, upper, weights, min_eigenvalue), options)


def repair_covariance(
    table: Any,
    *,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eigenvalue: float | None = None,
    weights: Any = None,
    **options: Any,
) -> Report:
    """Repair a covariance matrix's correlations, and keep its variances exactly.

    The arguments are those of `repair_correlation`. Bounds, weights and `min_eigenvalue` apply to
    the correlations, so the result does not depend on the variables' units. A variable with zero
    variance keeps a zero row, and is named in the report; only then is there no Cholesky factor.
    """
    return _repair(table, True, Request(fixed, lower, upper, weights, min_eigenvalue), options)


def _repair(original: Any, covariance: bool, request: Request, options: dict[str, Any]) -> Report:
    read_options(Checks(), **options)
    table = labelled.as_table("table", original)
    found = Diagnosis(table, covariance)
    request = _resolve(found, request)
    C, off = found.correlations, ~np.eye(len(found.live), dtype=bool)
    outside = off & ~found.unknown & ((request.lower > C) | (request.upper < C))
    found.note(found.embed(outside), "entries outside their bounds")
    short = not found.is_definite() or found.lowest < (request.least or 0)
    if short and found.lowest >= -found.noise:
        found.problems.append(f"a smallest eigenvalue of only {found.lowest:.4g}")

    blocked = request.fixed & outside | off & ((request.lower > 1) | (request.upper < -1))
    if blocked.any():
        outcome = Outcome(Status.INFEASIBLE, failure=CONFLICT, blame=1.0 * blocked)
    elif short or outside.any() or found.unknown.any():
        with jax.enable_x64(True):
            outcome = find_definite(C, request, {"history": True, **options})
    else:
        outcome = Outcome(Status.CONVERGED, C, found.spectrum)
    return _report(original, found, request, outcome)


def _resolve(found: Diagnosis, request: Request) -> Request:
    """The constraints as arrays over the variables of positive variance."""
    table, off = found.table, ~np.eye(len(found.values), dtype=bool)
    if request.least is not None and not 0 <= request.least <= 1:
        raise ValueError(f"min_eigenvalue must lie between 0 and 1, but is {request.least}")
    fixed = constraints.as_mask(table, request.fixed) & off
    table.refuse(fixed & np.isnan(found.values), "is fixed, but has no value")
    dead = ~found.embed(np.ones_like(found.unknown))
    table.refuse(
        fixed & dead & (found.values != 0), "is fixed, but must be 0 beside a zero variance"
    )
    lower = np.where(off, constraints.spread(table, "lower", request.lower, -np.inf), -np.inf)
    upper = np.where(off, constraints.spread(table, "upper", request.upper, np.inf), np.inf)
    table.holding("lower", lower).refuse(lower > upper, "is above upper")
    weights = constraints.as_weights(table, request.weights)
    weights = None if weights is None else weights[found.block]
    if found.unknown.any():
        weights = np.where(found.unknown, 0.0, 1.0 if weights is None else weights)
    return Request(
        fixed[found.block], lower[found.block], upper[found.block], weights, request.least
    )


def _report(original: Any, found: Diagnosis, request: Request, outcome: Outcome) -> Report:
    table, X = found.table, outcome.correlations
    problems = list(found.problems)
    if found.zero_variance:
        problems.append("zero variance, so a zero row: " + ", ".join(map(str, found.zero_variance)))
    after = None if X is None else found.embed(X)
    before = found.embed(np.where(found.unknown, np.nan, found.correlations))
    evidence = Evidence(table, before, after, (found.spectrum, outcome.spectrum), outcome.history)
    report = Report(
        matrix=None,
        status=outcome.status,
        problems=tuple(problems),
        distance=np.nan,
        min_eigenvalue_before=found.lowest,
        min_eigenvalue_after=np.nan,
        moved=(),
        conflicts=(),
        zero_variance=found.zero_variance,
        _failure=outcome.failure,
        _evidence=evidence,
    )
    if outcome.blame is not None:
        held = request.fixed | np.isfinite(request.lower) | np.isfinite(request.upper)
        blame = found.embed(np.triu(outcome.blame * held, 1))
        pairs = _largest(blame * (blame > 1e-2 * blame.max()), blame.size)
        return dataclasses.replace(
            report, conflicts=tuple((table.label(i), table.label(j)) for i, j in pairs)
        )
    if X is None or outcome.spectrum is None:
        return report

    # An entry that did not move keeps its very digits.
    kept = (found.correlations == X) & ~found.unknown
    values = found.embed(np.where(kept, found.values[found.block], X * found.scale))
    np.fill_diagonal(values, found.variances)
    change = np.nan_to_num(values - found.values)
    top = np.abs(change).max() or 1.0
    moved = _largest(np.triu(np.abs(change)), _MOST_MOVED)
    return dataclasses.replace(
        report,
        matrix=labelled.like_input(original, table, values),
        distance=float(top * np.linalg.norm(change / top)),
        min_eigenvalue_after=float(outcome.spectrum.min(initial=1)),
        moved=tuple(
            (table.label(i), table.label(j), float(found.values[i, j]), float(values[i, j]))
            for i, j in moved
        ),
    )


def _largest(sizes: np.ndarray, count: int) -> list[tuple[int, int]]:
    """The places of up to `count` of the largest positive entries, the largest first."""
    flat = sizes.ravel()
    count = min(count, int(np.count_nonzero(flat)))
    top = np.argpartition(-flat, count - 1)[:count] if count else np.zeros(0, int)
    return [divmod(int(k), len(sizes)) for k in top[np.lexsort((top, -flat[top]))]]
