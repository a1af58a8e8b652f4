"""The `sdp` command."""

import io
from argparse import Namespace
from pathlib import Path

import numpy as np

import sqp_jax as sj
from sqp_jax._command import session
from sqp_jax._core.text import count
from sqp_jax._programmes.sdpa import Sdpa, read_file
from sqp_jax._tables.output import writing

_FORMATS = ".csv", ".sol", ".npz"


def sdp(arguments: Namespace) -> int:
    if arguments.output:
        writing.check_destination(arguments.output, _FORMATS, arguments.force)
    with session.stages("reading", "solving", "writing") as stages:
        file = read_file(arguments.input)
        next(stages)
        solution = sj.solve_conic(*file[:4], **session.solver_options(arguments, len(file.b)))
        x, y = np.asarray(solution.x), np.asarray(solution.multiplier)
        next(stages)
        results = {}
        if solution.converged and arguments.output:
            results[arguments.output] = _encode(arguments.output, file, x, y)
        written = session.write(arguments, results)
    figures = {"objective": float(file.c @ x), "dual_objective": float(-file.b @ y)}
    blocks = f"{count(len(file.sizes), 'block')} of order up to {max(map(abs, file.sizes))}"
    return session.conclude(
        arguments,
        solution,
        figures,
        written,
        [f"Read {count(len(x), 'variable')} and {blocks}"],
        "No x makes the matrix semidefinite: SDPA's primal is infeasible",
        variables=len(x),
        blocks=file.sizes,
    )


def _encode(path: str, file: Sdpa, x: np.ndarray, y: np.ndarray) -> bytes:
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        np.savez_compressed(buffer := io.BytesIO(), x=x, multiplier=y)
        return buffer.getvalue()
    if suffix == ".sol":
        lines = _csdp_lines(file, x, y)
    else:
        lines = ["variable,value", *(f"{k},{value!r}" for k, value in enumerate(x.tolist(), 1))]
    return "\n".join([*lines, ""]).encode()


def _csdp_lines(file: Sdpa, x: np.ndarray, y: np.ndarray) -> list[str]:
    """x on one line, and then the entries of the slack as matrix 1, and of the dual as matrix 2."""
    lines, places = [" ".join(map(repr, x.tolist()))], file.places()
    factors = np.where(places[:, 1] == places[:, 2], 1, 2**0.5)
    order = np.argsort(places[:, 0], kind="stable")
    for matrix, rows in enumerate((file.b - file.A @ x, y), 1):
        entries = zip(places[order].tolist(), (rows / factors)[order].tolist(), strict=True)
        lines += [f"{matrix} {k} {i} {j} {value!r}" for (k, i, j), value in entries if value]
    return lines
