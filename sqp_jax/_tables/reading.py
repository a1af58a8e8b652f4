"""From a path to a matrix. A file's first bytes give its format, or else its extension does."""

import contextlib
import dataclasses
import io
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from sqp_jax._core.text import decode, first_bytes, is_packed, read_bytes
from sqp_jax._tables.dialect import Dialect, split_name
from sqp_jax._tables.formats import market, octave
from sqp_jax._tables.formats.arrays import read_mat, read_npy, read_npz, read_parquet
from sqp_jax._tables.formats.delimited import split_text
from sqp_jax._tables.formats.grid import Grid
from sqp_jax._tables.formats.guards import MAX_BYTES, SizeWatch, limit
from sqp_jax._tables.formats.workbooks import read_workbook
from sqp_jax._tables.layouts.finding import find_table
from sqp_jax._tables.layouts.programs import NONZEROS
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import BY_BLOCKS, Table

_Reader = Callable[[str, IO[bytes], Dialect], Table | SparseTable | Grid]
_BY_EXTENSION: dict[str, _Reader] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    ".parquet": read_parquet,
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
}
# Text may start with PAR1 too, but a control character follows it only in a Parquet file.
_BY_SIGNATURE: dict[bytes, _Reader] = {b"\x93NUMPY": read_npy, b"PAR1\x15": read_parquet}


def read_table(path: str | os.PathLike[str], dialect: Dialect) -> Table:
    """The matrix in a file, or on standard input for "-", held dense."""
    return within_limit(read_matrix(path, dialect), dialect)


def within_limit(table: Table | SparseTable, dialect: Dialect) -> Table:
    """A file's table held dense, unless it is larger than a dense file may be."""
    if isinstance(table, SparseTable):
        limit(table.names.name, len(table), dialect, BY_BLOCKS)
    return table.dense()


def read_matrix(path: str | os.PathLike[str], dialect: Dialect) -> Table | SparseTable:
    """The matrix in a file. It is sparse if the file leaves out its zeros."""
    found = read_file(os.fspath(path), dialect)
    table = find_table(found) if isinstance(found, Grid) else found
    if isinstance(table, SparseTable) and table.absent != 0:
        table = within_limit(table, dialect)
    if isinstance(table, Table) and table.values.shape[0] != table.values.shape[1]:
        raise ValueError(f"{path} must be a square table, but has shape {table.values.shape}")
    if isinstance(found, Grid) and found.stated_size not in (None, len(table)):
        found.fail(f"it says that it has {found.stated_size} rows, but it shows {len(table)}")
    return _as_meant(table, dialect)


def read_file(name: str, dialect: Dialect) -> Table | SparseTable | Grid:
    """An array, from a format that holds one, or else the file's cells.

    `name` is a path, perhaps followed by a sheet, a range or other options.
    """
    path, dialect = split_name(name, dialect)
    suffix = Path(re.sub(r"(?i)\.gz(ip)?$", "", path)).suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".pkl", ".pickle"):
        raise ValueError(f"{path}: {suffix} files are not read; save it as .xlsx, .csv or .npy")
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        found = _read(file, suffix, "standard input" if name == "-" else name, dialect)
    if isinstance(found, Grid):
        return found.within_range()
    if dialect.range is not None:
        raise ValueError(f"{name}: a range of cells applies only to text and to workbooks")
    return found


def _read(file: IO[bytes], suffix: str, name: str, dialect: Dialect) -> Table | SparseTable | Grid:
    start = first_bytes(file)
    signed = (reader for mark, reader in _BY_SIGNATURE.items() if start.startswith(mark))
    reader = next(signed, _BY_EXTENSION.get(suffix))
    # Without zero bytes and byte-order marks, any encoding is close enough to ASCII.
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\r", b"\n")
    is_octave = bool(octave.SIGNATURE.search(start))
    if reader and not (is_octave and reader is read_mat):
        if is_packed(file) or not file.seekable():
            file = io.BytesIO(read_bytes(file, MAX_BYTES, name))
        return reader(name, file, dialect)
    is_market = suffix == ".mtx" or bool(market.BANNER.search(start))
    # Those two formats state their size, which is checked before they are parsed. And our own list
    # of nonzeros may have any number of variables.
    is_ours = NONZEROS[-1].encode() in start
    watch = None if is_market or is_octave or is_ours else SizeWatch(name, dialect)
    encoding = (
        dialect.encoding,
        "encoding" in dialect.hints,
        dialect.advice(name, "encoding", "cp1250"),
    )
    text, notes = decode(read_bytes(file, MAX_BYTES, name, watch), name, *encoding)
    if is_market:
        return market.read_market(name, text.encode(), dialect)
    if is_octave:
        return octave.read_octave(name, text, dialect)
    return split_text(name, text, dialect, notes)


