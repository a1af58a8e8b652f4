"""Valid correlation and covariance matrices, for people who need not know JAX."""

import dataclasses
import numbers
import os
from typing import Any, Unpack

import numpy as np

from sqp_jax._core.checks import Checks, is_flag, require_flag
from sqp_jax._jax import memory
from sqp_jax._jax.compiling import threads_for
from sqp_jax._programmes.options import SolveOptions, read_options
from sqp_jax._tables.dialect import NO_FLAGS
from sqp_jax._tables.reading import read_matrix, read_table
from sqp_jax._tables.repair.dense import repair_dense, require_room_to_repair
from sqp_jax._tables.repair.diagnosis import REPAIR_COPIES
from sqp_jax._tables.repair.report import Report
from sqp_jax._tables.repair.request import Request
from sqp_jax._tables.repair.sparse.repair import repair_sparse
from sqp_jax._tables.repair.structure import Structure, refuse_clashes
from sqp_jax._tables.repair.targets import matrix_dialect
from sqp_jax._tables.sparse_table import SparseTable, as_dense
from sqp_jax._tables.table import BY_BLOCKS, Table

_SPELLED = {
    "shrink": "shrink=True",
    "target": "a target for shrink",
    "sparse": "sparse=True",
    "move_variances": "keep_variances=False",
}
_MAX_DECIMALS = 15  # float64 holds no more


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
    shrink: Any = False,
    max_condition: float | None = None,
    rank: int | None = None,
    factors: int | None = None,
    sparse: bool = False,
    **options: Unpack[SolveOptions],
) -> Report:
    """Find the nearest correlation matrix that is valid as it stands, in float64.

    The result is exactly symmetric, has an exact unit diagonal, meets `fixed`, `lower`, `upper`
    and `equal` exactly, and has a Cholesky factor. Input that has all this comes back unchanged.

    Args:
        table: an array, nested lists, a DataFrame, or the path of a file. A NaN takes its mirror
            entry's value or, if that is NaN too, is unknown. Unknown entries get the completion
            of largest determinant.
        fixed: the entries to keep: a boolean mask, a DataFrame, or a list of pairs of labels.
        lower: a lower bound off the diagonal: a scalar, a matrix, a DataFrame or `{(a, b): bound}`.
        upper: the same from above.
        min_eigenvalue: a floor for the eigenvalues. By default it is just above 0.
        weights: by entry, in the forms of `lower`, or by variable, as a vector, a Series or
            `{label: weight}`. Those not given are 1.
        equal: groups of entries that must be equal, each a list of pairs of labels.
        decimals: round to this many decimals, and be valid as rounded.
        symmetrise: whether to take the mean of mirror entries that differ, and not refuse them.
        shrink: whether to move all entries that are not `fixed` towards 0 by the least share that
            makes the matrix valid, in place of finding the nearest. To move them towards another
            valid matrix, give that target here, in any form that `table` may have.
        max_condition: a limit on the largest eigenvalue over the smallest. It implies `shrink`.
        rank: fit a matrix of this rank, and report its `loadings`. It has no Cholesky factor. The
            result is stationary, and may not be the nearest of all.
        factors: the same for a model with this many factors, which does have a Cholesky factor.
        sparse: whether to repair each connected block of the table by itself, and return a sparse
            matrix. Nothing of size n x n is then made of a SciPy sparse table.
        **options: `tol`, `max_iterations`, `progress` and the other options of `solve`.

    `fixed`, `lower`, `upper` and `weights` may be paths too. A path may be followed by a sheet, a
    range or another option, as in "book.xlsx:fixed" or "risk.csv:decimal=comma".

    Returns:
        A `Report`. If the constraints cannot all hold, its `matrix` is None, and it says why.
    """
    structure = _read_structure(shrink, max_condition, rank, factors, sparse)
    rules = fixed, lower, upper, weights, equal, min_eigenvalue, _read_decimals(decimals)
    return _repair(
        table, Request(*rules, require_flag("symmetrise", symmetrise), structure), {**options}
    )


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
    shrink: Any = False,
    max_condition: float | None = None,
    rank: int | None = None,
    factors: int | None = None,
    sparse: bool = False,
    **options: Unpack[SolveOptions],
) -> Report:
    """Repair a covariance matrix's correlations, and keep its variances exactly.

    The arguments are those of `repair_correlation`. Bounds, weights and `min_eigenvalue` apply to
    the correlations, so the result does not depend on the variables' units; `equal` and `decimals`
    apply to the covariances. A variable with zero variance keeps a zero row, and is named in the
    report; only then is there no Cholesky factor.

    With `keep_variances=False` the result is the nearest covariance matrix. Its variances may
    move, and may be given as zero or negative, and every argument is in the table's own units.
    """
    structure = _read_structure(shrink, max_condition, rank, factors, sparse)
    rules = fixed, lower, upper, weights, equal, min_eigenvalue, _read_decimals(decimals)
    symmetrise = require_flag("symmetrise", symmetrise)
    keep_variances = require_flag("keep_variances", keep_variances)
    return _repair(table, Request(*rules, symmetrise, structure, True, keep_variances), {**options})


