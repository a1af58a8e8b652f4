"""From a solver that meets the eigenvalue floor to a tolerance, a matrix that meets it outright."""

from typing import Any, NamedTuple

import numpy as np

from sqp_jax._core.solution import Solution, Status
from sqp_jax._models.matrices.nearest import nearest_correlation

CONFLICT = "the constraints cannot all hold"
# The least eigenvalue by default: far above what rounding, a file or Cholesky's method disturbs.
_DEFINITE = 1e-9
# A tight solve keeps the safety margin small. One that is slow falls back on the usual tolerance.
_TIGHT = {"tol": 1e-8, "max_iterations": 2000}
_USUAL = {"tol": 1e-6}
_MOST_MARGINS = 6


class Request(NamedTuple):
    """The constraints and weights of a repair, and the floor for its eigenvalues, or None."""

    fixed: Any
    lower: Any
    upper: Any
    weights: Any
    least: Any


class Outcome(NamedTuple):
    status: Status
    correlations: np.ndarray | None = None
    spectrum: np.ndarray | None = None
    history: np.ndarray | None = None
    failure: str = ""
    # How strongly each entry takes part in a conflict.
    blame: np.ndarray | None = None


def find_definite(C: np.ndarray, request: Request, options: dict[str, Any]) -> Outcome:
    """Solve with a floor a little too high, until the answer clears the true floor."""
    # With no constraints at all the solver has a faster form.
    bound = request.fixed.any() or any(np.isfinite(b).any() for b in (request.lower, request.upper))
    given = {"fixed": request.fixed, "lower": request.lower, "upper": request.upper}
    arguments = (given if bound else {}) | {"weights": request.weights} | options

    def solve(floor: float, **changes: Any) -> Solution:
        return nearest_correlation(C, min_eigenvalue=min(floor, 1), **(arguments | changes))

    chosen = {name: options[name] for name in _TIGHT if options.get(name) is not None}
    effort = {"tol": _TIGHT["tol"]} | chosen if chosen else _TIGHT
    least, margin = max(request.least or 0, _DEFINITE), 10 * effort["tol"]
    solution = solve(least + margin, **effort)
    if not chosen and solution.status == Status.MAX_ITERATIONS:
        effort, margin = _USUAL, 10 * _USUAL["tol"]
        solution = solve(least + margin, init=solution, **effort)
    history = None if solution.history is None else np.asarray(solution.history)
    for _ in range(_MOST_MARGINS):
        if not solution.converged:
            break
        X = np.array(solution.x)
        spectrum = np.linalg.eigvalsh(X)
        if spectrum[0] >= least:
            return Outcome(Status.CONVERGED, X, spectrum, history)
        margin = 2 * (margin + least - spectrum[0])
        solution = solve(least + margin, init=solution, **effort)
    # The margin may be what cannot be met, so ask again for no more than the user did.
    return _without_margin(request, solution, solve(request.least or 0))._replace(history=history)


def _without_margin(request: Request, raised: Solution, plain: Solution) -> Outcome:
    def blame(solution: Solution) -> np.ndarray:
        point = solution.certificate if solution.status == Status.INFEASIBLE else solution
        return np.asarray(np.abs(point.multiplier[0]))

    if plain.status == Status.INFEASIBLE:
        return Outcome(Status.INFEASIBLE, failure=CONFLICT, blame=blame(plain))
    if not plain.converged:
        advice = "the solver did not finish; raise max_iterations, or loosen the constraints"
        return Outcome(Status(int(plain.status)), failure=advice)
    if request.least is not None:
        X = np.array(plain.x)
        return Outcome(Status.CONVERGED, X, np.linalg.eigvalsh(X))
    advice = "only a singular matrix was found within the constraints; min_eigenvalue=0 takes it"
    return Outcome(Status.INFEASIBLE, failure=advice, blame=blame(raised))
