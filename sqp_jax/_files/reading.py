"""From a path to a matrix. The extension gives the format, and all but the few below are text."""

import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO

from sqp_jax._files.dialect import Dialect, split_name
from sqp_jax._files.formats.arrays import read_mat, read_npy, read_npz, read_parquet
from sqp_jax._files.formats.delimited import split_text
from sqp_jax._files.formats.grid import Grid
from sqp_jax._files.formats.guards import MAX_BYTES
from sqp_jax._files.formats.sizes import SizeWatch
from sqp_jax._files.formats.text import decode, read_bytes
from sqp_jax._files.formats.workbooks import read_workbook
from sqp_jax._files.layouts.finding import find_table
from sqp_jax._files.layouts.meaning import as_meant
from sqp_jax._files.table import Table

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
    table = find_table(found) if isinstance(found, Grid) else found
    if table.values.shape[0] != table.values.shape[1]:
        raise ValueError(f"{path} must be a square table, but has shape {table.values.shape}")
    return as_meant(table, dialect)


def read_file(name: str, dialect: Dialect) -> Table | Grid:
    """An array, from a format that holds one, or else the file's cells.

    `name` is a path, perhaps followed by a sheet, a range or other options.
    """
    path, dialect = split_name(name, dialect)
    found = _read(path, "standard input" if name == "-" else name, dialect)
    if isinstance(found, Grid):
        return found.within_range()
    if dialect.range is not None:
        raise ValueError(f"{name}: a range of cells applies only to text and to workbooks")
    return found


def _read(path: str, name: str, dialect: Dialect) -> Table | Grid:
    packed = path.lower().endswith(".gz")
    suffix = Path(path[:-3] if packed else path).suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".pkl", ".pickle"):
        raise ValueError(f"{path}: {suffix} files are not read; save it as .xlsx, .csv or .npy")
    if suffix in _READERS:
        with io.BytesIO(read_bytes(path, MAX_BYTES)) if packed else Path(path).open("rb") as file:
            return _READERS[suffix](name, file, dialect)
    source = sys.stdin.buffer if path == "-" else path
    text, notes = decode(read_bytes(source, MAX_BYTES, name, SizeWatch(name)), name, dialect)
    return split_text(name, text, dialect, notes)
