"""The iterations of Tables 1-4, printed and rerun, from the CSV file of `benchmarks.tables`."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.problems import RANGES


def plot_tables(source: Path, picture: Path) -> None:
    with source.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["method"] not in ("ExactSQP", "default")]
    names = list(dict.fromkeys(row["method"] for row in rows))
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for table, axes in enumerate(figure.subplots(1, len(RANGES), sharey=True), 1):
        for k, name in enumerate(names):
            own = [row for row in rows if (int(row["table"]), row["method"]) == (table, name)]
            for column, style in (("iterations", "o-"), ("printed", "x:")):
                points = [
                    (int(row["n"]), np.mean([float(end) for end in row[column].split(" to ")]))
                    for row in own
                    if row[column]
                ]
                axes.plot(*zip(*points, strict=True), *[style] * bool(points), color=f"C{k}")
        low, high = RANGES[table - 1]
        axes.set(title=f"Table {table}: ({low:g}, {high:g})", xlabel="n")
    figure.axes[0].set(ylabel="iterations", ylim=(0, None))
    keys = [Line2D([], [], color=f"C{k}", marker="o", label=name) for k, name in enumerate(names)]
    keys.append(Line2D([], [], color="grey", marker="x", linestyle=":", label="as printed"))
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(picture, dpi=100)
