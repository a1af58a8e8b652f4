"""Removes the copies of variables that CVXPY makes for a sum of squares.

It writes |x - y|^2 as |t|^2 with t = x - y, which may triple the order of Newton's system. Here t
is put back, wherever each of its entries depends on a single entry of x. For |A x - b|^2 it stays,
since A'A would have the square of A's condition number.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from sqp_jax._cvxpy.internals import Model


class _Entries(NamedTuple):
    """The terms of a matrix's map."""

    rows: np.ndarray
    columns: np.ndarray
    inputs: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, matrix: coo_array, height: int) -> "_Entries":
        columns, rows = np.divmod(matrix.row.astype(np.int64), height)
        return cls(rows, columns, matrix.col, matrix.data)

    def taken(self, which: np.ndarray) -> "_Entries":
        return _Entries(*(part[which] for part in self))

    def within(self, rows: np.ndarray, columns: np.ndarray, inputs: int) -> coo_array:
        """The map of the matrix with only the rows and the columns that these masks keep."""
        kept, height = self.taken(rows[self.rows] & columns[self.columns]), rows.sum()
        places = (np.cumsum(rows) - 1)[kept.rows] + height * (np.cumsum(columns) - 1)[kept.columns]
        return coo_array((kept.factors, (places, kept.inputs)), (height * columns.sum(), inputs))


def without_copies(model: Model) -> Model:
    if model.P is None or model.cones["z"] == 0:
        return model
    (m, inputs), n = model.b.shape, model.c.shape[0]
    A, P, one = _Entries.of(model.A, m), _Entries.of(model.P, n), inputs - 1

    def count(where: np.ndarray, is_plain: np.ndarray, length: int) -> np.ndarray:
        """The terms at each place. One that is not plain counts as three, which is too many."""
        return np.bincount(where, np.where(is_plain, 1, 3), length)

    # A copy has one constant weight in P, and is in one equation, with at most one other variable.
    is_copy = count(P.columns, (P.rows == P.columns) & (P.inputs == one), n) == 1
    is_short = (count(A.rows, A.inputs == one, m) <= 2) & (np.arange(m) < model.cones["z"])
    is_copy &= count(A.columns, is_short[A.rows], n) == 1
    wanted = np.abs([k for p in model.places for k in (*p.real.flat, *p.imag.flat) if k])
    is_copy[wanted.astype(int) - 1] = False
    own = A.taken(is_copy[A.columns])
    own = own.taken(np.unique(own.rows, return_index=True)[1])
    if not 0 < len(own.rows) < n:
        return model
    rows, columns = ~np.isin(np.arange(m), own.rows), ~np.isin(np.arange(n), own.columns)

    # Each equation says t = offset - slope * x.
    others = A.taken(~rows[A.rows] & columns[A.columns])
    k = np.searchsorted(own.rows, others.rows)
    slopes, copies = others.factors / own.factors[k], own.columns[k]
    weights = np.bincount(P.columns, P.factors, n)[copies]
    b, c = csr_array(model.b), csr_array(model.c)
    forces = c[copies] + b[others.rows] * (weights / own.factors[k])[:, None]
    c -= csr_array((slopes, (others.columns, np.arange(len(k)))), (n, len(k))) @ forces
    further = others.columns, others.columns, others.inputs, weights * slopes**2
    P = _Entries(*map(np.concatenate, zip(P, further, strict=True)))

    numbers = np.r_[0, np.cumsum(columns)]

    def renumbered(places: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(places):
            return renumbered(places.real) + 1j * renumbered(places.imag)
        return np.asarray(np.sign(places) * numbers[np.abs(places).astype(int)])

    return Model(
        cones=model.cones | {"z": model.cones["z"] - len(own.rows)},
        c=c[columns].tocoo(),
        A=A.within(rows, columns, inputs),
        b=b[rows].tocoo(),
        P=P.within(columns, columns, inputs),
        places=list(map(renumbered, model.places)),
    )
