"""Reading a matrix from NumPy, SciPy, MATLAB and Parquet files. Nothing is ever unpickled."""

import csv
import dataclasses
import io
import itertools
import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy
from numpy.lib import format as npy

from sqp_jax._jax.memory import require_memory
from sqp_jax._tables.account import describe
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.extras import need
from sqp_jax._tables.formats.delimited import split_text
from sqp_jax._tables.formats.grid import Grid
from sqp_jax._tables.formats.guards import (
    MAX_BYTES,
    MAX_VARIABLES,
    WIDEST_LIST,
    choose,
    left_out,
    limit,
    limit_array,
    limit_cells,
    limit_entries,
    naming_damage,
)
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table, row_order, with_labels

# The arrays by which a file of `scipy.sparse.save_npz` is known. It has one of the second set.
_SPARSE_PARTS, _SPARSE_INDICES = (
    {"format", "shape", "data"},
    {"indices", "row", "coords", "offsets"},
)
# A Parquet file is turned into text, this many cells at a time. Each then takes so many bytes.
_BATCH, _BYTES_A_CELL = 2**20, 16


def _array_shape(name: str, file: IO[bytes], dialect: Dialect) -> tuple[int, ...]:
    """The shape in an .npy header, once it is known to be safe to load."""
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    file.seek(0)
    limit_array(name, shape, dialect)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise ValueError(f"{name}: it holds Python objects or huge records, which are never loaded")
    return shape


def _require_labels_fit(name: str, labels: list[str] | None, shape: tuple[int, ...]) -> None:
    if labels is not None and (len(labels),) != shape[:1]:
        raise ValueError(f"{name}: it has {len(labels)} labels for a matrix of shape {shape}")


def _source(labels: list[str] | None) -> str:
    return "labels from the array 'labels'" if labels else "no labels"


def from_array(
    name: str, values: np.ndarray, labels: list[str] | None = None, notes: tuple[str, ...] = ()
) -> Table:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name}: it must hold real numbers, but holds {values.dtype}")
    _require_labels_fit(name, labels, values.shape)
    if values.size > 1 and values.size == max(values.shape):  # weights, one a variable
        return Table(
            values.astype(float).reshape(1, -1), (labels and tuple(labels)) or None, name, 1
        )
    table = with_labels(name, values.astype(float), None, labels, origin=1)
    reading = describe(name, table.values, _source(labels), "an array")
    return dataclasses.replace(table, reading=reading.noting(*notes))


def from_sparse(
    name: str, matrix: Any, dialect: Dialect, labels: list[str] | None, notes: tuple[str, ...] = ()
) -> Table | SparseTable:
    """The entries that a SciPy matrix does not store are 0, unless the user says otherwise."""
    if min(matrix.shape) == 1 < max(matrix.shape) or matrix.ndim == 1:
        return from_array(name, matrix.toarray(), labels, notes)
    _require_labels_fit(name, labels, matrix.shape)
    _, names = row_order(name, matrix.shape, None, labels, origin=1)
    table = SparseTable.of(name, matrix).with_names(labels=names, origin=1)
    if dialect.absent == "unknown":
        table = dataclasses.replace(table, absent=np.nan)
    reading = table.reading(_source(labels), "a sparse matrix", notes)
    return (table.mirrored() if reading.triangle else table).with_names(reading=reading)


