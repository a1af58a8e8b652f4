"""Stress tests, completion, rounding, ties, moving variances and symmetrising, in a repair."""

import io
import warnings

import cvxpy
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import sqp_jax as sj
from benchmarks.problems import factor_correlations
from benchmarks.reference import Instance, correlation_instance, exact
from tests.helpers import compilations
from tests.tables.repair.test_repair import BROKEN, NAMES, assert_valid, frame


def by_cvxpy(C, rules, known=1):
    X = cvxpy.Variable(C.shape, PSD=True)
    cost = cvxpy.Minimize(cvxpy.sum_squares(cvxpy.multiply(known, X - np.nan_to_num(C))))
    cvxpy.Problem(cost, [cvxpy.diag(X) == np.diag(C), *rules(X)]).solve("SCS", eps=1e-10)
    return X.value


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pair_fixed_at_one(sign):
    C = np.array([[1, sign, 0.5], [sign, 1, 0.2 * sign], [0.5, 0.2 * sign, 1]])
    report = sj.repair_correlation(C, fixed=[(0, 1)])
    assert report.conflicts == ((0, 1),) and "singular" in repr(report)
    X = sj.repair_correlation(C, fixed=[(0, 1)], min_eigenvalue=0).matrix
    np.testing.assert_allclose(X[2], [0.35, 0.35 * sign, 1], atol=1e-7)


