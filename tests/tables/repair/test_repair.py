"""`repair_correlation`, `repair_covariance`, the report and the plots."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

import sqp_jax as sj
from benchmarks.problems import factor_correlations
from benchmarks.reference import correlation_instance, exact
from sqp_jax._tables.repair.plots import figure_class

NAMES = ["=oil", "<b>gas</b>", "$a_$b", "corn", "gold", "tin"]
BROKEN = factor_correlations(6, seed=3, days=12)


def frame(values):
    return pd.DataFrame(values, NAMES, NAMES)


def assert_valid(matrix, diagonal=1):
    matrix = np.asarray(matrix)
    assert matrix.dtype == np.float64
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_array_equal(np.diag(matrix), diagonal)
    np.linalg.cholesky(matrix)


def test_each_kind_of_input_gives_its_own_kind():
    wanted = exact(correlation_instance(BROKEN))
    for table in (BROKEN, BROKEN.tolist(), frame(BROKEN)):
        report = sj.repair_correlation(table)
        assert type(report.matrix) is type(table) and report.converged
        assert_valid(report.matrix)
        np.testing.assert_allclose(report.matrix, wanted, atol=1e-6)
    assert report.matrix.index.tolist() == report.matrix.columns.tolist() == NAMES
    assert report.distance == pytest.approx(np.linalg.norm(wanted - BROKEN), rel=1e-4)
    assert report.min_eigenvalue_before == pytest.approx(np.linalg.eigvalsh(BROKEN)[0])
    assert report.min_eigenvalue_before < 0 < report.min_eigenvalue_after < 1e-6
    i, j = np.unravel_index(np.abs(np.triu(wanted - BROKEN)).argmax(), (6, 6))
    assert report.moved[0][:3] == (NAMES[i], NAMES[j], BROKEN[i, j])


def test_float64_whatever_the_global_setting():
    jax.config.update("jax_enable_x64", False)
    try:
        report = sj.repair_correlation(BROKEN.astype(np.float32))
        assert not jax.config.read("jax_enable_x64")
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_valid(report.matrix)
    np.testing.assert_allclose(report.matrix, exact(correlation_instance(BROKEN)), atol=1e-6)


def test_valid_input_comes_back_unchanged():
    S = np.cov(np.random.default_rng(0).normal(size=(6, 30)) * np.logspace(-4, 4, 6)[:, None])
    report = sj.repair_covariance(S)
    np.testing.assert_array_equal(report.matrix, S)
    assert report.problems == () and report.distance == 0 and "is valid" in repr(report)
    assert sj.repair_correlation([[1]]).matrix == [[1]]


@pytest.mark.parametrize(
    "C", [np.ones((6, 6)), np.corrcoef(np.random.default_rng(0).normal(size=(6, 3))), BROKEN]
)
def test_rank_deficiency_and_variances_of_any_size(C):
    assert_valid(sj.repair_correlation(C).matrix)
    deviations = np.logspace(-9, 9, 6)
    S = C * np.outer(deviations, deviations)
    report = sj.repair_covariance(S)
    assert_valid(report.matrix, np.diag(S))
    np.testing.assert_allclose(
        report.matrix / np.outer(deviations, deviations), sj.repair_correlation(C).matrix, atol=1e-7
    )


def test_a_zero_variance_keeps_its_zero_row_and_is_named():
    S = np.pad(4 * BROKEN, (0, 1))
    report = sj.repair_covariance(pd.DataFrame(S, [*NAMES, "cash"], [*NAMES, "cash"]))
    assert report.zero_variance == ("cash",) and "cash" in repr(report)
    assert not report.matrix["cash"].any()
    assert_valid(report.matrix.iloc[:6, :6], 4)
    assert sj.repair_covariance(np.zeros((2, 2))).matrix.tolist() == [[0, 0], [0, 0]]


def test_unknown_entries_are_filled_in():
    C = 0.1 * np.eye(6) + 0.9
    C[0, 1] = C[1, 0] = C[2, 5] = C[5, 2] = C[3, 4] = np.nan
    report = sj.repair_correlation(C)
    assert_valid(report.matrix)
    assert report.distance < 1e-6 and report.matrix[0, 1] > 0.6
    assert "unknown entries: 2" in repr(report)


def test_constraints_by_label_with_rows_in_another_order():
    table = frame(BROKEN).iloc[::-1]
    report = sj.repair_correlation(
        table,
        fixed=[("gold", "corn")],
        upper={("tin", "=oil"): BROKEN[0, 5] - 0.1},
        lower=pd.DataFrame([[np.nan, -0.999], [np.nan, np.nan]], ["tin", "gold"], ["tin", "gold"]),
        weights=pd.Series({"tin": 4.0}),
        min_eigenvalue=0.01,
    )
    assert report.matrix.index.tolist() == NAMES[::-1]
    X = report.matrix.loc[NAMES].to_numpy()
    assert X[3, 4] == BROKEN[3, 4] and X[0, 5] <= BROKEN[0, 5] - 0.1
    assert np.linalg.eigvalsh(X)[0] >= 0.01
    w, fixed = np.array([1, 1, 1, 1, 1, 4]), np.zeros((6, 6), bool)
    fixed[3, 4] = fixed[4, 3] = True
    instance = correlation_instance(BROKEN, fixed, floor=0.01, H=np.sqrt(np.outer(w, w)))
    instance.upper[0, 5] = instance.upper[5, 0] = BROKEN[0, 5] - 0.1
    np.testing.assert_allclose(X, exact(instance), atol=1e-5)


def test_conflicts_are_named():
    C = np.eye(6)
    C[3:, 3:] = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    pairs = [("corn", "gold"), ("corn", "tin"), ("gold", "tin")]
    report = sj.repair_correlation(frame(C), fixed=[*pairs, ("=oil", "tin")])
    assert report.matrix is None and report.status == sj.Status.INFEASIBLE
    assert sorted(report.conflicts) == pairs and "(corn, gold)" in repr(report)


def test_constraints_that_force_a_singular_matrix():
    C = np.eye(6)
    C[3, 4] = C[4, 3] = 1
    report = sj.repair_correlation(frame(C), fixed=[("corn", "gold")])
    assert report.matrix is None and report.conflicts == (("corn", "gold"),)
    assert "singular" in repr(report)
    np.testing.assert_allclose(
        sj.repair_correlation(C, fixed=C == 1, min_eigenvalue=0).matrix, C, atol=1e-6
    )


def test_labels_stay_text_in_html_and_in_plots():
    report = sj.repair_correlation(frame(BROKEN))
    page = sj.repair_correlation(frame(BROKEN + np.diag([0, 1, 1, 0, 0, 0])))._repr_html_()
    assert "&lt;b&gt;gas" in page and "<b>gas" not in page and "$a_$" not in page
    figure = report.plot()
    figure.savefig(io.BytesIO(), format="png")  # as mathematics, "$a_$b" would not parse
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == NAMES
    np.testing.assert_array_equal(figure.axes[1].images[0].get_array(), report.matrix)


def test_plot_history():
    solution = sj.nearest_correlation(BROKEN, history=True)
    (line,) = sj.plot_history(solution).axes[0].lines
    assert tuple(line.get_xydata()[-1]) == (int(solution.iterations), float(solution.residual))
    with pytest.raises(ValueError, match="history=True"):
        sj.plot_history(solution._with(history=None))


def test_plot_history_compares_solutions_on_given_axes():
    solution = sj.nearest_correlation(BROKEN, history=True)
    gaps = solution._with(history=np.array([np.nan, 0.5, 0.5, np.nan, 0.1, np.nan]))
    batch = solution._with(history=np.array([[1, 0.1], [1, 0.2]]))
    figure = figure_class()()
    left, right = figure.subplots(1, 2)
    assert sj.plot_history({"gaps": gaps, "batch": batch}, ax=right) is figure and not left.lines
    assert [text.get_text() for text in right.get_legend().get_texts()] == ["gaps", "batch"]
    assert right.lines[0].get_xydata().tolist() == [[2, 0.5], [3, 0.5], [5, 0.1]]
    assert right.lines[0].get_color() != right.lines[1].get_color() == right.lines[2].get_color()
    assert len(sj.plot_history([gaps, solution]).axes[0].lines) == 2
    for given, message in [
        ([], "no solution"),
        ([solution, 3], "'solution 1' must be a Solution, but is int"),
        ({"a": solution, "b": solution._with(history=None)}, "'b' has no history"),
    ]:
        with pytest.raises(ValueError, match=message):
            sj.plot_history(given, ax=left)
    assert not left.lines


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ([[1, 0], [0]], {}, "row 1 does not have 2"),
        (np.ones((2, 3)), {}, "square"),
        ([[1, "x"], [0, 1]], {}, "row 0, column 1 is not a real number"),
        ([[1, 0.5], [0.4, 1]], {}, "not symmetric: row 0, column 1 is 0.5"),
        ([[1, np.inf], [np.inf, 1]], {}, "not finite"),
        ([[1, 0], [0, -1]], {}, "row 1, column 1 is a negative variance"),
        (pd.DataFrame(np.eye(2), list("aa"), list("aa")), {}, "same label, 'a'"),
        (pd.DataFrame(np.eye(2), list("ab"), list("ac")), {}, "'c', has no row"),
        (frame(BROKEN), {"fixed": [("tin", "zinc")]}, "'zinc', which is not a label"),
        (frame(BROKEN), {"weights": {"tin": -1}}, "'tin' has -1"),
        (frame(BROKEN), {"lower": 0.5, "upper": 0.2}, "is above upper"),
        (frame(BROKEN), {"min_eigenvalue": 2}, "min_eigenvalue"),
    ],
)
def test_bad_tables_are_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        sj.repair_covariance(table, **options)