def _read_structure(
    shrink: Any, max_condition: Any, rank: Any, factors: Any, sparse: Any
) -> Structure:
    is_named = isinstance(shrink, str | os.PathLike | Table | SparseTable)
    if not (is_flag(shrink) or is_named or np.ndim(shrink)):
        raise ValueError(f"shrink must be True, False or a target matrix, but is {shrink!r}")
    target = None if is_flag(shrink) else shrink
    shrinks = target is not None or bool(shrink)
    return Structure(shrinks, max_condition, rank, factors, require_flag("sparse", sparse), target)


def _read_decimals(decimals: Any) -> int | None:
    whole = isinstance(decimals, numbers.Integral) and not isinstance(decimals, bool)
    if decimals is not None and not (whole and 0 <= decimals <= _MAX_DECIMALS):
        raise ValueError(
            f"decimals must be a whole number from 0 to {_MAX_DECIMALS}, but is {decimals!r}"
        )
    return None if decimals is None else int(decimals)


def _repair(original: Any, request: Request, options: dict[str, Any]) -> Report:
    read_options(Checks(), **options)
    given = request._asdict() | request.structure._asdict()
    given |= {"min_eigenvalue": request.least, "move_variances": not request.keep_variances}
    refuse_clashes(given, lambda name: _SPELLED.get(name, name))
    table, is_sparse = original, request.structure.sparse
    if isinstance(original, str | os.PathLike):
        dialect = matrix_dialect(NO_FLAGS, request.covariance)
        if is_sparse:
            table = read_matrix(original, dialect)
        else:
            table = read_table(original, dataclasses.replace(dialect, copies=1 + REPAIR_COPIES))
        table = table if request.covariance else table.from_percentages()
    if is_sparse:
        table = SparseTable.of("table", table)
        request, sources = request.with_files_read(table.names)
        report = repair_sparse(original, table, request, options)
    else:
        _require_room(table)
        table = as_dense("table", table)
        request, sources = request.with_files_read(table)
        with threads_for(len(table)):
            report = repair_dense(original, table, request, options)
    return dataclasses.replace(report, _sources=sources, _target=_name_target(request, report))


def _require_room(table: Any) -> None:
    """Refuse a dense repair that would run out of memory, before any copy is made."""
    is_held = isinstance(table, Table | SparseTable)
    shape = getattr(table, "shape", (len(table),) * 2 if is_held else ())
    if len(shape) == 2:
        name = table.names.name if is_held else "table"
        require_room_to_repair(name, min(shape), f"{memory.MORE}; {BY_BLOCKS}")


def _name_target(request: Request, report: Report) -> str:
    if request.structure.target is not None:
        return str(request.structure.target.names.name)
    return "a target with the fixed entries" if report.applied.get("fixed") else "the identity"
