"""Pictures of a repair and of a solve. They need the `plot` extra."""

import functools
import io
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqp_jax._core.solution import Solution
from sqp_jax._tables.extras import need
from sqp_jax._tables.table import Table

# Up to this order every variable is labelled, up to the next each cell shows its number, and up to
# the third each point of a line is marked. Beyond them, the marks would overlap.
_MAX_TICKS = 40
_MAX_NUMBERED = 10
_MAX_DOTS = 60
# In a large matrix, the colours span this percentile of the entries, or a few large ones would
# leave the rest white.
_SPANNED = 99


@dataclass(frozen=True)
class Evidence:
    """The matrix before and after a repair, their spectra, and the solve's residuals."""

    table: Table
    kind: str
    before: np.ndarray
    after: np.ndarray | None
    spectra: tuple[np.ndarray | None, np.ndarray | None]
    history: np.ndarray | None
    caption: str = ""
    # The variables of `table` that the matrices hold, if they do not hold all.
    shown: np.ndarray | None = None


@functools.cache
def figure_class() -> Any:
    """A figure that needs no window and no pyplot, and still shows in a notebook."""

    class Figure(need("matplotlib.figure", "plot", "plotting").Figure):  # type: ignore[misc]
        def _repr_png_(self) -> bytes:
            self.savefig(buffer := io.BytesIO(), format="png")
            return buffer.getvalue()

    return Figure


def plot_history(
    solution: Solution | Sequence[Solution] | Mapping[str, Solution], *, ax: Any = None
) -> Any:
    """A Matplotlib figure of the residual at each iteration that was measured.

    Args:
        solution: the result of a solve with `history=True`. To compare several, pass a list, or a
            dict whose keys go in the legend. A batch gets one line a member.
        ax: the Matplotlib axes to draw on. By default a new figure is made.
    """
    named = _named(solution)
    if ax is None:
        ax = figure_class()(figsize=(6, 4), layout="constrained").subplots()
    measures = {"residual" if s.relative_gap is None else "gap" for s in named.values()}
    measure = "relative " + " or ".join(sorted(measures, reverse=True))
    for label, each in named.items():
        draw_history(ax, np.asarray(each.history), measure, label)
    if None not in named:
        ax.legend()
    return ax.figure.figure  # the whole figure, even if the axes are in a part of it


def _named(given: Any) -> dict[Any, Solution]:
    """The solutions by their labels. One that is given alone has the label None."""
    if isinstance(given, Sequence):
        given = {f"solution {k}": each for k, each in enumerate(given)}
    named = dict(given) if isinstance(given, Mapping) else {None: given}
    if not named:
        raise ValueError("there is no solution to plot")
    for label, each in named.items():
        which = "the solution" if label is None else repr(label)
        if not hasattr(each, "history"):
            raise ValueError(f"{which} must be a Solution, but is {type(each).__name__}")
        if each.history is None:
            raise ValueError(f"{which} has no history: solve with history=True")
    return named


def plot_repair(evidence: Evidence) -> Any:
    before, after = evidence.before, evidence.after
    if after is None:
        raise ValueError("there is nothing to plot, as the repair failed")
    figure = figure_class()(figsize=(14, 8.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.6, 1))
    maps, change = top.subplots(1, 3, sharey=True), after - before
    reach = _reach(after, 1.0 if evidence.kind == "Correlations" else np.nanmax(np.abs(before)))
    title = f"{evidence.kind} before" + " (grey: unknown)" * bool(np.isnan(before).any())
    _draw_map(maps[0], title, before, reach, "RdBu_r")
    for axes, panel in (
        (maps[1], ("After", after, reach, "RdBu_r")),
        (
            maps[2],
            (
                "After minus before",
                change,
                _reach(change, np.abs(np.nan_to_num(change)).max()),
                "PuOr_r",
            ),
        ),
    ):
        beyond = np.abs(np.nan_to_num(panel[1])).max() > panel[2] * (1 + 1e-9)
        top.colorbar(
            _draw_map(axes, *panel), ax=axes, shrink=0.7, extend="both" if beyond else "neither"
        )
    if evidence.caption:
        top.suptitle(evidence.caption)
    shown = range(len(before)) if evidence.shown is None else evidence.shown
    if note := _label(maps, [str(evidence.table.label(i)) for i in shown]):
        top.supxlabel(note[0], fontsize=9, parse_math=False, fontfamily=note[1])

    spectra = evidence.spectra
    negative = 0 if spectra[0] is None else int(np.sum(spectra[0] < 0))
    row = iter(
        np.atleast_1d(bottom.subplots(1, 1 + bool(negative) + (evidence.history is not None)))
    )
    _draw_spectra(next(row), "Eigenvalues", spectra, len(before))
    if negative:
        _draw_spectra(
            next(row), "The smallest eigenvalues", spectra, negative + negative // 10 + 1, zoom=True
        )
    if evidence.history is not None:
        draw_history(next(row), evidence.history)
    return figure


def _reach(values: np.ndarray, whole: float) -> float:
    """The magnitude at which the colour scale ends."""
    sizes = np.abs(values[~np.eye(len(values), dtype=bool) & ~np.isnan(values)])
    usual = np.percentile(sizes, _SPANNED) if len(values) > _MAX_TICKS and sizes.size else 0
    return float(usual or whole or 1)


