"""What is left out of a table or a list, and what is refused because it could be a variable's."""

import numpy as np
import pytest

from sqp_jax._tables.dialect import Dialect
from sqp_jax._tables.formats import cells
from sqp_jax._tables.reading import read_table
from sqp_jax._tables.repair.constraints import as_mask, from_file
from sqp_jax._tables.table import Table

NAMES = ("oil", "gas", "gold")
WANTED = [[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]]
PAIRS = "oil,gas,{}/oil,gold,{}/gas,gold,{}"


@pytest.fixture
def save(tmp_path):
    """A file with these lines, which slashes part."""

    def save(lines):
        (tmp_path / "table.csv").write_text(lines.replace("/", "\n") + "\n")
        return str(tmp_path / "table.csv")

    return save


@pytest.mark.parametrize(
    ("lines", "left_out"),
    [
        (
            ",oil,gas,gold,All/oil,1,.9,.7,2.6/gas,.9,1,-.4,1.5/gold,.7,-.4,1,1.3/All,2.6,1.5,1.3,5.4",
            "All",
        ),
        (
            ",oil,gas,gold,Yht/oil,1,.9,.7,.87/gas,.9,1,-.4,.5/gold,.7,-.4,1,.43/Yht,.87,.5,.43,.6",
            "Yht",
        ),
        (",Vol,oil,gas,gold/Vol,,.2,.3,.1/oil,.2,1,.9,.7/gas,.3,.9,1,-.4/gold,.1,.7,-.4,1", "Vol"),
        (",oil,gas,gold/oil,1/gas,.9,1/gold,.7,-.4,1/Weight,.2,.3,.5", "Weight"),
        ("oil,1,,,/gas,.9,1,,/gold,.7,-.4,1,/Mean,.2,.3,.5,", "Mean"),
        (",oil,gas,gold,Score/oil,1,,,.2/gas,.9,1,,.3/gold,.7,-.4,1,.5", "Score"),
        (",oil,gas,gold,,Score/oil,1,.9,.7,,.2/gas,.9,1,-.4,,.3/gold,.7,-.4,1,,.5", "Score"),
        (
            ",oil,p,gas,p,gold,p/oil,1,,.9,.01,.7,.02/gas,.9,.01,1,,-.4,.2/gold,.7,.02,-.4,.2,1,",
            "p",
        ),
        (
            ",oil,,gas,,gold,/oil,1,0,.9,.01,.7,.02/gas,.9,.01,1,0,-.4,.2/gold,.7,.02,-.4,.2,1,0",
            ".02",
        ),
        (
            ",,oil,gas,gold/oil,r,1,.9,.7/oil,p,,0,0/gas,r,.9,1,-.4/gas,p,0,,0/gold,r,.7,-.4,1",
            "p 0",
        ),
        ("x,y,p,r,n/" + PAIRS.format(".01,.9,50", ".02,.7,50", ".2,-.4,50"), "p .01"),
        ("x,y,r/" + PAIRS.format(".9", ".7", "-.4") + "/Total,,1.2", "Total"),
        (PAIRS.format("250,.9", "250,.7", "248,-.4"), "250"),
        (",year,x,y,0/0,2024,oil,gas,.9/1,2024,oil,gold,.7/2,2024,gas,gold,-.4", "year"),
        ("s,x,t,y,r/fuel,oil,fuel,gas,.9/fuel,oil,ore,gold,.7/fuel,gas,ore,gold,-.4", "fuel"),
    ],
)
def test_margins_and_other_columns_are_left_out_and_named(save, lines, left_out):
    table = read_table(save(lines), Dialect())
    assert table.labels == NAMES and np.nan_to_num(table.symmetric(), nan=1).tolist() == WANTED
    assert any(left_out in text for _, text in table.reading.skipped)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            ",oil,gas,gold,Score/oil,1,.9,.7,.2/gas,.9,1,-.4,.3/gold,.7,-.4,1,.5",
            "'Score', has no row",
        ),
        (",oil,gas,gold/oil,1/gas,.9,1/gold,.7,-.4,1/Score,.2,.3,.5", "'Score', has no column"),
        (",oil,gas,gold/oil,1,,/gas,.9,1,/gold,.7,1,", "a cell short"),
        (",oil,gas,gold/oil,100,.9,.7/gas,.9,100,-.4/gold,.7,-.4,100", "diagonal looks like perc"),
        (",oil,gas,gold/oil,-,,/gas,90,-,/gold,70,-40,-", "entries look like percentages"),
        ("  a b ... z/a 1 .5 ... .2/b .5 1 ... .1/.. ... ... ... .../z .2 .1 ... 1", "not whole"),
        (",oil return,gas return/oil return,1,.9", "'gas return', has no row"),
        (",oil,Gas return/oil,1,.9/Gas returns,.9,1", "'Gas return', has no row"),
        ("x,y,pearson,spearman/" + PAIRS.format(*[".5,.6"] * 3), "--column pearson or --column"),
        ("x,y,r,p/" + PAIRS.format(*[",.01"] * 3), "gives no values"),
        ("x,y,r/oil,gas,.9/oil,gold,.7/gas,golld,-.4", "one other pair is missing"),
    ],
)
def test_doubtful_tables_are_refused(save, lines, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(lines), Dialect())


