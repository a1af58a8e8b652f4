"""Tells a *margin* from a variable that has lost its label.

A margin is a row or a column beside the matrix, such as a total or a volatility. It is left out,
and named in the report. If neither its name nor its cells show that it is one, the file is refused:
it may be cut short, or a label may be misspelt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import words
from sqp_jax._tables.formats.cells import BLANK, NUMBER, TEXT
from sqp_jax._tables.formats.grid import Row

# The kind of table is judged from this many variables, so that a large file is not read twice.
_SAMPLE = 30
_PRINTED = 0.005  # how far printing to two decimals may move an entry


class Body(NamedTuple):
    """The rows and the columns whose labels stand on both axes, in the order of the columns."""

    rows: list[Row]
    columns: list[int]
    # Whether any number stands above the diagonal, and below it.
    has_upper: bool
    has_lower: bool
    # The largest size of an entry: 1 for correlations, 100 for percentages, or else infinite.
    bound: float

    @classmethod
    def of(cls, rows: list[Row], columns: list[int], dialect: Dialect) -> "Body":
        sample = np.array([[row.value(c) for c in columns[:_SAMPLE]] for row in rows[:_SAMPLE]])
        if not dialect.is_for_a_matrix or not sample.size:
            return cls(rows, columns, False, False, np.inf)
        known, largest = ~np.isnan(sample), np.abs(np.nan_to_num(sample)).max()
        is_percent = largest == 100 and np.all(sample.diagonal() == 100)
        bound = (
            100 if is_percent else 1 if largest <= 1 and dialect.role == "correlations" else np.inf
        )
        upper, lower = np.triu(known, 1).any(), np.tril(known, -1).any()
        return cls(rows, columns, bool(upper), bool(lower), bound)

    def has_margin_in_column(self, label: str, column: int) -> bool:
        before = sum(c < column for c in self.columns)
        line = [(row, column) for row in self.rows]
        return self._is_margin(label, line, upper=line[:before], lower=line[before:])

    def has_margin_in_row(self, label: str, row: Row) -> bool:
        before = sum(other.number < row.number for other in self.rows)
        line = [(row, column) for column in self.columns]
        return self._is_margin(label, line, upper=line[before:], lower=line[:before])

    def _is_margin(
        self,
        label: str,
        line: list[tuple[Row, int]],
        upper: list[tuple[Row, int]],
        lower: list[tuple[Row, int]],
    ) -> bool:
        """Whether a row or a column, given by its cells in each triangle, is no variable's."""
        if words.is_statistic(label):
            return True
        kinds = [row.kind(column) for row, column in line]
        filled = len(kinds) - kinds.count(BLANK)
        too_large = sum(abs(row.value(column)) > self.bound for row, column in line[:_SAMPLE])
        if 2 * kinds.count(TEXT) > filled or 2 * too_large > min(len(line), _SAMPLE):
            return True
        if self.has_upper == self.has_lower:
            return self.has_upper and not filled
        # A variable has no numbers in the triangle that the table leaves empty.
        empty = lower if self.has_upper else upper
        return 2 * sum(row.kind(column) == NUMBER for row, column in empty) > max(len(empty), 1)


def on_both_axes(values: np.ndarray, labels: Sequence[str] | None, dialect: Dialect) -> list[int]:
    """The margins at the table's edges that have both a row and a column, as a grand total has."""
    kept, found = list(range(len(values))), list[int]()
    for end in (-1, 0):
        while len(kept) > 2:
            edge, others = kept[end], kept[:-1] if end else kept[1:]
            if not _is_border(values, edge, others, labels, dialect):
                break
            kept, found = others, [*found, edge]
    return found


def _is_border(
    values: np.ndarray, edge: int, others: list[int], labels: Sequence[str] | None, dialect: Dialect
) -> bool:
    label, other_labels = (labels[edge], [labels[i] for i in others]) if labels else ("", [])
    line = np.where(np.isnan(values[edge, others]), values[others, edge], values[edge, others])
    corner, diagonal = values[edge, edge], values.diagonal()[others]
    if np.isnan(line).any():
        return False
    inner = values[np.ix_(others[:_SAMPLE], others)]
    with np.errstate(invalid="ignore"):
        sums = np.nansum(inner, axis=1), np.nansum(values[np.ix_(others, others[:_SAMPLE])], axis=0)
        slack = _PRINTED * np.abs(np.nan_to_num(inner)).max() * len(others) ** 0.5
        # Where all entries are equal, each variable is the mean of the others.
        is_total = np.ptp(line) > 0 and any(
            np.all(np.abs(total / count - line[:_SAMPLE]) <= slack / count**0.5)
            for total in sums
            for count in (1, len(others))
        )
    if dialect.role != "correlations":
        return is_total and words.is_total(label)
    # Among correlations, a variable has the same diagonal entry as the others.
    unit = next((unit for unit in (1, 100) if np.mean(diagonal == unit) > 0.5), None)
    if unit is None and not np.isnan(diagonal).all():
        return is_total and words.is_total(label)
    if unit is not None and abs(corner - unit) <= _PRINTED * unit:
        return False
    too_large = np.mean(np.abs(line) > (unit or 1)) > 0.5 and not np.any(
        np.abs(inner) > (unit or 1)
    )
    is_named = words.is_statistic(label) or words.is_attribute(label, other_labels)
    # With no diagonal to compare with, or one that is to be reset, a name proves nothing.
    by_name = is_named and unit is not None and dialect.diagonal != "present"
    return bool(by_name or (is_total and (unit or is_named)) or (too_large and label))
