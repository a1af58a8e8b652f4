"""A square table that is held as a list of its entries, so that nothing has a size of n x n."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from sqp_jax._core.frames import frame_labels, is_frame
from sqp_jax._tables.account import ABSENT_ARE_ZERO, Reading
from sqp_jax._tables.table import BY_BLOCKS, Table, as_table, require_room, row_order


@dataclass(frozen=True)
class SparseTable:
    """Each entry is stored at most once, and a NaN is unknown. Rows are in the columns' order.

    Attributes:
        names: a table with no columns, which holds the size, the labels and the name.
        absent: the value of an entry that is not stored, which is 0 or NaN.
    """

    names: Table
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    absent: float = 0.0

    @classmethod
    def of(cls, name: str, value: Any) -> "SparseTable":
        """From any form that a matrix may have in Python. An entry that is not stored is 0."""
        if isinstance(value, SparseTable):
            return value
        is_sparse_frame = is_frame(value) and hasattr(value, "sparse")
        # pandas leaves out the entries that equal a column's fill value, whatever that is.
        if is_sparse_frame and all(kind.fill_value == 0 for kind in value.dtypes):
            (rows, columns), matrix = frame_labels(value), value.sparse.to_coo()
        elif scipy.sparse.issparse(value):
            rows, columns, matrix = None, None, value
        else:
            return cls.of_dense(as_table(name, value), absent=0.0)
        order, labels = row_order(name, matrix.shape, rows, columns)
        if matrix.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, but holds {matrix.dtype}")
        matrix = scipy.sparse.csr_array(matrix.astype(float))
        matrix = matrix if order is None else matrix[order]
        matrix.sum_duplicates()
        entries = matrix.tocoo(copy=False)
        return cls(
            names_only(name, matrix.shape[0], labels), entries.row, entries.col, entries.data
        )

    @classmethod
    def of_dense(cls, table: Table, absent: float) -> Self:
        values = table.values
        rows, columns = np.nonzero(~np.isnan(values) if np.isnan(absent) else values)
        return cls(table.names, rows, columns, values[rows, columns], absent)

    def __len__(self) -> int:
        return len(self.names)

    def with_names(self, **changes: Any) -> Self:
        return replace(self, names=replace(self.names, **changes))

    def at(self, names: Table, places: list[int]) -> Self:
        """The same entries among the variables of `names`, of which these are at the `places`."""
        moved = np.array(places)
        table = replace(self, rows=moved[self.rows], columns=moved[self.columns])
        return table.with_names(values=names.names.values, labels=names.labels, origin=names.origin)

    def diagonal(self) -> np.ndarray:
        diagonal, on = np.full(len(self), self.absent), self.rows == self.columns
        diagonal[self.rows[on]] = self.values[on]
        return diagonal

    def from_percentages(self) -> Self:
        return replace(self, values=self.values / 100) if np.all(self.diagonal() == 100) else self

    def dense(self) -> Table:
        require_room(self.names.name, len(self), remedy=BY_BLOCKS)
        values = np.full((len(self), len(self)), self.absent)
        values[self.rows, self.columns] = self.values
        return replace(self.names, values=values)

    def matrix(self) -> "scipy.sparse.coo_array":
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), [len(self)] * 2)

    def adding(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Self:
        """The table with further entries, which must not be stored yet."""
        return replace(
            self,
            rows=np.concatenate([self.rows, rows], dtype=self.rows.dtype),
            columns=np.concatenate([self.columns, columns], dtype=self.columns.dtype),
            values=np.concatenate([self.values, values]),
        )

    def mirrored(self) -> Self:
        """The table in which an entry that is not stored has the value of its mirror image."""
        places = replace(self, values=np.arange(1, len(self.values) + 1)).matrix().tocsr()
        alone = (places - places.multiply(places.T.astype(bool))).data - 1
        return self.adding(self.columns[alone], self.rows[alone], self.values[alone])

    def reading(self, labels: str, layout: str, notes: tuple[str, ...]) -> Reading:
        """The account of a file that has these entries."""
        rows, columns, n = self.rows, self.columns, len(self)
        known = ~np.isnan(self.values)
        below, above = np.any(known & (rows > columns)), np.any(known & (rows < columns))
        triangle = None if below == above else "lower" if below else "upper"

        def count_pairs(chosen: np.ndarray) -> int:
            keys = _keys(np.minimum(rows, columns), np.maximum(rows, columns))[chosen]
            return int(np.count_nonzero(np.diff(np.sort(keys), prepend=-1)))

        off, unknown = rows != columns, 0
        if np.isnan(self.absent):
            unknown = math.comb(n, 2) - count_pairs(off & known)
        elif not known.all():
            unknown = count_pairs(off) - count_pairs(off & known)
        has_diagonal = not np.isnan(self.diagonal()).all()
        notes += (ABSENT_ARE_ZERO,) * (self.absent == 0)
        return Reading(
            self.names.name, layout, n, labels, triangle, unknown, has_diagonal, notes=notes
        )

    def like(self, original: Any, values: "scipy.sparse.coo_array") -> Any:
        """`values` as the user's kind of sparse matrix or, with labels, as a sparse DataFrame."""
        if scipy.sparse.issparse(original):
            # The other formats are slow to fill, or would store whole diagonals.
            is_matrix = scipy.sparse.isspmatrix(original)
            kind = scipy.sparse.coo_matrix if is_matrix else scipy.sparse.coo_array
            return kind(values).asformat(
                original.format if original.format in ("coo", "csc") else "csr"
            )
        if not is_frame(original):
            return values.tocsr()
        rows, columns = frame_labels(original)
        order = self.names.positions("table", rows) if rows and columns else slice(None)
        return type(original).sparse.from_spmatrix(
            values.tocsr()[order], original.index, original.columns
        )


def names_only(name: str, n: int, labels: tuple[Hashable, ...] | None, origin: int = 0) -> Table:
    return Table(np.zeros((n, 0)), labels, name, origin)


def as_dense(name: str, value: Any) -> Table:
    return value.dense() if isinstance(value, SparseTable) else as_table(name, value)


def _keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """One number for each entry's place."""
    return np.asarray((rows.astype(np.int64) << 32) + columns)


def repeats(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the entries that are given again later, and the places of those repeats."""
    keys = _keys(rows, columns)
    if np.all(np.diff(np.sort(keys))):  # sorting is far quicker than finding the order
        return np.zeros(0, int), np.zeros(0, int)
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    return order[same], order[same + 1]
