"""Handles SPSS and SAS, which give each variable several rows, one for each statistic."""

import dataclasses
import re

from sqp_jax._tables.formats import words
from sqp_jax._tables.formats.cells import BLANK, TEXT
from sqp_jax._tables.formats.grid import HEAD, Grid, Row

_CORRELATION = re.compile(
    r"r|rho|corr?|.*(correlation|korrelation|corr\u00e9lation|correlaci\u00f3n|pearson|spearman).*",
    re.IGNORECASE,
)
_COVARIANCE = re.compile(r"cov|covariance|kovarianz", re.IGNORECASE)
_OTHER = re.compile(r"SUMWGT|(Sig\.|Signifikanz|Sum of Squares|p-value).*")


def wanted_rows(grid: Grid) -> tuple[Grid, set[int]]:
    """The grid less the rows of other statistics, and the numbers of those rows."""
    margin = min((row.start for row in grid.rows if row.numbers), default=0)
    for column in range(margin, margin + HEAD - 1):
        tags = {
            row.number: row.cell(column)
            for row in grid.rows
            if row.kind(column) == TEXT and row.extent > column + 1
        }
        kinds = []
        for pattern in (_CORRELATION, _COVARIANCE):
            found = {number: tag for number, tag in tags.items() if pattern.fullmatch(tag)}
            # A statistic's name repeats, as a variable's does not.
            kinds += [set(found)] * (len(found) > len(set(found.values())))
        if kinds:
            chosen = kinds.pop(-1 if grid.dialect.role == "covariances" else 0)
            others = {
                k for k, tag in tags.items() if _OTHER.fullmatch(tag) or words.is_statistic(tag)
            }
            others = others.union(*kinds)
            rows = _labelled_alike(grid.rows, chosen, others, column)
            kept = [row for row in rows if row.number not in others]
            return dataclasses.replace(grid, rows=kept), others
    return grid, set()


def _labelled_alike(rows: list[Row], chosen: set[int], others: set[int], column: int) -> list[Row]:
    """SPSS names a variable only in the first of its rows, which may not be the chosen one."""
    result, label = [], ""
    for row in rows:
        if row.number in chosen and column and row.kind(column - 1) == BLANK and label:
            row = Row(row.number, [*row.head[: column - 1], label, *row.head[column:]], row.tail)
        label = (row.cell(column - 1) or label) if row.number in others and column else ""
        result.append(row)
    return result
