"""A repair whose result has a limited rank, or a few factors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sqp_jax._core.solution import Status
from sqp_jax._matrices.loadings import factor_correlation, low_rank_correlation
from sqp_jax._tables.repair.shrinking import with_margins
from sqp_jax._tables.repair.structure import Structure
from sqp_jax._tables.repair.task import DEFINITE, UNFINISHED, Outcome, Task, lowest

# The report warns of a variable whose unique variance is below this share (a Heywood case).
_OWN_VARIANCE = 1e-6


def fit(task: Task, structure: Structure, columns: int, options: dict[str, Any]) -> Outcome:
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