def read_npy(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    with naming_damage(name):
        _array_shape(name, file, dialect)
        return from_array(name, np.load(file, allow_pickle=False))


def read_npz(name: str, file: IO[bytes], dialect: Dialect) -> Table | SparseTable:
    with naming_damage(name), zipfile.ZipFile(file) as archive:
        members = {path.removesuffix(".npy"): archive.open(path) for path in archive.namelist()}
        shapes = {key: _array_shape(name, member, dialect) for key, member in members.items()}

        def load(key: str) -> np.ndarray:
            return npy.read_array(members[key], allow_pickle=False)

        labels = load("labels").astype(str).tolist() if "labels" in members else None
        if members.keys() >= _SPARSE_PARTS and members.keys() & _SPARSE_INDICES:
            limit_entries(name, tuple(load("shape").tolist()), math.prod(shapes["data"]))
            return from_sparse(name, _load_sparse(file), dialect, labels)
        parts = [key for key in members if key != "labels"]
        key = choose(name, dialect, parts, [key for key in parts if len(shapes[key]) == 2] or parts)
        return from_array(name, load(key), labels, left_out(parts, key, "array"))


def _load_sparse(file: IO[bytes]) -> Any:
    file.seek(0)
    matrix = scipy.sparse.load_npz(file)
    # SciPy's compiled routines trust the indices, and would crash on damaged ones.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_mat(name: str, file: IO[bytes], dialect: Dialect) -> Table | SparseTable:
    with naming_damage(name):
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ValueError(f"{name}: version 7.3 files are not read; save it with -v7")
        contents = scipy.io.whosmat(file)
        shapes = {key: shape for key, shape, _ in contents}
        arrays = [key for key, _, kind in contents if kind not in ("char", "cell", "struct")]
        matrices = [key for key in arrays if min(shapes[key]) > 1]
        nested = [
            (k, kind) for k, _, kind in contents if kind in ("cell", "struct") and k != "labels"
        ]
        for key, kind in nested:
            if dialect.sheet == key or not (matrices or dialect.sheet):
                raise ValueError(
                    f"{name}: {key!r} is a {kind}, whose contents are not read; "
                    "save the matrix as a variable of its own"
                )
        key = choose(name, dialect, arrays, matrices or arrays)
        # A sparse matrix is made dense if it can be, so that its result is written dense too.
        is_sparse = (key, shapes[key], "sparse") in contents and max(shapes[key]) > MAX_VARIABLES
        for shape in (shapes.get("labels", ()), *[shapes[key]] * (not is_sparse)):
            limit_array(name, shape, dialect)
        loaded = scipy.io.loadmat(file, variable_names=[key, "labels"])
        labels = None
        if "labels" in loaded:
            labels = ["".join(map(str, np.ravel(v))).strip() for v in loaded["labels"].ravel()]
        others = left_out([k for k in shapes if k != "labels"], key, "array")
        if is_sparse or (dialect.absent and scipy.sparse.issparse(loaded[key])):
            return from_sparse(name, loaded[key], dialect, labels, others)
        values = loaded[key].toarray() if scipy.sparse.issparse(loaded[key]) else loaded[key]
        return from_array(name, values, labels, others)


def _are_labels(index: range, columns: list[str], dialect: Dialect) -> bool:
    """pandas counts the rows from 0 by default. That names variables only in a table whose columns
    have the same labels, or beside a column of weights."""
    is_square = len(columns) == len(index) and set(columns) == set(map(str, index))
    is_series = len(columns) == 1 and dialect.role == "weights"
    return index != range(len(index)) or is_square or is_series


def read_parquet(name: str, file: IO[bytes], dialect: Dialect) -> Grid:
    """Read the columns as cells under their names, so that the layouts of text files apply."""
    parquet = need("pyarrow.parquet", "parquet", f"{name}: this format")
    with naming_damage(name, ".parquet"):
        source = parquet.ParquetFile(file)
        rows, columns = source.metadata.num_rows, source.metadata.num_columns
        limit_cells(name, columns if columns <= WIDEST_LIST else max(rows, columns), dialect)
        limit(name, math.isqrt(rows), dataclasses.replace(dialect, copies=1))
        groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
        if sum(group.total_byte_size for group in groups) > MAX_BYTES:
            raise ValueError(f"{name}: unpacked, it is over the limit of {MAX_BYTES // 2**30} GiB")
        require_memory(f"{name}: a table of {rows} rows", _BYTES_A_CELL * rows * columns)
        # pandas stores its row labels in the last columns or, if they are a range, as its ends.
        index = (source.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        stored = [c for c in index if isinstance(c, str)]
        order = stored + [column for column in source.schema_arrow.names if column not in stored]
        ranges = (range(c["start"], c["stop"], c["step"]) for c in index if c not in stored)
        counts = [iter(r) for r in ranges if len(r) == rows and _are_labels(r, order, dialect)]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([""] * (len(counts) + len(stored)) + order[len(stored) :])
        for batch in source.iter_batches(max(_BATCH // columns, 1)):
            labels = [itertools.islice(count, len(batch)) for count in counts]
            writer.writerows(zip(*labels, *(batch[c].to_pylist() for c in order), strict=True))
    return split_text(name, text.getvalue(), dataclasses.replace(dialect, delimiter=","))
