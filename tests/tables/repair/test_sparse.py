"""Repairs with `sparse=True`, held to the dense repair of the same table."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sqp_jax as sj
from benchmarks.problems import kinship
from benchmarks.reference import correlation_instance, exact
from tests.helpers import compilations

BROKEN = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
VALID = np.array([[1, 0.123456], [0.123456, 1]])


def shuffled(*blocks):
    """The table, and where each variable of the blocks went."""
    table = sparse.csr_array(sparse.block_diag(blocks))
    order = np.random.default_rng(0).permutation(table.shape[0])
    return table[order][:, order], np.argsort(order).tolist()


def test_valid_blocks_are_left_alone_and_the_rest_are_nearest():
    table, at = shuffled(BROKEN, VALID, [[1]], kinship(60, largest=16), np.ones((2, 2)))
    given = table.copy()
    report = sj.repair_correlation(table, sparse=True)
    X, C = report.matrix.toarray(), table.toarray()
    assert isinstance(report.matrix, sparse.csr_array) and (table != given).nnz == 0
    np.testing.assert_allclose(X, exact(correlation_instance(C)), atol=1e-6)
    assert np.array_equal(X, X.T) and (np.diag(X) == 1).all() and not X[C == 0].any()
    assert X[at[3], at[4]] == VALID[0, 1] and np.linalg.cholesky(X).any()
    assert report.distance == pytest.approx(np.linalg.norm(X - C))
    assert report.min_eigenvalue_before == pytest.approx(-0.8)
    assert report.min_eigenvalue_after == pytest.approx(np.linalg.eigvalsh(X)[0], abs=1e-14)
    assert set(report.moved[0][:2]) < set(at[:3]) and "68 x 68" in repr(report)
    again = sj.repair_correlation(report.matrix, sparse=True)
    assert not again.problems and (again.matrix != report.matrix).nnz == 0
    assert isinstance(sj.repair_correlation(shuffled(VALID)[0]).matrix, np.ndarray)


UNKNOWN = np.array([[1, 0.5, np.nan], [0.5, 1, 0.5], [np.nan, 0.5, 1]])
MIXED, AT = shuffled(BROKEN, VALID, [[1]], 0.7 * BROKEN + 0.3 * np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"min_eigenvalue": 0.95},
        {"fixed": [(AT[0], AT[1])], "upper": {(AT[3], AT[5]): -0.2}},
        {"fixed": sparse.coo_array(([1], ([AT[0]], [AT[1]])), MIXED.shape), "weights": {AT[6]: 9}},
        {"lower": -0.3, "weights": {(AT[0], AT[2]): 4}},
        {"equal": [[(AT[0], AT[1]), (AT[3], AT[4])]]},
        {"shrink": True},
        {"max_condition": 4},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_mean_what_they_mean_for_a_dense_table(options):
    deviations = np.geomspace(0.1, 10, 9)
    table = sparse.csc_matrix(MIXED * np.outer(deviations, deviations))
    report = sj.repair_covariance(table, sparse=True, **options)
    if sparse.issparse(options.get("fixed")):
        options = options | {"fixed": [(AT[0], AT[1])]}
    wanted = sj.repair_covariance(table, **options)
    assert isinstance(report.matrix, sparse.csc_matrix) and report.applied == wanted.applied
    np.testing.assert_allclose(report.matrix.toarray(), wanted.matrix, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(report.matrix.diagonal(), table.diagonal())
    assert report.alpha == pytest.approx(wanted.alpha, nan_ok=True)


@pytest.mark.slow
def test_irregular_blocks():
    table = shuffled(BROKEN, UNKNOWN, [[0]], [[0, 0.1], [0.1, 2]], VALID)[0]
    for options in ({}, {"keep_variances": False}, {"decimals": 2}):
        report, wanted = (sj.repair_covariance(table, sparse=s, **options) for s in (True, False))
        assert [cell[:2] for cell in report.filled] == [cell[:2] for cell in wanted.filled]
        assert report.zero_variance == wanted.zero_variance
        assert report.distance == pytest.approx(wanted.distance, abs=1e-5)
        X = report.matrix.toarray()
        if "decimals" in options:  # several roundings are equally near
            assert np.array_equal(X, X.round(2)) and np.linalg.eigvalsh(X)[2] > 1e-9
        else:
            np.testing.assert_allclose(X, wanted.matrix, atol=1e-5)
    conflict = sj.repair_correlation(
        MIXED, sparse=True, fixed=[(AT[i], AT[i - 1 if i else 2]) for i in range(3)]
    )
    assert conflict.matrix is None and set(sum(conflict.conflicts, ())) == set(AT[:3])


@pytest.mark.slow
def test_labels_and_the_picture(branches):
    names = list("abcdefghi")
    frame = pd.DataFrame.sparse.from_spmatrix(MIXED, names, names).iloc[::-1]
    for table in (frame, frame.sparse.to_dense()):
        report = sj.repair_correlation(table, sparse=True)
        wanted = sj.repair_correlation(frame.sparse.to_dense()).matrix
        pd.testing.assert_frame_equal(report.matrix.sparse.to_dense(), wanted, atol=1e-6)
    top = report.plot().subfigs[0]
    assert top.get_suptitle() == "The block that moved most, of 4"
    assert {label.get_text() for label in top.axes[0].get_xticklabels()} == {
        names[k] for k in AT[:3]
    }


def test_a_small_variance_is_no_fault():
    table = sparse.csr_array([[1e-20, 1e-11], [1e-11, 1]])
    report = sj.repair_covariance(table, sparse=True, keep_variances=False)
    assert not report.problems and (report.matrix != table).nnz == 0


def test_nothing_of_the_tables_full_size_is_made():
    n = 60_000
    table = sparse.block_diag([sparse.eye(n - 3), BROKEN], "csr")
    tracemalloc.start()
    try:
        report = sj.repair_correlation(table, sparse=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert report.matrix.nnz == n + 6 and peak < n * n / 20
    assert report.matrix[n - 1, n - 2] == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (sparse.diags([0.6, 1.0, 0.6], [-1, 0, 1], (50_000,) * 2), {}, "block of 50000 variables"),
        (sparse.triu(MIXED), {"symmetrise": True}, "only one triangle"),
        (sparse.csr_array(BROKEN + np.eye(3, k=1)), {}, "not symmetric: row 0, column 1"),
        (sparse.csr_array([[1, np.inf], [np.inf, 1]]), {}, "not finite"),
        (sparse.csr_array(np.ones((2, 3))), {}, "must be a square table"),
        (MIXED * 1j, {}, "real numbers"),
        (MIXED, {"lower": 0.1}, "would be dense"),
        (MIXED, {"upper": np.ones((9, 9))}, "cannot be a whole table"),
        (MIXED, {"fixed": [(0, 9)]}, "not a label"),
        (MIXED, {"shrink": True, "decimals": 2}, "cannot go with decimals"),
    ],
)
def test_bad_input_is_named(table, options, words):
    with pytest.raises(ValueError, match=words):
        sj.repair_correlation(table, sparse=True, **options)


@pytest.mark.slow
def test_a_new_count_of_blocks_compiles_nothing():
    block = [[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]]
    sj.repair_correlation(sparse.block_diag([block] * 10, "csr"), sparse=True)
    with compilations() as seen:
        for count in 11, 40:
            sj.repair_correlation(sparse.block_diag([block] * count, "csr"), sparse=True)
    assert not seen
