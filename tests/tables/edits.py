"""The edits that people make to a table, by intent or by a slip. Each changes rows in place."""

import csv
import io

import openpyxl

# Headings of columns and rows that are no variables, each with a way to make up its cells.
EXTRAS = [
    ("Total", lambda rng: f"{rng.uniform(-1, 4):.2f}"),
    ("Volatility", lambda rng: f"{rng.uniform(0.1, 0.4):.2f}"),
    ("p-value", lambda rng: f"{rng.uniform(0, 0.2):.3f}"),
    ("SCR", lambda rng: str(rng.randint(1000, 9000))),
    ("Score", lambda rng: f"{rng.uniform(0.1, 0.9):.2f}"),
    ("comment", lambda rng: rng.choice(["checked", "see memo", "stale"])),
    ("date", lambda rng: "2024-12-31"),
    ("", lambda rng: ""),
]


def _any_cell(rng, rows):
    cells = [(i, j) for i, row in enumerate(rows) for j, cell in enumerate(row) if cell]
    return rng.choice(cells)


def add_column(rng, rows):
    (name, make), place = rng.choice(EXTRAS), rng.randint(0, len(rows[0]))
    for k, row in enumerate(rows):
        row.insert(place, make(rng) if k else name)


def add_row(rng, rows):
    name, make = rng.choice(EXTRAS)
    rows.insert(rng.randint(1, len(rows)), [name, *(make(rng) for _ in rows[0][1:])])


def add_cell(rng, rows):
    i, j = _any_cell(rng, rows)
    rows[i].insert(j, rng.choice(["", "0.55"]))


def blank_cell(rng, rows):
    i, j = _any_cell(rng, rows)
    rows[i][j] = ""


def blank_column(rng, rows):
    j = rng.randrange(len(rows[0]))
    for row in rows[1:]:
        row[j] = ""


def delete_cell(rng, rows):
    i, j = _any_cell(rng, rows)
    del rows[i][j]


def move_column(rng, rows):
    source, target = rng.sample(range(len(rows[0])), 2)
    for row in rows:
        row.insert(target, row.pop(source))


def move_row(rng, rows):
    source, target = rng.sample(range(1, len(rows)), 2)
    rows.insert(target, rows.pop(source))


def rename(rng, rows):
    """Misspell or replace a label or a heading."""
    words = [(i, j) for i, row in enumerate(rows) for j, c in enumerate(row) if c[:1].isalpha()]
    i, j = rng.choice(words)
    rows[i][j] = rng.choice([rows[i][j] + rows[i][j][-1], "zinc", "Spalte 7"])


EDITS = [
    add_column, add_row, add_cell, blank_cell, blank_column, delete_cell, move_column, move_row,
    rename,
]  # fmt: skip


def save(rng, rows, folder, edit=None):
    """As text with some delimiter, or now and then as a workbook."""
    # A sheet keeps no trace of a cell that was deleted from a row.
    if rng.random() < 0.1 and edit is not delete_cell:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([cell or None for cell in row])
        book.save(path := folder / "edited.xlsx")
    else:
        text = io.StringIO()
        csv.writer(text, delimiter=rng.choice(",,\t"), lineterminator="\n").writerows(rows)
        (path := folder / "edited.csv").write_text(text.getvalue())
    return str(path)
