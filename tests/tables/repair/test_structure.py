"""Repairs by shrinking, and with a limited rank or factors."""

import numpy as np
import pandas as pd
import pytest

import sqp_jax as sj
from benchmarks.reference import least_shrinking
from tests.helpers import correlations, nag_shrinking_example

NAMES = list("abcde")
G, TARGET = nag_shrinking_example()
TABLE = pd.DataFrame(G, NAMES, NAMES)
BLOCK = [("a", "b"), ("a", "c"), ("b", "c")]


def test_shrinking_keeps_a_block_and_reports_both_distances():
    report = sj.repair_correlation(TABLE, shrink=True, fixed=BLOCK)
    assert report.alpha == pytest.approx(0.3232, abs=5e-5)
    assert report.distance == pytest.approx(0.5624, abs=5e-5)
    assert report.nearest_distance == sj.repair_correlation(TABLE, fixed=BLOCK).distance < 0.5
    assert report.matrix.iloc[:3, :3].equals(TABLE.iloc[:3, :3])
    np.linalg.cholesky(report.matrix)
    assert "alpha = 0.323" in repr(report) and "nearest valid matrix is at" in repr(report)
    again = sj.repair_correlation(report.matrix, shrink=True)
    assert again.alpha == 0 and not again.problems and again.matrix.equals(report.matrix)


def test_limits_hold_outright_and_as_rounded():
    for seed in range(10):
        C, limit = correlations(seed, 5), 10.0 ** (1 + seed % 5)
        for decimals in (None, 2):
            report = sj.repair_correlation(
                C, max_condition=limit, min_eigenvalue=0.01, decimals=decimals
            )
            low, *_, high = np.linalg.eigvalsh(report.matrix)
            assert low >= 0.01 and high <= limit * low
            least = least_shrinking(C, None, 0.01, limit)
            assert -1e-10 <= report.alpha - least < (0.03 if decimals else 1e-9)
        assert np.array_equal(report.matrix, report.matrix.round(2))
        wild = sj.repair_correlation(1e6 * C, shrink=True, min_eigenvalue=0.01)
        assert 0.01 <= np.linalg.eigvalsh(wild.matrix)[0] < 0.01001
    valid = sj.repair_correlation([[1, 0.9], [0.9, 1]], max_condition=3)
    assert valid.problems == ("a condition number of 19",) and valid.matrix[0][1] == pytest.approx(
        0.5
    )


@pytest.mark.slow
def test_fixed_entries_that_zeros_would_not_suit():
    C = np.array([[1, 0.9, -0.5], [0.9, 1, 0.9], [-0.5, 0.9, 1]])
    report = sj.repair_correlation(C, shrink=True, fixed=[(0, 1), (1, 2)])
    assert report.matrix[0, 2] == pytest.approx(0.62) and "completion" in report.notes[0]
    for fixed, more in (([(0, 1), (1, 2), (0, 2)], {}), ([(0, 1)], {"max_condition": 5})):
        report = sj.repair_correlation(C, shrink=True, fixed=fixed, **more)
        assert report.status == sj.Status.INFEASIBLE and (0, 1) in report.conflicts


@pytest.mark.parametrize(
    "model", [{"rank": 2}, {"factors": 2}, {"factors": 3, "min_eigenvalue": 0.2}]
)
def test_loadings_give_the_covariances(model):
    deviations = np.array([1, 10, 0.01, 3, 5, 0])
    names = [*NAMES, "cash"]
    table = pd.DataFrame(np.pad(G, (0, 1)) * np.outer(deviations, deviations), names, names)
    report = sj.repair_covariance(table.iloc[::-1], **model)
    X, L = report.matrix.loc[names].to_numpy(), report.loadings.loc[names].to_numpy()
    assert list(report.loadings)[:2] == ["factor 1", "factor 2"] and "stationary" in repr(report)
    np.testing.assert_array_equal(np.diag(X), np.diag(table))
    np.testing.assert_allclose(np.triu(L @ L.T, 1), np.triu(X, 1), atol=1e-12)
    own = X[:5, :5] / np.outer(deviations[:5], deviations[:5])
    assert ("no Cholesky factor: use the loadings" in repr(report)) == ("rank" in model)
    if "rank" in model:
        np.testing.assert_allclose(own, sj.low_rank_correlation(G, 2).x, atol=1e-5)
    else:
        assert np.linalg.eigvalsh(own)[0] >= model.get("min_eigenvalue", 1e-9)


@pytest.mark.slow
def test_a_fit_fills_unknown_entries_and_every_kind_is_drawn():
    L = np.linspace(0.3, 0.9, 5)
    C = np.where(np.eye(5), 1, np.outer(L, L))
    C[0, 1] = C[1, 0] = np.nan
    report = sj.repair_correlation(C, factors=1, weights=[1, 2, 1, 1, 3])
    np.testing.assert_allclose(report.loadings[:, 0], L, atol=1e-5)
    assert report.is_global and report.filled == ((0, 1, pytest.approx(L[0] * L[1], abs=1e-5)),)
    for how, title in (({"rank": 2}, "Fitted with rank 2"), ({"shrink": True}, "Shrunk by 0.2603")):
        figure = sj.repair_correlation(TABLE, **how).plot()
        assert figure.subfigs[0].get_suptitle() == title and figure._repr_png_()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rank": 2, "fixed": BLOCK}, "rank cannot go with fixed: a fit"),
        ({"rank": 2, "factors": 2}, "rank cannot go with factors"),
        ({"rank": 2, "min_eigenvalue": 0.1}, "eigenvalues of 0"),
        ({"factors": 2, "lower": 0}, "factors cannot go with lower"),
        ({"factors": 2, "decimals": 0}, "factors cannot go with decimals"),
        ({"factors": 2, "sparse": True}, "factors cannot go with sparse=True"),
        ({"rank": 2, "max_condition": 9}, "two different repairs"),
        ({"shrink": True, "weights": {"a": 2}}, "shrink=True cannot go with weights"),
        ({"shrink": True, "keep_variances": False}, "keep_variances=False"),
        ({"rank": 0}, "rank must be a positive integer"),
        ({"factors": 6}, "factors must be from 1 to 5"),
        ({"max_condition": 0.5}, "at least 1"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        sj.repair_covariance(TABLE, **options)


def test_unknown_entries_and_stacks_get_advice():
    with pytest.raises(ValueError, match="unknown, so it cannot be shrunk"):
        sj.repair_correlation([[1, np.nan], [np.nan, 1]], shrink=True)
    for stack in (np.stack([G] * 3), [G] * 3, [G.tolist()] * 5):
        with pytest.raises(ValueError, match="solve_batch"):
            sj.repair_correlation(stack)
