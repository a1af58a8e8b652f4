"""Valid correlation and covariance matrices, for people who need not know JAX."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from sqp_jax._base.checks import Checks
from sqp_jax._core.solution import Solution, Status
from sqp_jax._engine.options import read_options
from sqp_jax._host import labelled
from sqp_jax._host.diagnosis import Diagnosis
from sqp_jax._host.labelled import Table
from sqp_jax._host.report import Evidence, Report
from sqp_jax._models.nearness import nearest_correlation

# The least eigenvalue by default: far above what rounding, a file or Cholesky's method disturbs.
_DEFINITE = 1e-9
# A tight solve keeps the safety margin small. One that is slow falls back on the usual tolerance.
_TIGHT, _TIGHT_ITERATIONS, _USUAL = 1e-8, 2000, 1e-6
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
    return _repair(table, False, _Request(fixed, lower, upper, weights, min_eigenvalue), options)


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
    return _repair(table, True, _Request(fixed, lower, upper, weights, min_eigenvalue), options)


class _Request(NamedTuple):
    fixed: Any
    lower: Any
    upper: Any
    weights: Any
    least: Any


class _Outcome(NamedTuple):
    status: Status
    correlations: np.ndarray | None = None
    spectrum: np.ndarray | None = None
    history: np.ndarray | None = None
    failure: str = ""
    # How strongly each entry takes part in a conflict.
    blame: np.ndarray | None = None


def _repair(original: Any, covariance: bool, request: _Request, options: dict[str, Any]) -> Report:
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
        outcome = _Outcome(
            Status.INFEASIBLE, failure="the constraints cannot all hold", blame=1.0 * blocked
        )
    elif short or outside.any() or found.unknown.any():
        with jax.enable_x64(True):
            outcome = _search(C, request, {"history": True, **options})
    else:
        outcome = _Outcome(Status.CONVERGED, C, found.spectrum)
    return _report(original, found, request, outcome)


def _resolve(found: Diagnosis, request: _Request) -> _Request:
    """The constraints as arrays over the variables of positive variance."""
    table, off = found.table, ~np.eye(len(found.values), dtype=bool)
    if request.least is not None and not 0 <= request.least <= 1:
        raise ValueError(f"min_eigenvalue must lie between 0 and 1, but is {request.least}")
    fixed = labelled.read_mask(table, request.fixed) & off
    table.refuse(fixed & np.isnan(found.values), "is fixed, but has no value")
    dead = ~found.embed(np.ones_like(found.unknown))
    table.refuse(
        fixed & dead & (found.values != 0), "is fixed, but must be 0 beside a zero variance"
    )
    lower = np.where(off, labelled.spread(table, "lower", request.lower, -np.inf), -np.inf)
    upper = np.where(off, labelled.spread(table, "upper", request.upper, np.inf), np.inf)
    Table(lower, table.labels, "lower", table.origin).refuse(lower > upper, "is above upper")
    weights = labelled.read_weights(table, request.weights)
    weights = None if weights is None else weights[found.block]
    if found.unknown.any():
        weights = np.where(found.unknown, 0.0, 1.0 if weights is None else weights)
    return _Request(
        fixed[found.block], lower[found.block], upper[found.block], weights, request.least
    )


def _search(C: np.ndarray, request: _Request, options: dict[str, Any]) -> _Outcome:
    """Solve with a floor a little too high, until the answer clears the true floor outright."""
    least = max(request.least or 0, _DEFINITE)
    constraints = request._asdict()
    del constraints["least"]

    def solve(floor: float, **changes: Any) -> Solution:
        return nearest_correlation(
            C, min_eigenvalue=min(floor, 1), **constraints, **{**options, **changes}
        )

    tol = options.get("tol") or _TIGHT
    hurried = options.get("tol") is None and options.get("max_iterations") is None
    margin = 10 * tol
    solution = solve(
        least + margin, tol=tol, **({"max_iterations": _TIGHT_ITERATIONS} if hurried else {})
    )
    if hurried and solution.status == Status.MAX_ITERATIONS:
        hurried, tol, margin = False, _USUAL, 10 * _USUAL
        solution = solve(least + margin, tol=tol, init=solution)
    history = None if solution.history is None else np.asarray(solution.history)
    for _ in range(6):
        if not solution.converged:
            break
        X = np.array(solution.x)
        spectrum = np.linalg.eigvalsh(X)
        if spectrum[0] >= least:
            return _Outcome(Status.CONVERGED, X, spectrum, history)
        margin = 2 * (margin + least - spectrum[0])
        solution = solve(
            least + margin,
            tol=tol,
            init=solution,
            **({"max_iterations": _TIGHT_ITERATIONS} if hurried else {}),
        )

    # The margin may be what cannot be met, so ask again for no more than the user did.
    plain = solve(request.least or 0)
    X, blame = np.array(plain.x), np.abs(np.asarray(plain.certificate.multiplier[0]))
    if plain.status == Status.INFEASIBLE:
        return _Outcome(Status.INFEASIBLE, failure="the constraints cannot all hold", blame=blame)
    if not plain.converged:
        advice = "the solver did not finish; raise max_iterations, or loosen the constraints"
        return _Outcome(Status(int(plain.status)), history=history, failure=advice)
    if request.least is not None:
        return _Outcome(Status.CONVERGED, X, np.linalg.eigvalsh(X), history)
    advice = "only a singular matrix was found within the constraints; min_eigenvalue=0 takes it"
    pressure = (
        solution.certificate.multiplier
        if solution.status == Status.INFEASIBLE
        else solution.multiplier
    )
    return _Outcome(Status.INFEASIBLE, failure=advice, blame=np.abs(np.asarray(pressure[0])))


def _report(original: Any, found: Diagnosis, request: _Request, outcome: _Outcome) -> Report:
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
