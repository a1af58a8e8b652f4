"""The text that Octave's `save` writes by default, often under the extension `.mat`."""

import math
import re
from typing import NamedTuple

import numpy as np
import scipy

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats.arrays import from_array, from_sparse
from sqp_jax._tables.formats.guards import (
    choose,
    left_out,
    limit_array,
    limit_entries,
    naming_damage,
)
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table

SIGNATURE = re.compile(rb"(?m)^[#%] (Created by Octave .*\s+[#%] name: |name: .*\s+[#%] type: )")

_VARIABLE = re.compile(
    r"(?m)^[#%] name: (\S*)\s*\n[#%] type: (?:global )?(.*\S)\s*?\n((?:[#%] \w+: \d+\s*?\n)*)"
)
_MATRIX = re.compile(r"(sparse )?(bool |float |u?int\d+ )?(diagonal )?matrix")


class _Matrix(NamedTuple):
    kind: str
    shape: tuple[int, ...]
    # The other numbers in its header, such as "nnz", and the text of its entries.
    sizes: dict[str, str]
    body: str


def read_octave(name: str, text: str, dialect: Dialect) -> Table | SparseTable:
    """One real matrix. As in a binary `.mat` file, a cell array called `labels` has its labels."""
    names, matrices, labels = _contents(text)
    tables = [key for key, matrix in matrices.items() if min(matrix.shape, default=0) > 1]
    key = choose(name, dialect, list(matrices), tables or list(matrices))
    kind, shape, sizes, body = matrices[key]
    notes = left_out([other for other in names if other != "labels"], key, "array")
    with naming_damage(name, "Octave's text"):
        if "sparse" in kind:
            limit_entries(name, shape, count := int(sizes["nnz"]))
            rows, columns, values = _numbers(body, 3 * count).reshape(-1, 3).T
            places = rows.astype(int) - 1, columns.astype(int) - 1
            matrix = scipy.sparse.coo_array((values, places), shape)
            return from_sparse(name, matrix, dialect, labels or None, notes)
        limit_array(name, shape, dialect)
        if "diagonal" in kind:
            values = np.diag(_numbers(body, min(shape))).reshape(shape)
        else:
            values = _numbers(body, math.prod(shape))
            values = values.reshape(shape, order="F" if "ndims" in sizes else "C")
        return from_array(name, values, labels or None, notes)


def _contents(text: str) -> tuple[list[str], dict[str, _Matrix], list[str]]:
    """The names of all the variables, those that are real matrices, and the labels."""
    headers = list(_VARIABLE.finditer(text))
    ends = [header.start() for header in headers[1:]] + [len(text)]
    names, matrices, labels = list[str](), dict[str, _Matrix](), list[str]()
    for header, end in zip(headers, ends, strict=False):
        key, kind, body = header[1], header[2], text[header.end() : end]
        if key == "<cell-element>":
            labels += [body.strip()] * (names[-1:] == ["labels"])
            continue
        # The fields of two structs may have one name, and neither must hide the other.
        names.append(f"{key} ({len(names) + 1})" if key in names else key)
        if _MATRIX.fullmatch(kind):
            sizes = dict(re.findall(r"(\w+): (\d+)", header[3]))
            lengths = f"{sizes.get('rows')} {sizes.get('columns')}"
            if "ndims" in sizes:
                lengths, _, body = body.partition("\n")
            shape = tuple(map(int, re.findall(r"\d+", lengths)))
            matrices[names[-1]] = _Matrix(kind, shape, sizes, body)
    return names, matrices, labels


def _numbers(body: str, count: int) -> np.ndarray:
    rows = [np.array(line.split(), float) for line in body.replace("NA", "nan").splitlines()]
    if len(values := np.concatenate([[], *rows])) != count:
        raise ValueError(f"its size asks for {count} numbers, but it has {len(values)}")
    return values
