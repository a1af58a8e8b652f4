"""The commands on matrices. JAX is loaded only once the input has been read."""

import csv
import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

import sqp_jax as sj
from sqp_jax._command import session
from sqp_jax._command.codes import NOT_SOLVED, NOT_VALID, OK
from sqp_jax._files.account import Reading, printable
from sqp_jax._files.layouts.names import Variables
from sqp_jax._files.output import writing
from sqp_jax._files.reading import read_table
from sqp_jax._files.table import Table, factor_names
from sqp_jax._repair import constraints
from sqp_jax._repair.diagnosis import Diagnosis
from sqp_jax._repair.structure import refuse_clashes

_PASSED_ON = (
    "min_eigenvalue",
    "decimals",
    "symmetrise",
    "shrink",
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
        table = _read_input(arguments, "covariances" if covariance else "correlations")
        if not covariance and not arguments.reset_diagonal:
            table = _as_correlations(arguments, table)
            far = np.eye(len(table.values), dtype=bool) & (np.abs(table.values - 1) > _FAR_FROM_ONE)
            table.refuse(
                far,
                "should be 1; give --covariance for a covariance matrix, or else --reset-diagonal",
            )
        given = _read_constraints(arguments, table, "fixed", "lower", "upper", "weights")
        given |= {name: getattr(arguments, name) for name in _PASSED_ON}
        given |= {"equal": [_read_group(table, text) for text in arguments.equal or ()]}
        next(stages)
        given |= session.solver_options(arguments, table.values.size)
        if covariance:
            report = sj.repair_covariance(
                table, keep_variances=not arguments.move_variances, **given
            )
        else:
            report = sj.repair_correlation(table, **given)
        next(stages)
        if report.converged:
            repaired = dataclasses.replace(table, values=report.matrix)
            files = _encoded(arguments, arguments.output, repaired, arguments.decimals)
            if arguments.loadings:
                loadings = dataclasses.replace(table, values=report.loadings)
                files |= _encoded(
                    arguments,
                    arguments.loadings,
                    loadings,
                    heads=factor_names(loadings.values.shape[1]),
                )
            if arguments.plot:
                files[arguments.plot] = writing.encode_figure(arguments.plot, report.plot())
            written = session.write(arguments, files)
    facts = {
        name: value
        for name, value in vars(report).items()
        if name[0] != "_" and name not in ("matrix", "loadings")
    }
    facts |= {"status": report.status.name, "read": _read_facts(table, *given.values())}
    session.say(arguments, repr(report), facts, report.converged, written)
    return OK if report.converged else NOT_SOLVED


def check(arguments: Namespace) -> int:
    table = _read_input(arguments, "covariances" if arguments.covariance else "correlations")
    _require_column_used(arguments, table)
    found = Diagnosis(
        table if arguments.covariance else _as_correlations(arguments, table),
        arguments.covariance,
        advice="",
    )
    problems, least = found.problems, arguments.min_eigenvalue
    if least is not None and not 0 <= least <= 1:
        raise ValueError(f"--min-eigenvalue must lie between 0 and 1, but is {least}")
    if least is not None and -found.noise <= found.lowest < least - found.noise:
        problems.append(f"a smallest eigenvalue of only {found.lowest:.4g}")
    kind = "covariance" if arguments.covariance else "correlation"
    definite = found.is_definite() and not found.zero_variance
    lines = [f"{table.name} is {'not ' * bool(problems)}a valid {kind} matrix"]
    lines += table.reading.lines() if table.reading else []
    lines += [*(f"Found: {p}" for p in problems), *(f"Note: {note}" for note in found.notes)]
    if found.spectrum is not None:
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
        arguments, printable(lines), facts | {"notes": found.notes, "read": _read_facts(table)}
    )
    return NOT_VALID if problems else OK


def nearest(arguments: Namespace) -> int:
    writing.check_destination(arguments.output, writing.TABLE_FORMATS, arguments.force)
    with session.stages("reading", "solving", "writing") as stages:
        table, written = _read_input(arguments, "matrix"), []
        Q = table.symmetric()
        table.refuse(~np.isfinite(Q), "must be a finite number")
        read = _read_constraints(arguments, table, "lower", "upper", "floor", "ceiling", "weights")
        given = read | {"weights": constraints.as_weights(table, read["weights"])}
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
            written = session.write(
                arguments,
                _encoded(arguments, arguments.output, dataclasses.replace(table, values=X)),
            )
    sources = [t for t in (table, *read.values()) if isinstance(t, Table) and t.reading]
    lines = [line for t in sources if t.reading for line in t.reading.lines(silent=t is not table)]
    figures = {"distance": float(np.linalg.norm(X - Q))}
    return session.conclude(
        arguments, solution, figures, written, lines, read=_read_facts(*sources)
    )


def _read_input(arguments: Namespace, role: str) -> Table:
    # A column that INPUT does not have may be meant for a file of constraints.
    dialect = dataclasses.replace(session.dialect_of(arguments, role), hints=frozenset(["column"]))
    if role != "correlations" or getattr(arguments, "reset_diagonal", False):
        dialect = dataclasses.replace(dialect, diagonal=dialect.diagonal or "present")
    return read_table(arguments.input, dialect)


def _read_constraints(arguments: Namespace, table: Table, *names: str) -> dict[str, Any]:
    """Each argument as a number, a table, or None."""

    def read(name: str) -> Any:
        text = getattr(arguments, name)
        is_file = text is None or name in ("fixed", "weights")
        if not is_file and (number := session.number(name, text)) is not None:
            return number
        return constraints.from_file(table, name, text, session.dialect_of(arguments, name))

    given = {name: read(name) for name in names}
    _require_column_used(arguments, table, *given.values())
    return given


def _require_column_used(arguments: Namespace, *sources: Any) -> None:
    """Refuse a --column that no file used, since it may be misspelt."""
    is_used = any(reading._used_column_option for reading in _readings(*sources))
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


def _readings(*sources: Any) -> list[Reading]:
    return [table.reading for table in sources if isinstance(table, Table) and table.reading]


def _read_facts(*sources: Any) -> list[dict[str, Any]]:
    return [reading.facts() for reading in _readings(*sources)]


def _as_correlations(arguments: Namespace, table: Table) -> Table:
    if (correlations := table.from_percentages()) is not table:
        session.warn(arguments, f"{table.name}: the diagonal is 100, so it is read as percentages")
    return correlations


def _encoded(
    arguments: Namespace,
    path: str,
    table: Table,
    decimals: int | None = None,
    heads: list[str] | None = None,
) -> dict[str, bytes]:
    if table.labels and path.lower().endswith(".npy"):
        session.warn(arguments, f"{path} cannot hold the labels; .npz would")
    return {path: writing.encode_table(path, table, decimals, heads)}