def test_an_unknown_entry_gets_the_largest_determinant():
    C = np.array([[1, 0.75, np.nan], [0.75, 1, 0.75], [np.nan, 0.75, 1]])
    report = sj.repair_correlation(C)
    assert report.filled == ((0, 2, pytest.approx(0.5625, abs=1e-6)),) and report.distance == 0
    assert np.isnan(report.min_eigenvalue_before) and "before" not in repr(report)
    assert sj.repair_correlation(C, upper={(0, 2): 0.4}).matrix[0, 2] == pytest.approx(0.4)
    S = sj.repair_covariance(C * np.outer([1, 1e3, 1e-3], [1, 1e3, 1e-3])).matrix
    assert S[0, 2] == pytest.approx(0.5625e-3, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_known_entries_move_as_little_as_they_must(seed):
    C, rng = factor_correlations(8, seed, days=12), np.random.default_rng(seed)
    unknown = np.triu(rng.random((8, 8)) < 0.15, 1)
    unknown |= unknown.T
    report = sj.repair_correlation(np.where(unknown, np.nan, C))
    assert_valid(report.matrix)
    wanted = by_cvxpy(C, lambda X: [], 1.0 * ~unknown)
    np.testing.assert_allclose(report.matrix[~unknown], wanted[~unknown], atol=1e-5)
    assert len(report.filled) == unknown.sum() // 2 and not report.notes


@pytest.mark.parametrize("decimals", [1, 2, 4, 7])
def test_a_rounded_matrix_is_valid_as_rounded(decimals):
    C = factor_correlations(20, days=25)
    C[0, 1] = C[1, 0] = C[0, 1].round(1)
    options = {"fixed": [(0, 1)], "lower": -0.75}
    report = sj.repair_correlation(C, decimals=decimals, **options)
    X = np.array([[float(f"{v:.{decimals}f}") for v in row] for row in report.matrix])
    np.testing.assert_array_equal(X, report.matrix)
    assert_valid(X)
    assert X[0, 1] == C[0, 1] and X.min() >= -0.75
    best = sj.repair_correlation(C, **options).distance
    safe = sj.repair_correlation(C, min_eigenvalue=19 / 2 * 10.0**-decimals, lower=-0.75).distance
    assert report.distance <= max(safe, best + 20 * 10.0**-decimals)


def test_a_rounding_that_does_not_exist_is_said():
    report = sj.repair_correlation(BROKEN, decimals=1, lower={(0, 1): 0.12}, upper={(0, 1): 0.18})
    assert report.matrix is None and report.conflicts == ((0, 1),) and "1 decimal" in repr(report)


def test_tied_entries_are_exactly_equal():
    groups = [[(0, 1), (2, 3), (5, 4)], [(0, 2), (1, 3)]]
    labelled = [[(NAMES[i], NAMES[j]) for i, j in group] for group in groups]
    X = sj.repair_correlation(frame(BROKEN), equal=labelled).matrix.to_numpy()
    assert_valid(X)
    assert X[0, 1] == X[2, 3] == X[4, 5] and X[0, 2] == X[1, 3]
    wanted = by_cvxpy(BROKEN, lambda X: [X[g[0]] == X[pair] for g in groups for pair in g[1:]])
    np.testing.assert_allclose(X, wanted, atol=1e-5)
    clash = sj.repair_correlation(BROKEN, equal=groups, fixed=groups[1])
    assert clash.status == sj.Status.INFEASIBLE and sorted(clash.conflicts) == groups[1]
    with pytest.raises(ValueError, match=r"equal\[0\].*'zinc'"):
        sj.repair_correlation(frame(BROKEN), equal=[[("tin", "zinc"), ("tin", "gold")]])


@pytest.mark.slow
def test_variances_that_may_move():
    S = np.array([[0.12, 0.03, 0.02], [0.03, 0.2, 0.01], [0.02, 0.01, 1e-5]])
    assert "keep_variances=False" in repr(sj.repair_covariance(S))
    for last in (1e-5, 0, -0.01):
        S[2, 2] = last
        table = pd.DataFrame(S, list("abc"), list("abc"))
        X = sj.repair_covariance(table, keep_variances=False).matrix
        np.linalg.cholesky(X)
        np.testing.assert_allclose(X.loc[list("abc")], exact(Instance(S)), atol=1e-7)


def test_an_asymmetric_table_is_averaged_only_on_request():
    with pytest.raises(ValueError, match="symmetrise=True"):
        sj.repair_correlation([[1, 0.5], [0.4, 1]])
    report = sj.repair_correlation([[1, 0.5], [0.4, 1]], symmetrise=True)
    assert report.matrix[0][1] == 0.45 and "by up to 0.1" in repr(report)


def test_a_nearly_singular_matrix_is_kept_and_pointed_out():
    C = np.array([[1, 1 - 1e-14], [1 - 1e-14, 1]])
    report = sj.repair_correlation(C)
    np.testing.assert_array_equal(report.matrix, C)
    assert "nearly singular" in repr(report) and "min_eigenvalue" in repr(report)


def test_sparse_input_and_a_path(tmp_path):
    frame(BROKEN).rename(index=str.upper, columns=str.upper).to_csv(tmp_path / "C.csv")
    wanted = exact(correlation_instance(BROKEN))
    for table in (scipy.sparse.csr_array(BROKEN), tmp_path / "C.csv"):
        np.testing.assert_allclose(sj.repair_correlation(table).matrix, wanted, atol=1e-6)


@pytest.mark.slow
def test_small_sizes_share_a_few_programmes():
    with compilations() as seen:
        for n in range(3, 41):
            C = factor_correlations(n, days=40).clip(-1, 1)
            C[0, 1] = C[1, 0] = 1.1
            X = sj.repair_correlation(C).matrix
            np.testing.assert_allclose(X, exact(correlation_instance(C), 1e-9), atol=1e-6)
    assert len(seen) <= 6


@pytest.mark.parametrize(
    "stem", ["Quarterly return of the emerging-market fund no. ", "\u682a\u4fa1"]
)
@pytest.mark.slow
def test_labels_in_a_picture_differ_and_raise_no_warning(stem):
    names = [f"{stem}{k}" for k in range(30)]
    report = sj.repair_correlation(pd.DataFrame(factor_correlations(30, days=30), names, names))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = report.plot()
        figure.savefig(io.BytesIO(), format="png")
    assert len({label.get_text() for label in figure.axes[0].get_yticklabels()}) == 30
