"""Shrinking towards a given target, labels that must be matched, and flags that are not flags."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
from scipy import sparse

import sqp_jax as sj

NAMES, ORDER = ["oil", "gas", "gold"], ["gold", "oil", "gas"]
C = pd.DataFrame([[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]], NAMES, NAMES)
T = pd.DataFrame([[1, 0.6, 0.1], [0.6, 1, -0.3], [0.1, -0.3, 1]], NAMES, NAMES)
# The least alpha follows from the lowest eigenvalue of C relative to the target.
ALPHA = 1 - 1 / (1 - scipy.linalg.eigvalsh(C, T)[0])


def test_a_target_in_any_form(tmp_path):
    moved = T.loc[ORDER, ORDER[::-1]]
    moved.to_csv(tmp_path / "table.csv")
    moved.stack().rename_axis(["a", "b"]).rename("r").to_csv(tmp_path / "list.csv")
    (100 * moved).rename(index=str.upper).to_csv(tmp_path / "percent.csv")
    scipy.io.mmwrite(tmp_path / "table.mtx", sparse.coo_array(T))
    forms = [moved, T.to_numpy(), T.to_numpy().tolist(), sparse.csr_array(T), *tmp_path.iterdir()]
    for target in (*forms, pd.DataFrame(T.to_numpy()), str(tmp_path / "table.csv")):
        for is_sparse in (False, True):
            report = sj.repair_correlation(C, shrink=target, sparse=is_sparse)
            assert report.alpha == pytest.approx(ALPHA, abs=1e-7)
            np.testing.assert_allclose(report.matrix, C + ALPHA * (T - C), atol=1e-7)
    assert f"towards {target} by" in repr(report) and f"Read {target}" in repr(report)
    assert "towards the identity" in repr(sj.repair_correlation(C, shrink=True))


def test_the_target_of_a_covariance_matrix_gives_only_its_correlations():
    own, other = np.outer(*[[1e-3, 2, 50]] * 2), np.outer(*[[7, 1e4, 0.1]] * 2)
    report = sj.repair_covariance(C * own, shrink=(T * other).loc[ORDER, ORDER])
    np.testing.assert_allclose(report.matrix / own, C + ALPHA * (T - C), atol=1e-7)


@pytest.mark.slow
def test_a_target_with_other_options():
    kept = sj.repair_correlation(C, shrink=T, fixed=[("oil", "gas")])
    assert kept.matrix.loc["oil", "gas"] == 0.9 and 0 < kept.min_eigenvalue_after < 1e-8
    assert kept.matrix.loc["oil", "gold"] == pytest.approx(0.7 + kept.alpha * (0.1 - 0.7))
    clash = sj.repair_correlation(C, shrink=T, fixed=[("oil", "gas"), ("oil", "gold")])
    assert clash.status == sj.Status.INFEASIBLE and "target is not definite" in repr(clash)
    for is_sparse in (False, True):
        found = sj.repair_correlation(C, shrink=T, max_condition=20, sparse=is_sparse)
        assert np.linalg.cond(np.asarray(found.matrix)) == pytest.approx(20)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (C, "positive definite .* negative eigenvalues"),
        (np.ones((3, 3)), "positive definite"),
        (2 * T, "diagonal entries that are not 1"),
        (T.where(T != 0.1), "unknown entries"),
        (T.iloc[:2, :2], "has 2 variables"),
        (T.rename(index={"gas": "tin"}, columns={"gas": "tin"}), "'tin'"),
        (0.3, "True, False or a target matrix"),
    ],
)
def test_a_bad_target_is_named(target, words):
    with pytest.raises(ValueError, match=words):
        sj.repair_correlation(C, shrink=target)


def test_a_target_must_exist():
    with pytest.raises(FileNotFoundError):
        sj.repair_correlation(C, shrink="no such target.csv")


def test_shrink_correlation_matches_labels():
    for target in (T.loc[ORDER, ORDER], T.loc[ORDER], T.to_numpy(), pd.DataFrame(T.to_numpy())):
        assert sj.shrink_correlation(C, target).alpha == pytest.approx(ALPHA)
    with pytest.raises(ValueError, match="lacks the matrix's label 'oil'"):
        sj.shrink_correlation(C, pd.DataFrame(T.to_numpy(), list("xyz"), list("xyz")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "argument"),
    [
        (lambda a: sj.nearest_correlation(C, fixed=a), C == 0.9),
        (lambda a: sj.nearest_correlation(C, weights=a), pd.Series([9.0, 1, 2], NAMES)),
        (lambda a: sj.nearest_matrix(C, ceiling=a), T),
        (lambda a: sj.low_rank_correlation(C, 2, weights=a), abs(T)),
        (lambda a: sj.complete_matrix(C, a), C > 0),
    ],
)
def test_the_other_front_ends_match_labels_too(solve, argument):
    moved = argument.loc[ORDER] if argument.ndim == 1 else argument.loc[ORDER, ORDER]
    np.testing.assert_allclose(solve(moved).x, solve(argument.to_numpy()).x, atol=1e-12)


@pytest.mark.parametrize("value", ["False", "no.csv", 0.5, [0], np.ones(2)])
def test_a_flag_must_be_true_or_false(value):
    for name in ("symmetrise", "sparse", "keep_variances", "history", "progress"):
        with pytest.raises(ValueError, match=f"{name} must be True or False"):
            sj.repair_covariance(T, **{name: value})
    with pytest.raises(ValueError, match="progress must be True or False"):
        sj.solve_batch(sj.nearest_correlation, np.ones((2, 1, 1)), progress=value)


def test_the_usual_spellings_of_a_flag_are_taken():
    for value in (np.True_, 1, 0, None, np.array(False)):
        found = sj.repair_correlation(T.to_numpy(), sparse=value, shrink=value, history=value)
        assert sparse.issparse(found.matrix) == bool(value)