def _draw_map(axes: Any, title: str, values: np.ndarray, reach: float, colours: str) -> Any:
    axes.set(title=title, facecolor="0.6")
    # Averaging neighbours of either sign would fade a large matrix to white.
    image = axes.imshow(values, cmap=colours, vmin=-reach, vmax=reach, interpolation="nearest")
    if len(values) <= _MAX_NUMBERED:
        decimals = max(2 - int(np.ceil(np.log10(reach))), 0)
        for (i, j), value in np.ndenumerate(values):
            text = (
                "?"
                if np.isnan(value)
                else f"{value:z.{decimals}f}"
                if decimals < 5 and reach < 1e4
                else f"{value:z.0e}"
            )
            colour = "white" if abs(value) > 0.6 * reach else "black"
            axes.text(
                j,
                i,
                text,
                ha="center",
                va="center",
                color=colour,
                fontsize=min(11, 70 / len(values)),
            )
    return image


def _label(maps: Any, labels: list[str]) -> tuple[str, Any] | None:
    """Name the variables along the maps' edges. Returns a note on the names, and its fonts."""
    n = len(labels)
    places = range(0, n, 1 if n <= _MAX_TICKS else -(-n // 10))
    names, note = shortened([labels[i] for i in places])
    if (fonts := _fonts_for("".join(sorted(set("".join(names) + note))))) is None:
        names, note = (
            [str(i + 1) for i in places],
            "Variables are numbered, as no installed font has their labels' characters",
        )
        fonts = _fonts_for("")
    style = {
        "parse_math": False,
        "fontsize": 9 if len(names) <= 15 else 7,
        "fontfamily": list(fonts or ()),
    }
    for axes in maps:
        axes.set_xticks(
            places, names, rotation=90 if max(map(len, names)) * len(names) > 36 else 0, **style
        )
    maps[0].set_yticks(places, names, **style)
    return (note, style["fontfamily"]) if note else None


def _draw_spectra(axes: Any, title: str, spectra: Any, count: int, zoom: bool = False) -> None:
    """The `count` smallest eigenvalues, by rank from the largest."""
    axes.axhline(0, color="0.5", linewidth=0.8)
    styles = (("before", "tab:orange", "o-"), ("after", "tab:blue", ".--"))
    for values, (label, colour, style) in zip(spectra, styles, strict=True):
        if values is not None:
            shown = values[:count]
            ranks = len(values) - np.arange(len(shown))
            axes.plot(ranks, shown, style[len(shown) > _MAX_DOTS :], color=colour, label=label)
    # A few large eigenvalues would flatten the rest.
    if not zoom and count > _MAX_DOTS and spectra[1][-1] > 10 * spectra[1].mean():
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(spectra[1].mean())))
    axes.locator_params(axis="x", integer=True)
    axes.set(title=title, xlabel="rank")
    axes.legend()


def draw_history(
    axes: Any, history: np.ndarray, measure: str = "relative residual", label: Any = None
) -> None:
    """Draw a line for each member of a batch. With a label they share one colour, and one entry."""
    style = {} if label is None else {"label": str(label)}
    for residuals in history.reshape(-1, history.shape[-1]):
        measured = np.flatnonzero(residuals > 0)
        marker = "." if len(measured) < _MAX_DOTS else ""
        (line,) = axes.plot(measured + 1, residuals[measured], marker=marker, **style)
        style = {} if label is None else {"color": line.get_color()}
    if any(len(line.get_xdata()) for line in axes.lines):
        axes.set_yscale("log")
        # The first residuals are relative to a start that may be 0.
        low, high = axes.dataLim.intervaly
        axes.set_ylim(min(low, 1e2) / 3, min(high, 1e3) * 3)
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Convergence", xlabel="iteration", ylabel=measure)
    axes.grid(alpha=0.3)


# Shortens labels for the axes of a picture, and finds fonts that have their characters.

# A label with more characters would squeeze the picture.
_LONGEST = 16


def shortened(labels: Sequence[str]) -> tuple[list[str], str]:
    """Short labels that are still distinct, and a note of the words that all of them dropped."""
    labels = ["".join(c if c.isprintable() else " " for c in label) for label in labels]
    if max(map(len, labels)) <= _LONGEST:
        return labels, ""
    # Only whole words are dropped.
    start = re.sub(r"[^\W_]*$", "", _common_start(labels)) if len(labels) > 1 else ""
    rest = [label[len(start) :] for label in labels]
    end = re.sub(r"[^\W_]*$", "", _common_start([label[::-1] for label in rest]))[::-1]
    rest = [label[: len(label) - len(end)] for label in rest] if len(labels) > 1 else rest
    half = _LONGEST // 2
    short = [
        label if len(label) <= _LONGEST else f"{label[: half - 1]}…{label[-half:]}"
        for label in rest
    ]
    if len(set(short)) < len(short):
        short = [f"{k}. {label}" for k, label in enumerate(short, 1)]
    return short, f"Labels stand for “{start}…{end}”" if start or (end and len(labels) > 1) else ""


@functools.cache
def _fonts_for(text: str) -> tuple[str, ...] | None:
    """Installed fonts that together have every character, the default first; None if none do."""
    manager = need("matplotlib.font_manager", "plot", "plotting")
    default = manager.get_font(manager.findfont(manager.FontProperties()))
    families, missing = (
        [default.family_name],
        {c for c in text if not default.get_char_index(ord(c))},
    )
    for entry in manager.fontManager.ttflist:
        if missing and "Last Resort" not in entry.name:
            try:
                font = manager.get_font(entry.fname)
            except (OSError, RuntimeError):
                continue
            if found := {c for c in missing if font.get_char_index(ord(c))}:
                families, missing = [*families, entry.name], missing - found
    return None if missing else tuple(families)


def _common_start(texts: list[str]) -> str:
    columns = zip(*texts, strict=False)
    return "".join(c[0] for c in itertools.takewhile(lambda c: len(set(c)) == 1, columns))
