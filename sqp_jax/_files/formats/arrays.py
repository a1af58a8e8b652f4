"""Reading a matrix from NumPy, MATLAB and Parquet files. Nothing is ever unpickled."""

import csv
import dataclasses
import io
import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from sqp_jax._files.account import describe
from sqp_jax._files.dialect import Dialect
from sqp_jax._files.extras import need
from sqp_jax._files.formats.delimited import split_text
from sqp_jax._files.formats.grid import Grid
from sqp_jax._files.formats.guards import (
    MAX_BYTES,
    WIDEST_LIST,
    choose,
    left_out,
    limit,
    limit_cells,
    naming_damage,
)
from sqp_jax._files.table import Table, with_labels


def _array_shape(name: str, file: IO[bytes]) -> tuple[int, ...]:
    """The shape in an .npy header, once it is known to be safe to load."""
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    file.seek(0)
    limit(name, shape)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise ValueError(f"{name}: it holds Python objects or huge records, which are never loaded")
    return shape


def _from_array(
    name: str, values: np.ndarray, labels: list[str] | None = None, notes: tuple[str, ...] = ()
) -> Table:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name}: it must hold real numbers, but holds {values.dtype}")
    if labels is not None and (len(labels),) != values.shape[:1]:
        raise ValueError(
            f"{name}: it has {len(labels)} labels for a matrix of shape {values.shape}"
        )
    if values.size > 1 and values.size == max(values.shape):  # weights, one a variable
        return Table(
            values.astype(float).reshape(1, -1), (labels and tuple(labels)) or None, name, 1
        )
    table = with_labels(name, values.astype(float), None, labels, origin=1)
    reading = describe(
        name, table.values, "labels from the array 'labels'" if labels else "no labels", "an array"
    )
    return dataclasses.replace(table, reading=reading.noting(*notes))


def read_npy(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    with naming_damage(name):
        _array_shape(name, file)
        return _from_array(name, np.load(file, allow_pickle=False))


def read_npz(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    with naming_damage(name), zipfile.ZipFile(file) as archive:
        members = {path.removesuffix(".npy"): archive.open(path) for path in archive.namelist()}
        matrices = [key for key, member in members.items() if len(_array_shape(name, member)) == 2]
        parts = [key for key in members if key != "labels"]
        key = choose(name, dialect, parts, matrices or parts)
        values, labels = npy.read_array(members[key], allow_pickle=False), None
        if "labels" in members:
            labels = npy.read_array(members["labels"], allow_pickle=False).astype(str).tolist()
        return _from_array(name, values, labels, left_out(parts, key, "array"))


def read_mat(name: str, file: IO[bytes], dialect: Dialect) -> Table:
    import scipy.io
    import scipy.sparse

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
        limit(name, shapes[key])
        limit(name, shapes.get("labels", ()))
        loaded = scipy.io.loadmat(file, variable_names=[key, "labels"])
        values = loaded[key].toarray() if scipy.sparse.issparse(loaded[key]) else loaded[key]
        labels = None
        if "labels" in loaded:
            labels = ["".join(map(str, np.ravel(v))).strip() for v in loaded["labels"].ravel()]
        others = left_out([k for k in shapes if k != "labels"], key, "array")
        return _from_array(name, values, labels, others)


def read_parquet(name: str, file: IO[bytes], dialect: Dialect) -> Grid:
    """Read the columns as cells under their names, so that the layouts of text files apply."""
    parquet = need("pyarrow.parquet", "parquet", f"{name}: this format")
    with naming_damage(name):
        source = parquet.ParquetFile(file)
        rows, columns = source.metadata.num_rows, source.metadata.num_columns
        limit_cells(name, columns if columns <= WIDEST_LIST else max(rows, columns))
        limit(name, (math.isqrt(rows),))
        groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
        if sum(group.total_byte_size for group in groups) > MAX_BYTES:
            raise ValueError(f"{name}: unpacked, it is over the limit of {MAX_BYTES // 2**30} GiB")
        table = source.read()
        # pandas stores its row labels last.
        index = [
            c
            for c in (table.schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(c, str)
        ]
        order = index + [column for column in table.column_names if column not in index]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["" if column in index else column for column in order])
        writer.writerows(zip(*(table[column].to_pylist() for column in order), strict=True))
    return split_text(name, text.getvalue(), dataclasses.replace(dialect, delimiter=","))
