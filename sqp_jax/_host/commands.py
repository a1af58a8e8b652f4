"""What each `sqp-jax` command does. JAX is loaded only once the input has been read."""

import contextlib
import dataclasses
import io
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import sqp_jax as sj
from sqp_jax._host import constraints, writing
from sqp_jax._host.cli import NOT_SOLVED, NOT_VALID, OK
from sqp_jax._host.diagnosis import Diagnosis
from sqp_jax._host.labelled import Table
from sqp_jax._host.layout import Dialect
from sqp_jax._host.reading import read_column, read_table, read_weights

_MARKS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "space": " "}
# JAX keeps no compiled programme that has a callback, so only long solves show their residual.
_LONG_SOLVE = 250_000


def repair(arguments: Namespace) -> int:
    writing.check_destination(arguments.output, writing.TABLE_FORMATS, arguments.force)
    if arguments.plot:
        writing.check_destination(arguments.plot, writing.PICTURE_FORMATS, arguments.force)
    with _stages("reading", "solving", "writing") as stages:
        table = _read_input(arguments)
        if not arguments.covariance and not arguments.reset_diagonal:
            table = _as_correlations(table)
            far = np.eye(len(table.values), dtype=bool) & (np.abs(table.values - 1) > 0.1)
            table.refuse(
                far,
                "should be 1; give --covariance for a covariance matrix, or else --reset-diagonal",
            )
        given = {
            "fixed": arguments.fixed and read_table(arguments.fixed, Dialect()),
            "lower": _number_or_table(arguments.lower),
            "upper": _number_or_table(arguments.upper),
            "weights": read_weights(arguments.weights),
            "min_eigenvalue": arguments.min_eigenvalue,
        }
        next(stages)
        function = sj.repair_covariance if arguments.covariance else sj.repair_correlation
        report = function(table, **given, **_options(arguments, table.values.size))
        next(stages)
        if report.converged:
            if arguments.plot:
                picture, kind = io.BytesIO(), Path(arguments.plot).suffix[1:].lower()
                report.plot().savefig(picture, format=kind, dpi=110)
            _write_matrix(arguments, dataclasses.replace(table, values=report.matrix))
            if arguments.plot:
                writing.write_whole(arguments.plot, picture.getvalue(), arguments.force)
    facts = {
        name: value for name, value in vars(report).items() if name[0] != "_" and name != "matrix"
    }
    _say(arguments, repr(report), facts | {"status": report.status.name}, report.converged)
    return OK if report.converged else NOT_SOLVED


def check(arguments: Namespace) -> int:
    table = _read_input(arguments)
    found = Diagnosis(
        table if arguments.covariance else _as_correlations(table), arguments.covariance
    )
    problems, least = found.problems, arguments.min_eigenvalue
    if least is not None and not 0 <= least <= 1:
        raise ValueError(f"--min-eigenvalue must lie between 0 and 1, but is {least}")
    if least is not None and -found.noise <= found.lowest < least - found.noise:
        problems.append(f"a smallest eigenvalue of only {found.lowest:.4g}")
    kind = "covariance" if arguments.covariance else "correlation"
    lines = [
        f"{table.name} is {'not ' * bool(problems)}a valid {kind} matrix",
        *(f"Found: {p}" for p in problems),
    ]
    definite = found.is_definite() and not found.zero_variance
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
    _say(arguments, "\n  ".join(lines), facts)
    return NOT_VALID if problems else OK


def nearest(arguments: Namespace) -> int:
    writing.check_destination(arguments.output, writing.TABLE_FORMATS, arguments.force)
    with _stages("reading", "solving", "writing") as stages:
        table = _read_input(arguments)
        Q, given = table.symmetric(), dict[str, Any]()
        table.refuse(~np.isfinite(Q), "must be a finite number")
        silent = {"lower": -np.inf, "upper": np.inf, "floor": np.nan, "ceiling": np.nan}
        for name, default in silent.items():
            given[name] = _number_or_table(getattr(arguments, name))
            if isinstance(given[name], Table):
                given[name] = constraints.spread(table, name, given[name], default)
        weights = constraints.as_weights(table, read_weights(arguments.weights))
        next(stages)
        options = _options(arguments, Q.size)
        solution = sj.nearest_matrix(Q, **given, weights=weights, **options)
        X = np.asarray(solution.x)
        next(stages)
        if solution.converged:
            _write_matrix(arguments, dataclasses.replace(table, values=X))
    return _conclude(arguments, solution, distance=float(np.linalg.norm(X - Q)))


