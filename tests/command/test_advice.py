"""Messages give advice that can be followed, in the command's own terms."""

import itertools
import json
import random
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import sqp_jax as sj
from sqp_jax._command.cli import main
from sqp_jax._tables.dialect import CHOICES
from tests.tables import edits
from tests.tables.layouts import MATRICES, Case
from tests.traffic.test_tntp import NET, TRIPS

RANGE = r"[A-Z]+\d+:[A-Z]+\d+"


def remedies(message, words):
    """For each option that a message names, the command lines that try its values."""
    tried = {
        **CHOICES,
        "encoding": ["cp1250", "cp1251", "latin-1"],
        "sheet": re.findall(r"'(\w+)'", message),
        "column": re.findall(r"column[ =](\w+)", message),
        "range": [*re.findall(RANGE, message), "A1:C3", "A1:D4", "B2:D4", "B2:B2"],
    }
    for flag in set(re.findall(r"--([a-z-]+)", message)):
        yield flag, [[*words, f"--{flag}", *filter(None, [v])] for v in tried.get(flag, [""])]
    for file, rest in set(re.findall(r"(\S+\.(?:csv|xlsx)\S*):(\w+=|NAME|[A-Z]+\d+:)", message)):
        option = rest[:-1] if rest.endswith("=") else "sheet" if rest == "NAME" else "range"
        names = [f"{file}:{rest * rest.endswith('=')}{value}" for value in tried[option]]
        yield option, [[name if word == file else word for word in words] for name in names]


@pytest.fixture
def follow(run, monkeypatch):
    """Require that each remedy in a refusal gets past it, and so on for the next refusal."""

    def stop(*_, **__):
        raise ValueError("all was read")

    def refusal(words):
        code, _, message = run("", *words)
        return message if code == 2 and "all was read" not in message else None

    def follow(words, depth=3):
        if not depth or (message := refusal(words)) is None:
            return set()
        followed = set()
        message = re.sub(r"^sqp-jax: \S+ ", "", message)
        for option, attempts in remedies(message, words):
            same = message[:40]
            past = [attempt for attempt in attempts if same not in (refusal(attempt) or "")]
            assert past, (
                words,
                message,
                [Path(w).read_bytes() for w in words if Path(w).is_file()],
            )
            followed |= {option} | follow(past[0], depth - 1)
        return followed

    monkeypatch.setattr("sqp_jax._command.session.solver_options", stop)
    return follow


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


TABLE = [[None, "a", "b", "c"], ["a", 1, 1, 0], ["b", 1, 1, 0], ["c", 0, 0, 1]]
DOUBTFUL = [
    ',a,b,c\na,1,"1,000",0\nb,"1,000",1,0\nc,0,0,1\n',
    ",a,b,c\na,1,-,1\nb,-,1,0\nc,1,0,1\n",
    ",x1,x2,x3\na,1,1,0\nb,1,1,0\nc,0,0,1\n",
    ",a,b,c\na,1,1,0\nb,1,1,0\nc,0,0,1\n\n,a,b,c\na,1,0,0\nb,0,1,0\nc,0,0,1\n",
    "0.5\n0.2,0.3\n",
    "0.5,0.2,0.1\n1,0.3,0\n0.3,1,0\n0,0,1\n",
    "one,two,base,stress\na,b,1,0\na,c,0,1\nb,c,1,1\n",
    'a,"1,200"\nb,3\n',
    "a,b,1,\udc8d\na,c,0,\nb,c,0,\n",
    'link,limit\n1,"1,200"\n',
    "link,morning,evening\n1,500,-\n2,700,600\n",
]


def test_advice_works_for_each_file_of_each_command(follow):
    Path("net.tntp").write_text(NET)
    Path("trips.tntp").write_text(TRIPS)
    paths = [workbook("book.xlsx", one=TABLE, two=TABLE)]
    for k, text in enumerate(DOUBTFUL):
        Path(f"{k}.csv").write_bytes(text.encode(errors="surrogateescape"))
        paths.append(f"{k}.csv")
    commands = ["check {}", "repair {} -o o.csv", "traffic net.tntp trips.tntp --limits {}"]
    commands += [f"repair in.csv -o o.csv --{flag} {{}}" for flag in ("fixed", "upper", "weights")]
    commands += ["nearest in.csv -o o.csv --ceiling {}"]
    followed = set()
    for command, path in itertools.product(commands, paths):
        followed |= follow(command.format(path).split())
    assert followed >= {
        "decimal",
        "dash",
        "labels",
        "range",
        "sheet",
        "diagonal",
        "column",
        "encoding",
    }