def test_a_variable_may_have_a_margins_name(save):
    correlations = ",a,b,Total/a,1,.2,.7/b,.2,1,.6/Total,.7,.6,1"
    assert read_table(save(correlations), Dialect()).labels == ("a", "b", "Total")
    covariances = ",a,b,Total/a,4,1,2/b,1,9,3/Total,2,3,25"
    assert len(read_table(save(covariances), Dialect(role="covariances")).values) == 3


@pytest.mark.parametrize(
    "lines",
    [
        "1,0,0/.9,1,0/.7,-.4,1",
        "1 .9 .7/0 1 -.4/0 0 1",
        "C = [1 .9 .7; .9 1 -.4; .7 -.4 1];",
        "array([[ 1. ,  0.9,/  0.7],/ [ 0.9,  1. , -0.4],/ [ 0.7, -0.4,  1. ]])",
    ],
)
def test_padding_and_literals(save, lines):
    assert read_table(save(lines), Dialect()).symmetric().tolist() == WANTED


def test_error_values_in_any_language():
    errors = (
        "#N/A,#N/A N/A,#NV,#N/D,#N/B,#\u00a1DIV/0!,#VALEUR!,#WAARDE!,#\u00bfNOMBRE?,#\u041d/\u0414"
    )
    assert all(map(cells.is_missing, [*errors.split(","), "Err:502", "#SAKNAS!"]))
    assert all(map(cells.is_text, ["#1", "#####", "# oil", "#tag"]))


@pytest.mark.parametrize(
    "lines",
    [
        "a;b;fest/oil;gas;WAHR/oil;gold;FALSCH",
        "oil,gold,non/gas,oil,oui",
        ",oil,gas/oil,N,S\u00ed/gas,S\u00ed,N",
        "x,y/oil,gas",
        "a,b,reason/oil,gas,rule 12 of 2024",
        "Risk A,Risk B,why/oil,gas,the regulator",
        ",level_0,level_1/7,oil,gas",
    ],
)
def test_masks_in_any_language(save, lines):
    matrix = Table(np.eye(3), NAMES, "matrix")
    mask = as_mask(matrix, from_file(matrix, "fixed", save(lines)))
    assert np.argwhere(np.triu(mask)).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("role", "lines", "message"),
    [
        ("fixed", "silver,tin/oil,gas", "'silver'"),
        ("fixed", "oil,gas/golld,oill", "'golld'"),
        ("fixed", "oil,gass", "'gass'"),
        ("fixed", "a,b,state/" + PAIRS.format("shut", "open", "open"), "not understood"),
        ("fixed", "a,b,fixed/oil,gas,maybe", "not a number"),
        ("upper", "oill,gass,0/oil,gold,.5", "'oill'"),
        ("upper", "a,b,base,stress/oil,gas,.5,.6", "table.csv:column=base"),
        ("weights", "oill,2/gas,3", "'oill'"),
    ],
)
def test_doubtful_constraints_are_refused(save, role, lines, message):
    with pytest.raises(ValueError, match=message):
        from_file(Table(np.eye(3), NAMES, "matrix"), role, save(lines))