def traffic(arguments: Namespace) -> int:
    if arguments.output:
        writing.check_destination(arguments.output, (".csv",), arguments.force)
    with _stages("reading", "solving", "writing") as stages:
        _start_jax()
        network = sj.read_tntp(arguments.net, arguments.trips)
        limits = arguments.limits and _number(arguments.limits)
        if arguments.limits and limits is None:
            limits = [value for _, value in read_column(arguments.limits)]
        next(stages)
        options = _options(arguments, 20 * len(network.tail) * len(network.demand))
        solution = sj.solve_traffic(network, limits=limits, **options)
        flows, costs, tolls = map(
            np.asarray, (solution.x, network.cost(solution.x), solution.multiplier)
        )
        next(stages)
        if solution.converged and arguments.output:
            rows = enumerate(np.stack([flows, costs, tolls], axis=1).tolist(), 1)
            text = "link,flow,cost,toll\n" + "".join(
                f"{k},{a!r},{b!r},{c!r}\n" for k, (a, b, c) in rows
            )
            writing.write_whole(arguments.output, text.encode(), arguments.force)
    return _conclude(
        arguments,
        solution,
        relative_gap=float(np.asarray(solution.relative_gap)),
        total_cost=float(flows @ costs),
    )


def demo(arguments: Namespace) -> int:
    _start_jax()
    from sqp_jax._host.demo import run_demo

    text, facts = run_demo()
    _say(arguments, text, facts)
    return OK if facts["passed"] else NOT_SOLVED


def _start_jax() -> None:
    """The command owns its process, so it may choose float64 and keep compiled programmes."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sqp-jax"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _options(arguments: Namespace, size: int) -> dict[str, Any]:
    _start_jax()
    progress = sys.stderr.isatty() and size >= _LONG_SOLVE
    return {"tol": arguments.tol, "max_iterations": arguments.max_iterations, "progress": progress}


@contextlib.contextmanager
def _stages(*names: str) -> Iterator[Iterator[None]]:
    """On a terminal, a bar that each `next` moves on to the next stage."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(desc=names[0], total=len(names), disable=None, leave=False, bar_format=layout) as bar:

        def advance() -> Iterator[None]:
            for name in names[1:]:
                bar.update()
                bar.set_description_str(name)
                yield

        yield advance()


def _read_input(arguments: Namespace) -> Table:
    delimiter, decimal = _MARKS.get(arguments.delimiter), _MARKS.get(arguments.decimal)
    dialect = Dialect(delimiter, decimal, arguments.labels, arguments.encoding, arguments.sheet)
    return read_table(arguments.input, dialect)


def _as_correlations(table: Table) -> Table:
    if not np.all(np.diag(table.values) == 100):
        return table
    print(
        f"sqp-jax: {table.name}: the diagonal is 100, so it is read as percentages", file=sys.stderr
    )
    return dataclasses.replace(table, values=table.values / 100)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _number_or_table(text: str | None) -> float | Table | None:
    if text is None:
        return None
    number = _number(text)
    return read_table(text, Dialect()) if number is None else number


def _write_matrix(arguments: Namespace, table: Table) -> None:
    if table.labels and arguments.output.lower().endswith(".npy"):
        print(f"sqp-jax: {arguments.output} cannot hold the labels; .npz would", file=sys.stderr)
    writing.write_whole(
        arguments.output, writing.encode_table(arguments.output, table), arguments.force
    )


def _conclude(arguments: Namespace, solution: "sj.Solution", **figures: float) -> int:
    status, solved = sj.Status(int(solution.status)), bool(solution.converged)
    facts = {
        "status": status.name,
        "iterations": int(solution.iterations),
        "residual": float(solution.residual),
    }
    lines = [f"{status.name} after {solution.iterations} iterations"]
    if solved:
        facts |= figures
        lines += [
            f"{name.replace('_', ' ').capitalize()}: {value:.8g}" for name, value in figures.items()
        ]
    else:
        lines.append(
            "The constraints cannot all hold"
            if status == sj.Status.INFEASIBLE
            else "Try a larger --max-iterations or --tol"
        )
    _say(arguments, "\n  ".join(lines), facts, solved)
    return OK if solved else NOT_SOLVED


def _say(arguments: Namespace, text: str, facts: dict[str, Any], succeeded: bool = True) -> None:
    """Report on standard output, unless the result went there, or this is a failure in words."""
    aside = getattr(arguments, "output", None) == "-" or not (succeeded or arguments.json)
    stream = sys.stderr if aside else sys.stdout
    if arguments.json:
        odd = [k for k, v in facts.items() if isinstance(v, float) and not math.isfinite(v)]
        text = json.dumps(facts | dict.fromkeys(odd))
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
