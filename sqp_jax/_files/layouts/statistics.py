"""SPSS and SAS, which give each variable several rows and name the statistic in each."""

import re

from sqp_jax._files.cells import TEXT
from sqp_jax._files.grid import Grid, Row

_CORRELATION = re.compile(
    r"CORR|(?i:.*(correlation|korrelation|corr\u00e9lation|correlaci\u00f3n|pearson).*)"
)
_COVARIANCE = re.compile(r"COV|Covariance")
_OTHER = re.compile(r"N|MEAN|STD|SUMWGT|(Sig\.|Signifikanz|Sum of Squares|p-value).*")
_COLUMNS = 3  # the statistic's name stands within this many columns of the left edge


def correlation_rows(grid: Grid) -> tuple[list[Row], set[int]]:
    """The rows less those of other statistics, and the numbers of the rows that were left out."""
    margin = min((row.start for row in grid.rows if row.numbers), default=0)
    for column in range(margin, margin + _COLUMNS):
        named = [(row, row.cell(column)) for row in grid.rows if row.kind(column) == TEXT]
        others = {row.number for row, name in named if _OTHER.fullmatch(name)}
        found = [
            {row.number for row, name in named if kind.fullmatch(name) and row.extent > column + 1}
            for kind in (_CORRELATION, _COVARIANCE)
        ]
        # A statistic's name repeats, as a variable's does not.
        kinds = [
            rows for rows in found if len(rows) > len({n for r, n in named if r.number in rows})
        ]
        if len(kinds) > 1:
            grid.fail(
                "it holds both correlations and covariances; keep one, or choose it with --range"
            )
        if kinds:
            return [row for row in grid.rows if row.number not in others], others
    return grid.rows, set()
