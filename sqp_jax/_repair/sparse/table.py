"""A sparse table, and its split into the dense blocks of variables that its entries join."""

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sqp_jax._base.devices import memory_of
from sqp_jax._files.formats.guards import MAX_VARIABLES
from sqp_jax._files.table import Table, as_table, frame_labels, is_frame, row_order

# The repair of a block holds about so many matrices of its size, and the table so many numbers for
# each entry of a block.
_MATRICES_A_BLOCK, _NUMBERS_AN_ENTRY = 20, 12


@dataclass(frozen=True)
class SparseTable:
    """An entry that is not stored is 0, and a NaN is unknown. Rows are in the columns' order."""

    values: sparse.csr_array
    # A table with no entries, whose labels and name are this one's.
    names: Table

    @classmethod
    def of(cls, name: str, value: Any) -> Self:
        is_sparse_frame = is_frame(value) and hasattr(value, "sparse")
        # pandas leaves out the entries that equal a column's fill value, whatever that is.
        if is_sparse_frame and all(kind.fill_value == 0 for kind in value.dtypes):
            (rows, columns), values = frame_labels(value), value.sparse.to_coo()
        elif sparse.issparse(value):
            rows, columns, values = None, None, value
        else:
            dense = as_table(name, value)
            return cls(sparse.csr_array(dense.values), _without_entries(dense, len(dense.values)))
        order, labels = row_order(name, values.shape, rows, columns)
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, but holds {values.dtype}")
        values = sparse.csr_array(values.astype(float))
        values = values if order is None else values[order]
        values.sum_duplicates()
        values.eliminate_zeros()
        return cls(values, _without_entries(Table(np.zeros(0), labels, name), values.shape[0]))

    def like(self, original: Any, values: sparse.coo_array) -> Any:
        """`values` as the user's kind of sparse matrix or, with labels, as a sparse DataFrame."""
        if sparse.issparse(original):
            # The other formats are slow to fill, or would store whole diagonals.
            kind = sparse.coo_matrix if sparse.isspmatrix(original) else sparse.coo_array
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


def _without_entries(table: Table, n: int) -> Table:
    return replace(table, values=np.zeros((n, 0)))


class Blocks:
    """The connected blocks, from the smallest to the largest.

    Their entries lie in one flat array, block after block and row after row. So the blocks of one
    size are a stack of matrices, without a copy.

    Attributes:
        variables: all of them, block after block. `starts` says where each block begins.
        offsets: where each block begins in the flat array.
        rows, columns: the variables of each entry of that array.
        mirror: the place of each entry's mirror image.
    """

    def __init__(self, links: sparse.csr_array, names: Table) -> None:
        found = connected_components(links, directed=False)[1]
        counts = np.bincount(found)
        by_size = np.argsort(counts, kind="stable")
        self.sizes, self.block_of = counts[by_size], np.argsort(by_size)[found]
        self.variables = np.argsort(self.block_of, kind="stable").astype(np.int32)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes**2)])
        self._require_memory(names)
        self._within = np.argsort(self.variables) - self.starts[self.block_of]
        self.rows = np.repeat(self.variables, self.sizes[self.block_of[self.variables]])
        places = np.arange(self.offsets[-1])
        self.mirror = np.concatenate([stack.mT.ravel() for stack in self.stacks(places)])
        self.columns = self.rows[self.mirror]

    def _require_memory(self, names: Table) -> None:
        size, memory = int(self.sizes[-1]), memory_of(jax.local_devices()[0]) or np.inf
        needed = 8 * (_MATRICES_A_BLOCK * size**2 + _NUMBERS_AN_ENTRY * int(self.offsets[-1]))
        if size > MAX_VARIABLES or needed > memory:
            first = names.label(self.variables[self.starts[-2]])
            raise ValueError(
                f"{names.name} has a connected block of {size} variables, which holds {first!r}. "
                f"That is too large to hold dense: the repair would need {needed / 1e9:.0f} GB. "
                "Setting negligible entries to 0 may split the block"
            )

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries lie in the flat array. Each must be within a block."""
        block = self.block_of[rows]
        return np.asarray(
            self.offsets[block] + self._within[rows] * self.sizes[block] + self._within[columns]
        )

    def flat(self, values: sparse.csr_array) -> np.ndarray:
        entries, flat = values.tocoo(), np.zeros(self.offsets[-1])
        flat[self.place(entries.row, entries.col)] = entries.data
        return flat

    def assembled(self, flat: np.ndarray) -> sparse.coo_array:
        stored, n = flat != 0, len(self.variables)
        return sparse.coo_array((flat[stored], (self.rows[stored], self.columns[stored])), (n, n))

    def stacks(self, flat: np.ndarray) -> Iterator[np.ndarray]:
        """For each size, a view of the entries of its blocks."""
        ends = [0, *np.flatnonzero(np.diff(self.sizes)) + 1, len(self.sizes)]
        for first, last in itertools.pairwise(ends):
            size, entries = self.sizes[first], flat[self.offsets[first] : self.offsets[last]]
            yield entries.reshape(-1, size, size)

    def matrix(self, flat: np.ndarray, block: int) -> np.ndarray:
        """A view of one block's entries."""
        return flat[self.offsets[block] : self.offsets[block + 1]].reshape(-1, self.sizes[block])

    def members(self, block: int) -> np.ndarray:
        return self.variables[self.starts[block] : self.starts[block + 1]]

    def labels(self, names: Table, block: int) -> tuple[Hashable, ...]:
        return tuple(map(names.label, self.members(block)))

    def any(self, flags: np.ndarray) -> np.ndarray:
        """For each block, whether any of its entries is flagged."""
        return np.asarray(np.logical_or.reduceat(flags, self.offsets[:-1]))

    def spectra(self, flat: np.ndarray) -> np.ndarray:
        """The eigenvalues. Those of a block begin at its place in `starts`, and ascend."""
        return np.concatenate([np.linalg.eigvalsh(stack).ravel() for stack in self.stacks(flat)])
