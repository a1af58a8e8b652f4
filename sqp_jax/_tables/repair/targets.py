"""Reads the matrix that a repair shrinks towards, and puts it in the table's order."""

import dataclasses
import os
from typing import Any

from sqp_jax._tables.dialect import NO_FLAGS, Dialect
from sqp_jax._tables.layouts.names import Variables
from sqp_jax._tables.reading import read_matrix
from sqp_jax._tables.repair.sparse.blocks import Blocks
from sqp_jax._tables.repair.sparse.diagnosis import SparseDiagnosis
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table


def matrix_dialect(dialect: Dialect, covariance: bool) -> Dialect:
    """The dialect for a file of correlations, or one of covariances, which must have a diagonal."""
    if covariance:
        diagonal = dialect.diagonal or "present"
        return dataclasses.replace(dialect, role="covariances", diagonal=diagonal)
    return dataclasses.replace(dialect, role="correlations")


def from_file(value: Any, covariance: bool, dialect: Dialect = NO_FLAGS) -> Any:
    """The target as its file has it, if it is a path."""
    if not isinstance(value, str | os.PathLike):
        return value
    table = read_matrix(value, matrix_dialect(dialect.for_another_file("matrix"), covariance))
    return table if covariance else table.from_percentages()


def read_target(table: Table, value: Any, covariance: bool) -> SparseTable | None:
    """The target's correlations, once they are known to be complete and definite.

    The target of a covariance matrix may have any variances, as the table's own are kept.
    """
    if value is None:
        return None
    given = SparseTable.of("the target", from_file(value, covariance))
    given = given.at(table, _places(table, given.names))
    blocks = Blocks(given.names, given.matrix())
    found = SparseDiagnosis(given, blocks, covariance, advice="")
    found.find_short(0, is_scaled=True)
    if faults := found.problems or ["a variance of 0"] * len(found.zero_variance):
        raise ValueError(
            f"{given.names.name} must be a complete and positive definite matrix to shrink "
            f"towards, but has {faults[0]}"
        )
    return SparseTable(given.names, blocks.rows, blocks.columns, found.scaled)


def _places(table: Table, target: Table) -> list[int]:
    """Where each of the target's variables is in the table. With no labels, the order decides."""
    n = len(table)
    if len(target) != n:
        raise ValueError(f"{target.name} has {len(target)} variables, but {table.name} has {n}")
    own = [str(label) for label in table.labels or ()]
    theirs = [str(label) for label in target.labels or ()]
    # pandas counts the rows of a table that has no labels, and a list of pairs may count from 1.
    counts = (list[str](), [str(k) for k in range(n)], [str(k + 1) for k in range(n)])
    if not own:  # the target's labels may then be the variables' numbers, in any order
        own = next((count for count in counts if set(count) == set(theirs)), own)
    if not theirs or (set(own) != set(theirs) and (own in counts[:2] or theirs in counts)):
        return list(range(n))

    def fail(reason: str) -> Any:
        raise ValueError(f"{target.name}: {reason}")

    places = list(map(Variables(table.name, own).indexer(fail), theirs))
    if len(set(places)) < n:
        fail("two of its labels name one variable")
    return places