# Catches tables whose cells are all numbers, but do not mean what they seem to.

# Invalid correlations may be large, but most of them are below this size. Percentages are not, and
# the largest of those has two digits.
_TYPICAL_PERCENTAGE, _LARGE_PERCENTAGE = 2, 10


def _as_meant(table: Table | SparseTable, dialect: Dialect) -> Table | SparseTable:
    """Remove zeros that only pad a triangle, and refuse slips that a repair would hide."""
    are_correlations = dialect.role == "correlations" and len(table) > 1
    if isinstance(table, SparseTable):
        entries = table.values[table.rows != table.columns]
    else:
        table = _without_padding(table)
        if are_correlations:
            _refuse_slipped_row(table)
        # The two triangles of a sample of rows show the entries' sizes well enough.
        step = 1 + len(table) // 200
        entries = table.values[::step][~np.eye(len(table), dtype=bool)[::step]]
    if are_correlations:
        _refuse_mixed_units(table.names.name, table.diagonal(), np.abs(entries))
    return table


def _without_padding(table: Table) -> Table:
    """A triangle of zeros across from numbers is padding. Across from one, it may be a slip."""
    values = table.values
    for side, name, view in (("above", "lower", values), ("below", "upper", values.T)):
        is_padding = not any(view[i, i + 1 :].any() for i in range(len(view)))
        if is_padding and np.count_nonzero(np.nan_to_num(np.tril(view, -1))) > 1:
            cut = np.where(np.tri(len(view), dtype=bool), view, np.nan)
            reading = table.reading and dataclasses.replace(table.reading, triangle=name)
            note = f"left out the zeros {side} the diagonal, which only pad the {name} triangle"
            return dataclasses.replace(
                table,
                values=cut if view is values else cut.T,
                reading=reading and reading.noting(note),
            )
    return table


def _refuse_slipped_row(table: Table) -> None:
    """A row that has lost or gained a cell has its 1 beside the diagonal, and not on it."""
    values, diagonal = table.values, table.values.diagonal()
    for unit in (1, 100):
        if 2 * np.count_nonzero(diagonal == unit) < len(values):
            continue
        for i in np.flatnonzero(diagonal != unit).tolist():
            for j, fault in ((i - 1, "a cell short"), (i + 1, "a cell too long")):
                if 0 <= j < len(values) and values[i, j] == unit != values[j, i]:
                    raise ValueError(
                        f"{table.name}: {table.cell(i, j)} is {unit}, but the diagonal entry "
                        f"beside it is not, so that row seems to be {fault}"
                    )


def _refuse_mixed_units(name: str, diagonal: np.ndarray, sizes: np.ndarray) -> None:
    if not (sizes := sizes[sizes > 0]).size:
        return
    if np.all(diagonal == 100) and sizes.max() < 1:
        raise ValueError(
            f"{name}: the diagonal looks like percentages, and the entries do not; "
            "put 1 on the diagonal, or write the entries as percentages"
        )
    are_percentages = (
        np.median(sizes) > _TYPICAL_PERCENTAGE and _LARGE_PERCENTAGE <= sizes.max() <= 100
    )
    if are_percentages and np.all((diagonal == 1) | np.isnan(diagonal)):
        raise ValueError(
            f"{name}: the entries look like percentages, and the diagonal does not; "
            "put 100 on the diagonal, or write the entries as fractions"
        )
