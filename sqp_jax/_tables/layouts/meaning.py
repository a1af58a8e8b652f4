"""Catches tables whose cells are all numbers, but do not mean what they seem to."""

import dataclasses

import numpy as np

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.sparse_table import SparseTable
from sqp_jax._tables.table import Table

# Invalid correlations may be large, but most of them are below this size. Percentages are not, and
# the largest of those has two digits.
_TYPICAL_PERCENTAGE, _LARGE_PERCENTAGE = 2, 10


def as_meant(table: Table | SparseTable, dialect: Dialect) -> Table | SparseTable:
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
