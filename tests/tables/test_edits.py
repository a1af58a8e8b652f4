"""A file with cells or columns added, blanked, moved or renamed is read rightly, or refused."""

import collections
import itertools
import random

import numpy as np
import pytest

from sqp_jax._command.limits import read_limits
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.reading import read_table
from sqp_jax._tables.repair import constraints
from sqp_jax._tables.table import Table
from tests.tables import edits

NAMES = ["oil", "gas", "gold", "corn", "wheat", "cocoa"]
SEEDS = 30
ENDS = np.array([[1, 3], [1, 4], [3, 2], [3, 4], [4, 2], [2, 1]])


def symmetric(rng, make):
    values = np.zeros((len(NAMES), len(NAMES)))
    for i, j in itertools.combinations(range(len(NAMES)), 2):
        values[i, j] = values[j, i] = make()
    return values


def correlations(rng):
    return symmetric(rng, lambda: rng.randint(-94, 94) / 100) + np.eye(len(NAMES))


def as_table(values, keeps=lambda i, j: True):
    cells = [[f"{v:g}" * keeps(i, j) for j, v in enumerate(row)] for i, row in enumerate(values)]
    return [["", *NAMES], *([name, *row] for name, row in zip(NAMES, cells, strict=True))]


def as_list(values, heading):
    pairs = itertools.combinations(range(len(NAMES)), 2)
    return [heading, *([NAMES[i], NAMES[j], f"{values[i, j]:g}"] for i, j in pairs)]


def read_matrix(path):
    table = read_table(path, Dialect())
    values = table.symmetric()
    if np.any(np.abs(values.diagonal() - 1) > 0.1):
        raise ValueError("the command refuses a diagonal that is far from 1")
    if sorted(table.labels or ()) != sorted(NAMES):
        return np.zeros(1)
    order = [table.labels.index(name) for name in NAMES]
    return values[np.ix_(order, order)][np.triu_indices(len(NAMES), 1)]


def read_constraint(role):
    def read(path):
        matrix = Table(np.eye(len(NAMES)), tuple(NAMES), "matrix")
        table = constraints.from_file(matrix, role, path)
        if role == "weights":
            weights = constraints.weights_by_variable(matrix, table)
            return np.zeros(1) if weights is None else np.where(weights == 1, np.nan, weights)
        if role == "fixed":
            values = np.where(constraints.as_mask(matrix, table), 1, np.nan)
        else:
            values = constraints.spread(matrix, role, table, np.nan)
        return values[np.triu_indices(len(NAMES), 1)]

    return read


def upper(values):
    return values[np.triu_indices(len(NAMES), 1)]


def table_case(keeps):
    def case(rng):
        values = correlations(rng)
        return as_table(values, keeps), read_matrix, upper(values)

    return case


def list_case(rng):
    values = correlations(rng)
    heading = rng.choice(
        [["a", "b", "corr"], ["level_0", "level_1", "0"], ["Var1", "Var2", "value"]]
    )
    return as_list(values, heading), read_matrix, upper(values)


def bounds_case(rng):
    values = correlations(rng)
    rows = rng.choice([as_table(values), as_list(values, ["first", "second", "max"])[:6]])
    wanted = upper(values)
    wanted[len(rows) - 1 if len(rows[0]) == 3 else len(wanted) :] = np.nan
    return rows, read_constraint("upper"), wanted


def mask_case(rng):
    values = symmetric(rng, lambda: rng.random() < 0.4)
    values[0, 1] = values[1, 0] = values[2, 3] = values[3, 2] = 1
    listed = as_list(values, ["a", "b", "fixed"])
    bare = [row[:2] for row in listed if row[2] != "0"]
    rows = rng.choice([as_table(values), listed, bare])
    return rows, read_constraint("fixed"), np.where(upper(values), 1, np.nan)


def weights_case(rng):
    weights = np.array([rng.choice([0.5, 2, 7, 30]) for _ in NAMES])
    rows = [["name", "weight"], *([a, f"{w:g}"] for a, w in zip(NAMES, weights, strict=True))]
    return rows, read_constraint("weights"), weights


def limits_case(rng):
    wanted, links = np.full(len(ENDS), np.nan), rng.sample(range(len(ENDS)), rng.randint(3, 6))
    wanted[links] = [rng.choice([1.5, 90, 3500]) for _ in links]
    keys = rng.choice([slice(0, 1), slice(1, 3), slice(0, 3)])
    rows = [[*map(str, [k + 1, *ENDS[k]][keys]), f"{wanted[k]:g}"] for k in links]

    def read(path):
        limits = read_limits(path, ENDS, Dialect(role="limits"))[0]
        return np.where(np.isinf(limits), np.nan, limits)

    return [[*["link", "from", "to"][keys], "limit"], *rows], read, wanted


CASES = {
    "full": table_case(lambda i, j: True),
    "lower": table_case(lambda i, j: j <= i),
    "upper": table_case(lambda i, j: j >= i),
    "list": list_case,
    "bounds": bounds_case,
    "mask": mask_case,
    "weights": weights_case,
    "limits": limits_case,
}
# How many entries an edit may leave unknown, because it took their cells away.
MAY_LOSE = {edits.blank_cell: 1, edits.delete_cell: 1, edits.blank_column: len(NAMES) - 1}


def outcomes(case, folder, seeds):
    for edit, seed in itertools.product(edits.EDITS, seeds):
        rng = random.Random(seed)
        rows, read, wanted = case(rng)
        edit(rng, rows)
        try:
            found = read(edits.save(rng, rows, folder, edit))
        except ValueError as error:
            yield "refused", edit.__name__, rows, error
            continue
        is_right = found.shape == wanted.shape and np.all((found == wanted) | np.isnan(found))
        lost = is_right and np.sum(np.isnan(found) & ~np.isnan(wanted))
        yield (
            "right" if is_right and lost <= MAY_LOSE.get(edit, 0) else "misread",
            edit.__name__,
            rows,
            found,
        )


@pytest.mark.parametrize("name", CASES)
def test_an_edited_file_is_read_rightly_or_refused(tmp_path, name):
    found = list(outcomes(CASES[name], tmp_path, range(SEEDS)))
    assert not [outcome for outcome in found if outcome[0] == "misread"]
    right = collections.Counter(edit for verdict, edit, *_ in found if verdict == "right")
    # Edits that are made on purpose should seldom cost the user a refusal.
    assert min(right["add_column"], right["move_row"], right["move_column"]) > 0.7 * SEEDS
