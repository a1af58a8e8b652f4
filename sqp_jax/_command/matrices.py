"""The commands on matrices. JAX is loaded only once the input has been read."""

import csv
import dataclasses
import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import sqp_jax as sj
from sqp_jax._command import session
from sqp_jax._command.arguments import NOT_SOLVED, NOT_VALID, OK
from sqp_jax._tables.account import Reading, printable
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats.guards import MAX_VARIABLES
from sqp_jax._tables.layouts.names import Variables
from sqp_jax._tables.output import writing
from sqp_jax._tables.reading import read_matrix, within_limit
from sqp_jax._tables.repair import constraints, targets
from sqp_jax._tables.repair.diagnosis import DIAGNOSIS_COPIES, REPAIR_COPIES, Diagnosis
from sqp_jax._tables.repair.sparse.blocks import Blocks
from sqp_jax._tables.repair.sparse.diagnosis import SparseDiagnosis
from sqp_jax._tables.repair.structure import NeedsWholeTable, refuse_clashes
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table, factor_names

_PASSED_ON = (
    "min_eigenvalue",
    "decimals",
    "symmetrise",
    "max_condition",
    "rank",
    "factors",
)
# A diagonal entry this far from 1 is not a rounded 1, so the user must say what the table is.
_FAR_FROM_ONE = 0.1


def repair(arguments: Namespace) -> int:
    writing.check_destination(arguments.output, writing.TABLE_FORMATS, arguments.force)
    if arguments.plot:
        writing.check_destination(arguments.plot, writing.PICTURE_FORMATS, arguments.force)
    refuse_clashes(vars(arguments), lambda name: "--" + name.replace("_", "-"))
    if arguments.loadings:
        if arguments.rank is None and arguments.factors is None:
            raise ValueError("--loadings needs --rank or --factors, which give the loadings")
        writing.check_destination(arguments.loadings, writing.TABLE_FORMATS, arguments.force)
        writing.check_destinations({"--output": arguments.output, "--loadings": arguments.loadings})
    covariance, written = arguments.covariance or arguments.move_variances, []
    with session.stages("reading", "solving", "writing") as stages:
        copies = Dialect.copies if arguments.sparse else 1 + REPAIR_COPIES
        table = _read_input(arguments, "covariances" if covariance else "correlations", copies)
        writing.require_holds(arguments.output, len(table))
        if not covariance and not arguments.reset_diagonal:
            table = _as_correlations(arguments, table)
            _refuse_far_diagonal(table)
        if arguments.sparse:
            table = SparseTable.of(table.names.name, table)
        dialect = session.dialect_of(arguments, "matrix")
        target = targets.from_file(arguments.target, covariance, dialect)
        given = _read_constraints(arguments, table, "fixed", "lower", "upper", "weights")
        sources = constraints.readings(table, *given.values(), target)
        _require_column_used(arguments, sources)
        given |= {name: getattr(arguments, name) for name in _PASSED_ON}
        given |= {"shrink": arguments.shrink if target is None else target}
        given |= {"equal": [_read_group(table.names, text) for text in arguments.equal or ()]}
        given |= {"keep_variances": not arguments.move_variances} if covariance else {}
        next(stages)
        given |= session.solver_options(arguments, table.values.size)
        function = sj.repair_covariance if covariance else sj.repair_correlation
        report = _repaired(functools.partial(function, table, **given), table, arguments.sparse)
        next(stages)
        if report.converged:
            files = _encoded(arguments, table, report.matrix, arguments.decimals)
            if arguments.loadings:
                _warn_of_lost_labels(arguments, arguments.loadings, table.names)
                loadings = dataclasses.replace(table.names, values=report.loadings)
                heads = factor_names(report.loadings.shape[1])
                files[arguments.loadings] = writing.encode_table(
                    arguments.loadings, loadings, heads=heads
                )
            if arguments.plot:
                files[arguments.plot] = writing.encode_figure(arguments.plot, report.plot())
            written = session.write(arguments, files)
    facts = {
        name: value
        for name, value in vars(report).items()
        if name[0] != "_" and name not in ("matrix", "loadings")
    }
    facts |= {"status": report.status.name, "read": _read_facts(sources)}
    session.say(arguments, repr(report), facts, report.converged, written)
    return OK if report.converged else NOT_SOLVED


