"""Tables as people and their tools save them, from the folder of outside problems."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sqp_jax as sj
from sqp_jax._command.cli import main
from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.reading import read_table
from sqp_jax._tables.repair.constraints import from_file

LABELLED = (
    "lower_blank_diagonal.csv r_na_diagonal.csv apa.csv stars.csv spss.csv sas.csv stata.txt "
    "long.csv note_below.csv numpy_header.csv r_console.txt r_wrapped.txt side_note.xlsx "
    "macro.xlsm pandas_multiindex.csv"
)


@pytest.fixture
def files(data, monkeypatch):
    monkeypatch.chdir(data / "files")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    return pd.read_csv("clean.csv", index_col=0)


def read(name, **dialect):
    table = read_table(name, Dialect(**dialect))
    values = table.symmetric()
    return np.where(np.eye(len(values)) * np.isnan(values), 1, values), table.labels


def test_each_layout_gives_the_clean_matrix(files):
    for name in (*LABELLED.split(), "r_no_names.csv", "plink.ld.gz", "units_row.csv"):
        values, labels = read(name)
        np.testing.assert_array_equal(values, files, name)
        if name in LABELLED:
            assert [label.lower() for label in labels] == list(files), name
    np.testing.assert_array_equal(read("two_tables.xlsx", range="A2:E6")[0], files)
    np.testing.assert_array_equal(read("triangle_no_diagonal.dat", diagonal="absent")[0], files)


def test_an_empty_variable_is_kept(files):
    for name in ("last_variable_empty.csv", "first_variable_empty.csv", "excel_errors.csv"):
        values, _ = read(name)
        assert values.shape == (4, 4) and sorted(np.isnan(values).sum(axis=0)) == [1, 1, 1, 3]


def test_doubtful_files_are_refused(files):
    for name, message in {
        "two_tables.xlsx": "A2:E6",
        "truncated.csv": "'corn'.* has no row",
        "formulas_never_calculated.xlsx": "open.*save",
        "dash.csv": "--dash",
    }.items():
        with pytest.raises(ValueError, match=message):
            read(name)


def test_constraint_files(files, tmp_path, capsys):
    def repair(*flags):
        output = str(tmp_path / "out.csv")
        assert main(["repair", "clean.csv", "--force", "--json", "-o", output, *flags]) == 0
        return pd.read_csv(output, index_col=0), json.loads(capsys.readouterr().out)

    for name, pair in {"blanks": [1, 2], "one_triangle": [0, 1], "pairs": [0, 1]}.items():
        X, facts = repair("--fixed", f"fixed_{name}.csv")
        assert X.iloc[*pair] == files.iloc[*pair] and facts["applied"]["fixed"] == 1
    for name in ("weights_one_row.csv", "weights_column.xlsx"):
        assert repair("--weights", name)[1]["distance"] == pytest.approx(1.12864, abs=1e-5)
    assert not sj.read_tntp("no_toll_net.tntp", "no_toll_trips.tntp", toll_factor=1).toll.any()


@pytest.fixture
def edited(data, monkeypatch, tmp_path, capsys):
    """Run a command among the edited files, for its exit code, its JSON and what it wrote."""
    monkeypatch.chdir(data / "edited")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def run(command):
        output = tmp_path / "out.csv"
        output.unlink(missing_ok=True)
        code = main([*command.split(), "--json", *["-o", str(output)] * ("check" not in command)])
        written = pd.read_csv(output, index_col=0) if output.exists() else None
        return code, json.loads(capsys.readouterr().out), written

    return run


LEFT_OUT = {
    "pandas_stack.csv": "level_0",
    "pandas_multiindex.xlsx": "energy",
    "pivot_total.xlsx": "Grand Total",
    "side_column.xlsx": "SCR",
    "pairs_with_date.csv": "date",
    "stata_correlate.log": "obs=120",
    "stata_pwcorr.log": "0.0123",
    "apa_reliabilities.csv": "(.80)",
    "sas_both.csv": "COV",
    "zero_padded.ld": "zeros above",
}


def test_extras_are_left_out_and_named(edited):
    five = pd.read_csv("five.csv", index_col=0)
    for name in (*LEFT_OUT, "spacer.xlsx", "numbered.xlsx", "last_row.xlsx", "matlab_literal.txt"):
        np.testing.assert_array_equal(read(name)[0], five, name)
        assert LEFT_OUT.get(name, "") in json.dumps(edited(f"check {name}")[1]["read"])
    values, labels = read("labels_last.csv")
    np.testing.assert_allclose(values, five.loc[list(labels), list(labels)], atol=0.0051)
    assert read("sas_both.csv", role="covariances")[0][0, :2].tolist() == [400, 630]
    assert np.isnan(read("bloomberg_na.csv")[0]).sum() == 2
    assert "--encoding" in edited("check cp1250.csv")[1]["read"][0]["notes"][0]
    assert read("cp1250.csv", encoding="cp1250")[1][0] == "z\u0142oto"


def test_slips_are_refused(edited):
    for command, message in {
        "check short_row.csv": "a cell short.*corn",
        "check percent_unit_diagonal.xlsx": "entries look like percentages",
        "check returns.csv": "observations",
        "check struct.mat": "struct",
        "repair five.csv --fixed fixed_misspelt.csv": "'oill'",
        "repair five.csv --fixed fixed_three_names.csv": "3 columns name variables",
        "repair five.csv --weights weights_thousands.csv": "--decimal point",
        "repair two_sheets.xlsx --sheet corr --fixed two_sheets.xlsx": "two_sheets.xlsx:",
    }.items():
        code, facts, written = edited(command)
        assert code == 2 and written is None and re.search(message, facts["error"]), command


def test_edited_constraint_files(edited):
    five = pd.read_csv("five.csv", index_col=0)
    for arguments, kept in {
        "five.csv --fixed fixed_yes_no.csv": [[0, 1]],
        "five.csv --fixed fixed_with_reason.csv": [[0, 1], [2, 3]],
        "two_sheets.xlsx:corr --fixed two_sheets.xlsx:fixed": [[0, 1]],
    }.items():
        X = edited(f"repair {arguments}")[2]
        assert np.argwhere(np.triu(five == X, 1)).tolist() == kept
    matrix = read_table("five.csv", Dialect())
    assert from_file(matrix, "upper", "bounds_min_max.csv").values[0, 1] == 0.95
    assert from_file(matrix, "lower", "bounds_min_max.csv").values[0, 1] == 0.8
    assert from_file(matrix, "weights", "weights_r.csv").values.tolist() == [[5, 1, 2, 1, 1]]
    thousands = from_file(matrix, "weights", "weights_thousands.csv", Dialect(decimal="."))
    assert thousands.values.tolist() == [[1200, 900, 2500, 1, 1]]


def test_edited_networks_and_limits(edited):
    trips, braess = "../traffic/Braess_trips.tntp", "../traffic/Braess_net.tntp"
    for name in ("blank_cell", "two_word_heading", "other_order"):
        flows = edited(f"traffic {name}.tntp {trips}")[2]["flow"]
        np.testing.assert_allclose(flows, [4, 2, 2, 2, 4], atol=1e-3)
    assert sj.read_tntp("toll_cents.tntp", trips, toll_factor=1).toll.tolist() == [0, 0, 0, 7, 0]
    for name in ("by_link", "one", "from_to", "thousands"):
        flows = edited(f"traffic {braess} {trips} --limits limits_{name}.csv")[2]["flow"]
        np.testing.assert_allclose(flows, [3.75, 2.25, 2.25, 1.5, 3.75], atol=1e-3)
    assert (
        "limits nothing"
        in edited(f"traffic {braess} {trips} --limits limits_empty.csv")[1]["error"]
    )


def test_sparse_formats_bounds_and_tags(edited, data, monkeypatch):
    three, five = read("../sparse/three.csv")[0], read("five.csv")[0]
    monkeypatch.chdir(data / "sparse")
    band = [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]]
    for name, wanted in {
        "valid.mtx": [[1, 0.5], [0.5, 1]],
        "s_csr.npz": sparse.load_npz("s_csr.npz").toarray(),
        "r_sparse.txt": band,
        "band_pairs.csv": np.where(band, band, np.nan),
        "band_pairs.csv:absent=zero": band,
        "triplets_savetxt.txt": three,
        "r_knitr.txt": five,
    }.items():
        np.testing.assert_array_equal(read(name)[0], wanted, name)
    assert read("matlab_scaled.txt", role="covariances")[0][0, :2].tolist() == [4e-4, 3.6e-4]
    assert edited("repair three_named.csv --fixed mask.mtx")[2].iloc[0, 1] == 0.9
    X = edited("repair three_named.csv --upper minmax.csv")[2]
    assert X.loc["oil", "gas"] > 0.2 and X.loc["oil", "gold"] <= 0.6
    for files in ("thru", "through", "short_heading"):
        for trips in ("trips", "comma_trips"):
            _, facts, found = edited(f"traffic {files}_net.tntp {trips}.tntp")
            assert found["flow"].tolist() == [0, 0, 10, 10] and facts["first_thru_node"] == 4
    found = edited("traffic early_heading_net.tntp ../traffic/Braess_trips.tntp")[2]
    np.testing.assert_allclose(found["flow"], [4, 2, 2, 2, 4], atol=1e-3)
