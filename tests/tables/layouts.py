"""Random matrices and constraints, written as people and their tools write them."""

import random

import numpy as np

WORDS = [
    "oil",
    "gas",
    "gold",
    "corn",
    "1Y",
    "S&P 500",
    "Crude oil",
    "tin",
    "EUR/USD",
    "x_9",
    "cocoa",
]


class Case:
    """A matrix with random unknown entries. Each method gives the rows of one layout."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.n = n = rng.randint(3, 8)
        self.names = rng.sample(WORDS, n)
        values = np.array([[rng.randint(-94, 94) / 100 for _ in range(n)] for _ in range(n)])
        share = rng.choice([0, 0, 0.2, 0.6])
        values[np.array([[rng.random() < share for _ in range(n)] for _ in range(n)])] = np.nan
        values = np.triu(values, 1) + np.triu(values, 1).T
        self.empty = rng.choice([[], [], [], [0], [n - 1], [0, n - 1], [1]])
        values[self.empty] = values[:, self.empty] = np.nan
        self.values = values
        self.delimiter = rng.choice(",,;\t ")
        self.gap = rng.choice(["NA", "NaN", "#N/A", "#DIV/0!"] + [""] * 4 * (self.delimiter != " "))
        self.part = rng.choice(["all", "all", "lower", "upper"])
        self.diagonal = rng.choice(
            ["1", "1", "100%", "NA", "\u2014", "" if self.delimiter != " " else "-"]
        )
        self.stars, self.short = rng.random() < 0.2, rng.random() < 0.3

    def cell(self, i, j):
        if (self.part == "lower" and j > i) or (self.part == "upper" and j < i):
            return ""
        if i == j:
            return self.gap if i in self.empty and self.diagonal[:1] == "1" else self.diagonal
        if np.isnan(value := self.values[i, j]):
            return self.gap
        text = f"{value:.2f}".replace("0.", "." if self.stars else "0.")
        return text.replace(".", "," if self.delimiter == ";" else ".") + "**" * (
            self.stars and float(value) > 0.5
        )

    def row(self, i):
        cells = [self.cell(i, j) for j in range(self.n)]
        return cells[: i + 1] if self.short and self.part == "lower" else cells

    def labelled(self, heads=None, sides=None, corner=""):
        sides = sides or self.names
        return [[corner, *(heads or self.names)]] + [
            [sides[i], *self.row(i)] for i in range(self.n)
        ]

    def both(self):
        return self.labelled(corner=self.rng.choice(["", "term", "Variable"])), self.names

    def other_case(self):
        return self.labelled(sides=[name.upper() for name in self.names]), self.names

    def r_names(self):
        safe = ["".join(c if c.isalnum() or c == "_" else "." for c in name) for name in self.names]
        return self.labelled(["X" * name[0].isdigit() + name for name in safe]), self.names

    def r_unnamed(self):
        heads = [f"V{k + 1}" for k in range(self.n)]
        return self.labelled(heads, [str(k + 1) for k in range(self.n)]), heads

    def no_corner(self):
        rows = self.labelled()
        return [rows[0][1:], *rows[1:]], self.names

    def r_dist(self):
        self.part = "lower"
        rows = [[self.names[i], *self.row(i)[:i]] for i in range(1, self.n)]
        return [["", *self.names[:-1]], *rows], self.names

    def numbered(self):
        form = self.rng.choice(["{}. {}", "({}) {}"])
        sides = [form.format(k + 1, name) for k, name in enumerate(self.names)]
        rows = self.labelled(
            [f"({k + 1})" if "(" in form else str(k + 1) for k in range(self.n)], sides, "Variable"
        )
        extra = [["M", "SD"]] + [[f"{3 + i}.5", "1.2"] for i in range(self.n)]
        means = self.delimiter != ";" and self.rng.random() < 0.5
        return [
            [row[0], *more * means, *row[1:]] for row, more in zip(rows, extra, strict=True)
        ], self.names

    def indexed(self):
        rows = self.labelled(corner="name")
        return [["" if k == 0 else str(k - 1), *row] for k, row in enumerate(rows)], self.names

    def with_statistics(self):
        rows = [[name, *(str(7 + k) for k in range(self.n))] for name in ("Mean", "SD", "N")]
        return self.labelled() + rows, self.names

    def sas(self):
        rows = self.labelled(corner="_NAME_")
        more = [
            [name, "" if self.delimiter != " " else ".", *["5"] * self.n]
            for name in ("MEAN", "STD", "N")
        ]
        return [["_TYPE_", *rows[0]], *more, *(["CORR", *row] for row in rows[1:])], self.names

    def spss(self):
        self.delimiter = "\t" if self.delimiter == " " else self.delimiter
        rows = [["", "", *self.names]]
        for i, name in enumerate(self.names):
            rows += [
                [name, "Pearson Correlation", *self.row(i)],
                ["", "Sig. (2-tailed)", *["0"] * self.n],
                ["", "N", *["50"] * self.n],
            ]
        return rows, self.names

    def wrapped(self):
        self.delimiter, self.gap, self.part, self.diagonal = " ", "NA", "all", "1"
        rows, width, out = self.labelled(), self.rng.randint(2, 4), []
        for first in range(1, self.n + 1, width):
            out += [[row[0], *row[first : first + width]] for row in rows]
        return out, self.names

    def long(self):
        pairs = [(i, j) for i in range(self.n) for j in range(self.n) if i != j]
        pairs = [
            (i, j) for i, j in pairs if {"all": True, "lower": j < i, "upper": j > i}[self.part]
        ]
        heading = self.rng.choice([[], [["var1", "var2", "r"]]])
        return heading + [
            [self.names[i], self.names[j], self.cell(i, j)] for i, j in pairs
        ], self.names

    def header_only(self):
        units = [[f"unit{k}" for k in range(self.n)]] * (
            self.delimiter != " " and self.rng.random() < 0.2
        )
        return [self.names, *units, *map(self.row, range(self.n))], self.names

    def rows_only(self):
        return self.labelled()[1:], self.names

    def unlabelled(self):
        return list(map(self.row, range(self.n))), None

    def text(self, rows, notes=True):
        pick = self.rng.choice
        above = pick([[], [], [["Correlations"], []], [["Desk 3, as of 2024"]]]) * notes
        below = pick([[], [], [["Source: risk desk"]], [[], ["** p < .01"]]]) * notes
        lines = (
            self.delimiter.join(f'"{c}"' if self.delimiter in c else c for c in row)
            for row in above + rows + below
        )
        return "\n".join(lines) + "\n"

    # Constraints, whose unknown entries are those on which the file is silent.

    def part_of_the_variables(self):
        keep = [self.rng.sample(range(self.n), self.rng.randint(2, self.n)) for _ in range(2)]
        self.part, seen = "all", np.zeros((self.n, self.n), bool)
        seen[np.ix_(*keep)] = True
        self.values = np.where(seen | seen.T, self.values, np.nan)
        rows = [[self.names[i], *(self.cell(i, j) for j in keep[1])] for i in keep[0]]
        return [["", *(self.names[j] for j in keep[1])], *rows], self.names

    def listed(self):
        pairs = np.argwhere(np.triu(~np.isnan(self.values), 1))
        self.part, heading = "all", self.rng.choice([[], [["a", "b", "bound"]]])
        return heading + [
            [self.names[i], self.names[j], self.cell(i, j)] for i, j in pairs
        ], self.names


MATRICES = [
    Case.both, Case.other_case, Case.r_names, Case.r_unnamed, Case.no_corner, Case.r_dist,
    Case.numbered, Case.indexed, Case.with_statistics, Case.sas, Case.spss, Case.wrapped, Case.long,
    Case.header_only, Case.rows_only, Case.unlabelled,
]  # fmt: skip
CONSTRAINTS = [
    Case.both, Case.other_case, Case.no_corner, Case.header_only, Case.rows_only, Case.unlabelled,
    Case.part_of_the_variables, Case.listed,
]  # fmt: skip