def _refuse_far_diagonal(table: Table | SparseTable) -> None:
    names, diagonal = table.names, table.diagonal()
    for i in np.flatnonzero(np.abs(diagonal - 1) > _FAR_FROM_ONE)[:1].tolist():
        raise ValueError(
            f"{names.name}: {names.cell(i, i)} should be 1; give --covariance for a covariance "
            f"matrix, or else --reset-diagonal: {diagonal[i]:.10g}"
        )


def _repaired(
    repair_with: Callable[..., "sj.Report"], table: Table | SparseTable, insists: bool
) -> "sj.Report":
    """A sparse table is repaired block by block, unless an option needs all of it at once."""
    try:
        return repair_with(sparse=isinstance(table, SparseTable))
    except NeedsWholeTable:
        if insists or len(table) > MAX_VARIABLES:
            raise
    return repair_with(sparse=False)


def check(arguments: Namespace) -> int:
    role = "covariances" if arguments.covariance else "correlations"
    table = _read_input(arguments, role, 1 + DIAGNOSIS_COPIES)
    _require_column_used(arguments, sources := constraints.readings(table))
    table = table if arguments.covariance else _as_correlations(arguments, table)
    found = _diagnosed(table, arguments.covariance)
    problems, least = found.problems, arguments.min_eigenvalue
    if least is not None and not 0 <= least <= 1:
        raise ValueError(f"--min-eigenvalue must lie between 0 and 1, but is {least}")
    if least is not None and -found.noise <= found.lowest < least - found.noise:
        problems.append(f"a smallest eigenvalue of only {found.lowest:.4g}")
    kind = "covariance" if arguments.covariance else "correlation"
    definite = found.is_definite() and not found.zero_variance
    lines = [f"{table.names.name} is {'not ' * bool(problems)}a valid {kind} matrix"]
    lines += [line for reading in sources for line in reading.lines()]
    lines += [*(f"Found: {p}" for p in problems), *(f"Note: {note}" for note in found.notes)]
    if not np.isnan(found.lowest):
        lines.append(f"Smallest eigenvalue: {found.lowest:.4g}")
    if not problems and not definite:
        lines.append("It is singular, so Cholesky's method may fail on it")
    if not arguments.covariance and any(p.startswith("diagonal") for p in problems):
        lines.append("If it is a covariance matrix, give --covariance")
    facts = {
        "valid": not problems,
        "definite": definite,
        "problems": problems,
        "min_eigenvalue": found.lowest,
    }
    session.say(
        arguments, printable(lines), facts | {"notes": found.notes, "read": _read_facts(sources)}
    )
    return NOT_VALID if problems else OK


def _diagnosed(table: Table | SparseTable, covariance: bool) -> "Diagnosis | SparseDiagnosis":
    if isinstance(table, Table):
        return Diagnosis(table, covariance, advice="")
    return SparseDiagnosis(table, Blocks(table.names, table.matrix()), covariance, advice="")


def nearest(arguments: Namespace) -> int:
    writing.check_destination(arguments.output, writing.TABLE_FORMATS, arguments.force)
    with session.stages("reading", "solving", "writing") as stages:
        found, written = _read_input(arguments, "matrix", 1 + REPAIR_COPIES), []
        table = within_limit(found, Dialect(copies=1 + REPAIR_COPIES))
        Q = table.symmetric()
        table.refuse(~np.isfinite(Q), "must be a finite number")
        read = _read_constraints(arguments, table, "lower", "upper", "floor", "ceiling", "weights")
        _require_column_used(arguments, sources := constraints.readings(table, *read.values()))
        given: dict[str, Any] = read | {"weights": constraints.as_weights(table, read["weights"])}
        for name, silent in {
            "lower": -np.inf,
            "upper": np.inf,
            "floor": np.nan,
            "ceiling": np.nan,
        }.items():
            if isinstance(given[name], Table):
                given[name] = constraints.spread(table, name, given[name], silent)
        next(stages)
        options = session.solver_options(arguments, Q.size)
        solution = sj.nearest_matrix(Q, **given, **options)
        X = np.asarray(solution.x)
        next(stages)
        if solution.converged:
            written = session.write(arguments, _encoded(arguments, found, X))
    lines = [line for k, reading in enumerate(sources) for line in reading.lines(silent=k > 0)]
    figures = {"distance": float(np.linalg.norm(X - Q))}
    return session.conclude(arguments, solution, figures, written, lines, read=_read_facts(sources))


