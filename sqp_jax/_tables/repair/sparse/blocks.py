"""The split of a sparse table into the dense blocks of variables that its entries join."""

import functools
import itertools
import operator
from collections.abc import Hashable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sqp_jax._jax.memory import require_memory
from sqp_jax._tables.formats.guards import MAX_VARIABLES
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table

# The work holds at least so many numbers for each entry of a block.
_NUMBERS_AN_ENTRY = 8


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

    def __init__(self, names: Table, *links: sparse.sparray) -> None:
        """Two variables are in one block if any of the `links` has a nonzero entry for them."""
        joined = functools.reduce(operator.add, (matrix.tocsr() != 0 for matrix in links))
        found = connected_components(joined, directed=False)[1]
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
        size, first = int(self.sizes[-1]), names.label(self.variables[self.starts[-2]])
        largest = f"{names.name} has a connected block of {size} variables, which holds {first!r}"
        remedy = "setting negligible entries to 0 may split the block"
        if size > MAX_VARIABLES:
            raise ValueError(f"{largest}. That is over the limit of {MAX_VARIABLES}; {remedy}")
        needed = 8 * _NUMBERS_AN_ENTRY * int(self.offsets[-1])
        require_memory(f"{largest}. Holding its blocks dense", needed, remedy)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries lie in the flat array. Each must be within a block."""
        block = self.block_of[rows]
        return np.asarray(
            self.offsets[block] + self._within[rows] * self.sizes[block] + self._within[columns]
        )

    def flat(self, table: SparseTable) -> np.ndarray:
        stored, flat = table.values != 0, np.zeros(self.offsets[-1])
        flat[self.place(table.rows[stored], table.columns[stored])] = table.values[stored]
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
