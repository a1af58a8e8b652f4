"""From a path to a matrix. The extension gives the format, and all but the few below are text."""

import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO

from sqp_jax._files.arrays import read_mat, read_npy, read_npz, read_parquet
from sqp_jax._files.delimited import split_text
from sqp_jax._files.finding import find_table
from sqp_jax._files.grid import Dialect, Grid
from sqp_jax._files.guards import MOST_BYTES, LineCount
from sqp_jax._files.table import Table
from sqp_jax._files.text import decode, read_bytes
from sqp_jax._files.workbooks import read_workbook

_READERS: dict[str, Callable[[str, IO[bytes], Dialect], Table | Grid]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    ".parquet": read_parquet,
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
}


def read_table(path: str | os.PathLike[str], dialect: Dialect) -> Table:
    """The matrix in a file, or on standard input for "-"."""
    found = read_file(os.fspath(path), dialect)
    if isinstance(found, Grid):
        return find_table(found, dialect)
    if dialect.range is not None:
        raise ValueError(f"{path}: --range applies only to text and to workbooks")
    if found.values.shape[0] != found.values.shape[1]:
        raise ValueError(f"{path} must be a square table, but has shape {found.values.shape}")
    return found


def read_file(path: str, dialect: Dialect) -> Table | Grid:
    """An array, from a format that holds one, or else the file's cells."""
    packed = path.lower().endswith(".gz")
    suffix = Path(path[:-3] if packed else path).suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".pkl", ".pickle"):
        raise ValueError(f"{path}: {suffix} files are not read; save it as .xlsx, .csv or .npy")
    if suffix in _READERS:
        with io.BytesIO(read_bytes(path, MOST_BYTES)) if packed else Path(path).open("rb") as file:
            return _READERS[suffix](path, file, dialect)
    name = "standard input" if path == "-" else path
    data = read_bytes(
        sys.stdin.buffer if path == "-" else path, MOST_BYTES, LineCount(name).add, name
    )
    return split_text(name, decode(data, name, dialect.encoding).split("\n"), dialect.delimiter)
