"""The picture of a traffic equilibrium. It needs the `plot` extra."""

from typing import Any

import numpy as np

from sqp_jax._core.solution import Solution
from sqp_jax._tables.extras import need
from sqp_jax._tables.repair.plots import draw_history, figure_class
from sqp_jax._traffic.network import Network

# The line width, in points, of the busiest link of a small network.
_WIDEST = 4.0
# Each link is drawn this share of a typical length to its right, so that both directions show.
_SIDESTEP = 0.05


def plot_traffic(network: Network, solution: Solution, places: np.ndarray | None) -> Any:
    """The gap's history and, if the nodes have places, the flows on a map."""
    figure = figure_class()(figsize=(6, 4) if places is None else (13, 7), layout="constrained")
    if places is None:
        history = figure.subplots()
    else:
        chart, history = figure.subplots(1, 2, width_ratios=(2, 1))
        history.set_box_aspect(0.8)
        figure.colorbar(
            _draw_flows(chart, network, np.asarray(solution.x), places),
            label="flow over capacity",
            shrink=0.7,
            extend="max",
        )
    draw_history(history, np.asarray(solution.history), "relative gap")
    return figure


def _draw_flows(axes: Any, network: Network, flows: np.ndarray, places: np.ndarray) -> Any:
    ends = np.stack([places[network.tail], places[network.head]], axis=1)
    along = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(along, axis=1, keepdims=True)
    right = along[:, ::-1] * [1, -1] / np.where(lengths > 0, lengths, 1)
    ends, order = ends + _SIDESTEP * np.median(lengths) * right[:, None], np.argsort(flows)
    load = flows / np.where(np.asarray(network.capacity) > 0, network.capacity, np.inf)
    widest = _WIDEST * min(1, (1000 / len(flows)) ** 0.5)
    lines = need("matplotlib.collections", "plot", "plotting").LineCollection(
        ends[order],
        linewidths=0.3 + widest * flows[order] / (flows.max() or 1),
        array=load[order],
        cmap="viridis_r",
        clim=(0, np.percentile(load, 98) or 1),
    )
    axes.add_collection(lines)
    axes.autoscale()
    axes.set(aspect="equal", title="Link flows (width) and load (colour)", xticks=[], yticks=[])
    return lines
