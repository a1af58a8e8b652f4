"""Every layout is read exactly, or refused. None is misread."""

import numpy as np
import openpyxl
import pytest

from sqp_jax._tables.constraints import read_constraint
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.reading import read_table
from sqp_jax._tables.table import Table
from tests.tables.layouts import CONSTRAINTS, MATRICES, Case

SEEDS = 250


def save(case, rows, folder, seed):
    """As text, or now and then as a workbook."""
    if seed % 10 or case.delimiter == " ":
        (path := folder / "table.csv").write_text(case.text(rows))
        return path, case.text(rows, notes=False)
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path := folder / "table.xlsx")
    return path, rows


def is_exact(table, case, labels):
    if table.labels is None or labels is None:
        order = list(range(len(table.values))) if table.labels is None else None
    else:
        order = (
            [table.labels.index(k) for k in labels] if set(labels) == set(table.labels) else None
        )
    if order is None or len(order) != case.n:
        return False
    off = ~np.eye(case.n, dtype=bool)
    return np.array_equal(
        table.symmetric()[np.ix_(order, order)][off], case.values[off], equal_nan=True
    )


def outcomes(layout, folder, read, seeds=range(SEEDS)):
    for seed in seeds:
        case = Case(seed)
        rows, labels = layout(case)
        if np.count_nonzero(np.triu(~np.isnan(case.values), 1)) == 0:
            continue
        path, _ = save(case, rows, folder, seed)
        shown = path.read_text() if path.suffix == ".csv" else rows
        try:
            yield is_exact(read(str(path), case), case, labels) or "misread", seed, shown
        except ValueError as error:
            yield "refused", seed, f"{shown}{error}"


def as_matrix(path, case):
    return read_table(path, Dialect())


def as_bounds(path, case):
    return read_constraint(
        path,
        Table(np.eye(case.n), tuple(case.names), "matrix"),
        Dialect().for_another_file("upper"),
    ).dense()


@pytest.mark.parametrize(
    ("layouts", "read"),
    [
        pytest.param(MATRICES[::2], as_matrix, marks=pytest.mark.slow),
        pytest.param(MATRICES[1::2], as_matrix, marks=[pytest.mark.slow, pytest.mark.exhaustive]),
        (CONSTRAINTS, as_bounds),
    ],
    ids=["matrices", "other matrices", "constraints"],
)
def test_read_exactly_or_refused(tmp_path, layouts, read):
    found = [outcome for layout in layouts for outcome in outcomes(layout, tmp_path, read)]
    assert not [outcome for outcome in found if outcome[0] == "misread"]
    assert sum(outcome[0] is True for outcome in found) > 0.95 * len(found) > 1000