def _read_input(arguments: Namespace, role: str, copies: int) -> Table | SparseTable:
    # A column that INPUT does not have may be meant for a file of constraints.
    dialect = dataclasses.replace(
        session.dialect_of(arguments, role), hints=frozenset(["column"]), copies=copies
    )
    if role != "correlations" or getattr(arguments, "reset_diagonal", False):
        dialect = dataclasses.replace(dialect, diagonal=dialect.diagonal or "present")
    return read_matrix(arguments.input, dialect)


def _read_constraints(
    arguments: Namespace, table: Table | SparseTable, *names: str
) -> dict[str, Any]:
    """Each argument as a number, a table, or None."""
    matrix = table if isinstance(table, Table) else table.names

    def read(name: str) -> Any:
        text = getattr(arguments, name)
        is_file = text is None or name in ("fixed", "weights")
        if not is_file and (number := session.number(name, text)) is not None:
            return number
        return constraints.from_file(matrix, name, text, session.dialect_of(arguments, name))

    return {name: read(name) for name in names}


def _require_column_used(arguments: Namespace, sources: list[Reading]) -> None:
    """Refuse a --column that no file used, since it may be misspelt."""
    is_used = any(reading._used_column_option for reading in sources)
    if arguments.column is not None and not is_used:
        raise ValueError(
            f"no list took its values from a column {arguments.column!r}; to insist on that column "
            f"in one file, name the file as FILE:column={arguments.column}"
        )


def _read_group(table: Table, text: str) -> list[tuple[Any, ...]]:
    """The pairs in "oil,gas = gold,corn"."""

    def fail(reason: str) -> Any:
        raise ValueError(f"--equal {text!r}: {reason}")

    index = Variables(table.name, [str(table.label(i)) for i in range(len(table.values))]).indexer(
        fail
    )
    pairs = [
        [label.strip() for label in row]
        for row in csv.reader(text.split("="), skipinitialspace=True)
    ]
    if len(pairs) < 2 or any(len(pair) != 2 for pair in pairs):
        fail("it must look like oil,gas=gold,corn")
    return [tuple(table.label(index(label)) for label in pair) for pair in pairs]


def _read_facts(sources: list[Reading]) -> list[dict[str, Any]]:
    return [reading.facts() for reading in sources]


def _as_correlations(arguments: Namespace, table: Table | SparseTable) -> Table | SparseTable:
    if (correlations := table.from_percentages()) is not table:
        name = table.names.name
        session.warn(arguments, f"{name}: the diagonal is 100, so it is read as percentages")
    return correlations


def _warn_of_lost_labels(arguments: Namespace, path: str, names: Table) -> None:
    if names.labels and path.lower().endswith(".npy"):
        session.warn(arguments, f"{path} cannot hold the labels; .npz would")


def _encoded(
    arguments: Namespace, given: Table | SparseTable, matrix: Any, decimals: int | None = None
) -> dict[str, bytes]:
    """The file of the result, which is sparse if the `given` table was."""
    path, names = arguments.output, given.names
    _warn_of_lost_labels(arguments, path, names)
    if isinstance(given, Table):
        return {
            path: writing.encode_table(path, dataclasses.replace(names, values=matrix), decimals)
        }
    result = dataclasses.replace(SparseTable.of(names.name, matrix), names=names)
    as_list = getattr(arguments, "sparse", False) or len(names) > MAX_VARIABLES
    return {path: writing.encode_sparse(path, result, decimals, as_list)}
