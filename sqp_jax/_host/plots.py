"""Pictures of a repair and of a solve. They need the `plot` extra."""

import functools
import io
from typing import Any

import numpy as np

from sqp_jax._core.solution import Solution
from sqp_jax._host.extras import need
from sqp_jax._host.labelled import Table
from sqp_jax._host.report import Evidence

_MOST_TICKS = 30
_LONGEST_LABEL = 18


@functools.cache
def _figure_class() -> Any:
    """A figure that needs no window and no pyplot, and still shows in a notebook."""

    class Figure(need("matplotlib.figure", "plot", "plotting").Figure):  # type: ignore[misc]
        def _repr_png_(self) -> bytes:
            self.savefig(buffer := io.BytesIO(), format="png")
            return buffer.getvalue()

    return Figure


def plot_history(solution: Solution) -> Any:
    """A Matplotlib figure of the residual at each iteration, with one line a batch member.

    The solve must have had `history=True`.
    """
    if solution.history is None:
        raise ValueError("the solution has no history: solve with history=True")
    figure = _figure_class()(figsize=(6, 4), layout="constrained")
    _convergence(figure.subplots(), np.asarray(solution.history))
    return figure


def plot_repair(evidence: Evidence) -> Any:
    before, after = evidence.before, evidence.after
    if after is None:
        raise ValueError("there is nothing to plot, as the repair failed")
    figure = _figure_class()(figsize=(13, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.25, 1))
    change = after - before
    reach = np.abs(np.nan_to_num(change)).max() or 1.0
    title = "Correlations before" + (" (grey: unknown)" if np.isnan(before).any() else "")
    panels = (
        (title, before, 1, "RdBu_r"),
        ("After", after, 1, "RdBu_r"),
        ("After minus before", change, reach, "PuOr_r"),
    )
    for axes, (title, values, limit, colours) in zip(top.subplots(1, 3), panels, strict=True):
        axes.set(title=title, facecolor="0.6")
        image = axes.imshow(values, cmap=colours, vmin=-limit, vmax=limit)
        beyond = np.abs(np.nan_to_num(values)).max() > limit * (1 + 1e-9)
        top.colorbar(image, ax=axes, shrink=0.75, extend="both" if beyond else "neither")
        _label(axes, evidence.table)

    row = np.atleast_1d(bottom.subplots(1, 1 if evidence.history is None else 2))
    _spectra(row[0], *evidence.spectra)
    if evidence.history is not None:
        _convergence(row[1], evidence.history)
    return figure


def _label(axes: Any, table: Table) -> None:
    n = len(table.values)
    places = range(0, n, 1 if n <= _MOST_TICKS else -(-n // 10))
    names = [str(table.label(i)) for i in places]
    names = [
        name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…" for name in names
    ]
    style = {"parse_math": False, "fontsize": 9 if len(names) <= 15 else 7}
    axes.set_xticks(places, names, rotation=90 if max(map(len, names)) > 2 else 0, **style)
    axes.set_yticks(places, names, **style)


def _spectra(axes: Any, before: np.ndarray, after: Any) -> None:
    ranks, dots = np.arange(1, len(before) + 1), len(before) <= 60
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(ranks, before[::-1], "o-" if dots else "-", color="tab:orange", label="before")
    axes.plot(ranks, after[::-1], ".--" if dots else "--", color="tab:blue", label="after")
    # The negative eigenvalues are the story, and a few large ones would flatten them.
    depth = -before.min(initial=0)
    if before.max(initial=0) > 30 * depth > 1e-9:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(depth)))
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Eigenvalues", xlabel="rank")
    axes.legend()


def _convergence(axes: Any, history: np.ndarray) -> None:
    for residuals in history.reshape(-1, history.shape[-1]):
        # A residual stands for every iteration since the one measured before it.
        measured = np.flatnonzero((residuals != np.append(residuals[1:], np.nan)) & (residuals > 0))
        axes.plot(measured + 1, residuals[measured], marker="." if len(measured) < 60 else "")
    if any(len(line.get_xdata()) for line in axes.lines):
        axes.set_yscale("log")
        # The first residuals are relative to a start that may be 0.
        low, high = axes.dataLim.intervaly
        axes.set_ylim(min(low, 1e2) / 3, min(high, 1e3) * 3)
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Convergence", xlabel="iteration", ylabel="relative residual")
    axes.grid(alpha=0.3)