def test_advice_works_for_edited_files_of_any_layout(follow):
    followed = set()
    for seed in range(200):
        rng, case = random.Random(seed), Case(seed)
        rows = [list(row) for row in rng.choice(MATRICES)(case)[0]]
        rng.choice([edits.add_row, edits.add_cell, edits.blank_cell, edits.delete_cell])(rng, rows)
        Path("x.csv").write_text(case.text(rows))
        said = rng.choice([[], [], ["--labels", rng.choice(CHOICES["labels"])]])
        followed |= follow(["check", "x.csv", *said])
    assert followed >= {"range", "labels"}


def test_each_file_has_its_own_sheet_range_and_options(run):
    fixed = [["Keep these"], [], ["a", "b"], ["a", "c"]]
    workbook("book.xlsx", fixed=fixed, corr=[[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    code, out, err = run("repair in.csv -o o.csv --json --fixed book.xlsx:fixed:A4:B4")
    assert code == 0 and json.loads(out)["applied"]["fixed"] == 1, err
    Path("w.csv").write_text('a,"1,200"\n')
    Path("comma.csv").write_text(Path("in.csv").read_text().replace(",", ";").replace(".", ","))
    assert "FILE:decimal=" in run("repair comma.csv -o p.csv --weights w.csv --decimal point")[2]
    weighted = sj.repair_correlation("comma.csv", weights="w.csv:decimal=point")
    np.testing.assert_array_equal(
        weighted.matrix, sj.repair_correlation("in.csv", weights=[1200, 1, 1]).matrix
    )
    with pytest.raises(ValueError, match=r"w\.csv:decimal=point or w\.csv:decimal=comma"):
        sj.repair_correlation("in.csv", weights="w.csv")


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ("--min-eigenvalue 2", "--min-eigenvalue must"),
        ("--max-iterations -1", "--max-iterations must"),
        ("--tol -1", "--tol must"),
        ("--decimals 99", "--decimals must"),
        ("--rank 0", "--rank must"),
        ("--max-condition 0.5", "--max-condition must"),
        ("--lower 0,1", "--lower takes a number with no comma, so write 0,1 as 0.1"),
        ("--lower -0,1", "as -0.1"),
        ("--lower 0.5 --upper 0.1", "--lower: row 'a', column 'b' is above --upper"),
        ("--column corr", "no list took its values from a column 'corr'"),
    ],
)
def test_messages_use_flags(run, flags, wanted):
    code, out, err = run(f"repair in.csv -o o.csv --json {flags}")
    assert code == 2 and wanted in err and json.loads(out) == {"error": err[9:-1]}


def test_a_label_is_never_taken_for_an_argument(run):
    Path("max_iterations.csv").write_text(",min_eigenvalue,b\nmin_eigenvalue,1,0.5\nb,0.4,1\n")
    err = run("repair max_iterations.csv -o o.csv")[2]
    assert err.startswith("sqp-jax: max_iterations.csv is not symmetric: row 'min_eigenvalue'")
    assert err.endswith("; --symmetrise takes the mean of the two\n")


def test_every_message_is_json_under_json(run, capsys):
    Path("percent.csv").write_text("100,50\n50,100\n")
    _, out, err = run("repair percent.csv -o - --json")
    assert out.startswith("1.0,0.5") and "percentages" in json.loads(err)["warnings"][0]
    assert "No such file" in json.loads(run("repair none.csv -o - --json")[2])["error"]
    with pytest.raises(SystemExit, match="2"):
        main(["repair", "in.csv", "--json"])
    assert "--output" in json.loads(capsys.readouterr().out)["error"]


def test_a_workbooks_cells_have_their_own_names(run):
    rows = [[], [None, None, "a", "b"], [None, "a", 1, 0.5], [None, "b", "half", 1]]
    assert "cell C4 is not a number" in run("check", workbook("text.xlsx", one=rows))[2]
    rows[3][2] = 0.4
    assert "(cell D3) is 0.5" in run("check", workbook("slip.xlsx", one=rows))[2]


def test_a_listing_is_not_blamed_for_its_labels(run):
    Path("out.log").write_text("Table of oil and gas\n oil gas gas\noil 1 0.5 7\ngas 0.5 1 7\n")
    err = run("check out.log")[2]
    assert "not understood" in err and "CSV" in err and "label" not in err
