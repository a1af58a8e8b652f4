"""The data of `solve_conic`, as functions of a model's inputs."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from sqp_jax._core.couplings import Matrix, SparseMatrix, count_short_rows
from sqp_jax._cvxpy.internals import Model
from sqp_jax._interior.conic.system import stays_sparse


def without_infinities(b: np.ndarray, cones: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of A to keep, and b. An infinite bound becomes 0 <= 1, or else 0 <= -1."""
    is_infinite = np.isinf(b) & (np.arange(len(b)) < cones["z"] + cones["l"])
    return ~is_infinite, np.where(is_infinite, np.sign(b), b)


class _Affine(NamedTuple):
    """A vector that is an affine function of the inputs, without their final 1."""

    constant: np.ndarray
    # None if the vector depends on no input. All members of a batch then share it.
    linear: scipy.sparse.coo_array | None

    @classmethod
    def of(cls, matrix: Any) -> Self:
        matrix = scipy.sparse.csc_array(matrix)
        linear = matrix[:, :-1].tocsr().tocoo()
        return cls(matrix[:, [-1]].toarray()[:, 0], linear if linear.nnz else None)

    def at(self, inputs: Any) -> Any:
        constant, linear = self.constant.astype(inputs.dtype), self.linear
        if linear is None:
            return constant
        if isinstance(inputs, np.ndarray):
            return constant + (linear @ inputs).astype(inputs.dtype)
        factors, (rows, columns) = linear.data.astype(inputs.dtype), linear.coords
        if len(np.unique(rows)) < len(rows):
            where = rows.astype(np.int32), columns.astype(np.int32)
            return constant + SparseMatrix(factors, *where, linear.shape).apply(inputs)
        # Usually no entry depends on two inputs. A gather is then several times as quick.
        sources, scales = np.zeros(len(constant), np.int32), np.zeros_like(constant)
        sources[rows], scales[rows] = columns, factors
        return constant + scales * inputs[sources]


class _MatrixMap(NamedTuple):
    """A matrix whose entries are affine in the inputs. Its pattern does not depend on them."""

    values: _Affine
    size: tuple[int, int]
    # The row and the column of each value, or None if the values are all the entries, in C order.
    where: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def of(cls, matrix: scipy.sparse.coo_array, size: tuple[int, int], kept: np.ndarray) -> Self:
        """Read a map of `Model`. The rows that are not `kept` become zero."""
        columns, rows = np.divmod(matrix.row.astype(np.int64), max(size[0], 1))
        places, count, where = rows * size[1] + columns, size[0] * size[1], None
        used, ranks = np.unique(places, return_inverse=True)
        if stays_sparse(size, len(used)):
            places, count = ranks, len(used)
            where = (used // size[1]).astype(np.int32), (used % size[1]).astype(np.int32)
        entries = matrix.data * kept[rows], (places, matrix.col)
        return cls(
            _Affine.of(scipy.sparse.coo_array(entries, (count, matrix.shape[1]))), size, where
        )

    def at(self, inputs: Any) -> Matrix:
        values = self.values.at(inputs)
        if self.where is None:
            return Matrix(values.reshape(self.size))
        short_rows = count_short_rows(self.where[0], self.size[0])
        return SparseMatrix(values, *self.where, self.size, short_rows)


class DataMap(NamedTuple):
    c: _Affine
    A: _MatrixMap
    b: _Affine
    cones: dict[str, Any]
    P: _MatrixMap | None

    @classmethod
    def of(cls, model: Model) -> Self:
        m, n, b = model.b.shape[0], model.c.shape[0], _Affine.of(model.b)
        kept, constant = without_infinities(b.constant, model.cones)
        if not kept.all():
            b = _Affine.of(model.b * kept[:, None])._replace(constant=constant)
        P = None if model.P is None else _MatrixMap.of(model.P, (n, n), np.ones(n, bool))
        return cls(_Affine.of(model.c), _MatrixMap.of(model.A, (m, n), kept), b, model.cones, P)

    def at(self, inputs: Any) -> tuple[Any, Matrix, Any, dict[str, Any], Matrix | None]:
        """The arguments of `solve_conic`. They are NumPy's arrays if the inputs are."""
        c, A, b = (part.at(inputs) for part in (self.c, self.A, self.b))
        return c, A, b, self.cones, self.P and self.P.at(inputs)
