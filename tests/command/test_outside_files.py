"""Tables as people and their tools save them, from the folder of outside problems."""

import json

import numpy as np
import pandas as pd
import pytest

import sqp_jax as sj
from sqp_jax._command.cli import main
from sqp_jax._files.dialect import Dialect
from sqp_jax._files.reading import read_table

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
