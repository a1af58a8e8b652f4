"""Reading large files beside pandas, and refusing those that are too large."""

import contextlib
import functools
import gzip
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from benchmarks.output import Target
from benchmarks.timing import in_turns
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats.guards import MAX_BYTES, MAX_VARIABLES
from sqp_jax._tables.reading import read_table


def _matrix(n: int) -> pd.DataFrame:
    values = np.triu(np.random.default_rng(0).uniform(-1, 1, (n, n)), 1)
    names = [f"asset{k}" for k in range(n)]
    return pd.DataFrame(values + values.T + np.eye(n), names, names)


def _pivot(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path)
    return frame.pivot(index="a", columns="b", values="corr")


def _percentages(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0).apply(lambda c: c.str.rstrip("%").astype(float) / 100)


def reading(quick: bool) -> list[dict]:
    """pandas gets the same matrix, by `pivot` or by stripping the percent signs."""
    frame, rows = _matrix(n := 300 if quick else 2000), []
    pairs = frame.stack().rename_axis(["a", "b"]).rename("corr").reset_index()
    cases: dict[str, tuple[Callable[[Path], object], Callable[[Path], pd.DataFrame]]] = {
        "a table": (frame.to_csv, functools.partial(pd.read_csv, index_col=0)),
        "percent signs": (frame.map("{:.2%}".format).to_csv, _percentages),
        "a list of pairs": (functools.partial(pairs.to_csv, index=False), _pivot),
        "a list, rounded and quoted": (functools.partial(pairs.round(4).to_csv, quoting=2), _pivot),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, peer) in cases.items():
            write(path := Path(folder, "table.csv"))
            ours = functools.partial(read_table, path, Dialect())
            error = np.abs(
                ours().values - peer(path).loc[frame.index, frame.index].to_numpy()
            ).max()
            seconds = in_turns({"ours": ours, "pandas": functools.partial(peer, path)}, 3)
            ratio = Target(seconds["ours"] / seconds["pandas"], 5)
            rows.append({"file": name, "n": n, **seconds, "ratio": ratio, "difference": error})
    return rows


def _write(path: Path, lines: Iterable[str]) -> None:
    with gzip.open(path, "wt", 1) if path.suffix == ".gz" else path.open("w") as file:
        file.writelines(lines)


def _wide_table(path: Path) -> None:
    n = MAX_VARIABLES + 1
    header = "," + ",".join(f"v{k}" for k in range(n)) + "\n"
    _write(
        path,
        [header] + [f"v{k}," + "0.1," * k + "1" + ",0.1" * (n - k - 1) + "\n" for k in range(n)],
    )


def _triangle(path: Path) -> None:
    _write(path, ("0.123," * k + "1\n" for k in range(13_000)))


def _too_many_bytes(path: Path) -> None:
    """Rows of the most variables, whose digits alone pass the limit."""
    row = ",".join(["0." + "123456789" * 5] * MAX_VARIABLES) + "\n"
    _write(path, [row] * (1 + int(1.3 * MAX_BYTES) // len(row)))


def _formatted_last_row(path: Path) -> None:
    book = openpyxl.Workbook()
    for row in np.eye(5).tolist():
        book.active.append(row)
    book.active["A1048576"].number_format = "0.00"
    book.save(path)


def extremes(quick: bool) -> list[dict]:
    """The workbook is read, and the other files are refused."""
    cases = {"workbook.xlsx": _formatted_last_row}
    if not quick:
        cases |= {"12001.csv.gz": _wide_table, "triangle.csv": _triangle}
        cases |= {"triangle.csv.gz": _triangle, "5GB.csv.gz": _too_many_bytes}
    rows = []
    for name, write in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, name))
            start, outcome = time.perf_counter(), "refused"
            with contextlib.suppress(ValueError):
                outcome = f"{len(read_table(path, Dialect()).values)} variables"
            seconds = Target(time.perf_counter() - start, 5)
        rows.append({"file": name, "outcome": outcome, "seconds": seconds})
    return rows
