"""The `traffic` command."""

from argparse import Namespace
from typing import Any

import numpy as np

import sqp_jax as sj
from sqp_jax._command import session
from sqp_jax._command.limits import read_limits
from sqp_jax._core.solution import Solution
from sqp_jax._core.text import count
from sqp_jax._tables.account import Reading
from sqp_jax._tables.extras import need
from sqp_jax._tables.output import writing
from sqp_jax._tables.repair.plots import draw_history, figure_class
from sqp_jax._tables.table import Table
from sqp_jax._traffic.network import Network
from sqp_jax._traffic.tntp.network import read_network, read_places

# About the work of one round, in passes over the flows by origin.
_STEPS_A_ROUND = 20
# A link is named in a conflict if its weight in the proof is at least this share of the largest.
_MIN_SHARE = 0.01
_MAX_LISTED = 10


def traffic(arguments: Namespace) -> int:
    if arguments.output:
        writing.check_destination(arguments.output, (".csv",), arguments.force)
    if arguments.zone_times:
        writing.check_destination(arguments.zone_times, writing.TABLE_FORMATS, arguments.force)
        writing.check_destinations(
            {"--output": arguments.output, "--zone-times": arguments.zone_times}
        )
    if arguments.plot:
        writing.check_destination(arguments.plot, writing.PICTURE_FORMATS, arguments.force)
    elif arguments.nodes:
        raise ValueError("--nodes serves only the map, so it needs --plot")
    with session.stages("reading", "solving", "writing") as stages:
        session.start_jax()
        files = read_network(
            arguments.net, arguments.trips, arguments.toll_factor, arguments.distance_factor
        )
        network, places = files.network, arguments.nodes and read_places(arguments.nodes, files)
        limits, readings = _read_limits(arguments, files.ends)
        next(stages)
        options = session.solver_options(
            arguments, _STEPS_A_ROUND * len(network.tail) * len(network.demand)
        )
        solution = sj.solve_traffic(network, limits=limits, history=bool(arguments.plot), **options)
        flows, costs, tolls = map(
            np.asarray, (solution.x, network.cost(solution.x), solution.multiplier)
        )
        next(stages)
        results = {}
        if solution.converged and arguments.output:
            results[arguments.output] = _encode_flows(flows, costs, tolls, files.ends)
        if solution.converged and arguments.zone_times:
            # Drivers choose their routes by the costs with the tolls that hold any limits.
            times = np.asarray(network.zone_times(costs + tolls))
            table = Table(times, tuple(range(1, len(times) + 1)), "zone times")
            results[arguments.zone_times] = writing.encode_table(arguments.zone_times, table)
        if solution.converged and arguments.plot:
            results[arguments.plot] = writing.encode_figure(
                arguments.plot, _plot_traffic(network, solution, places)
            )
        written = session.write(arguments, results)
    figures = {
        "relative_gap": float(np.asarray(solution.relative_gap)),
        "total_cost": float(flows @ costs),
    }
    limited = 0 if limits is None else int(np.isfinite(limits).sum())
    lines = [*files.lines(), *(line for reading in readings for line in reading.lines(silent=True))]
    lines.append(f"Limits: on {count(limited, 'link')}" if limited else "Limits: none apply")
    conflicts = _conflicts(solution, limits, files.ends)
    facts = files.facts() | {"limits": limited, "conflicts": conflicts}
    facts["read"] = [reading.facts() for reading in readings]
    return session.conclude(
        arguments, solution, figures, written, lines, _in_words(conflicts), **facts
    )


def _read_limits(arguments: Namespace, ends: np.ndarray) -> tuple[np.ndarray | None, list[Reading]]:
    if not arguments.limits:
        return None, []
    if (number := session.number("limits", arguments.limits)) is not None:
        if not number >= 0:
            raise ValueError(f"--limits must not be negative, but is {number:g}")
        return np.full(len(ends), number), []
    limits, reading = read_limits(arguments.limits, ends, session.dialect_of(arguments, "limits"))
    return limits, [reading]


def _encode_flows(
    flows: np.ndarray, costs: np.ndarray, tolls: np.ndarray, ends: np.ndarray
) -> bytes:
    rows = zip(
        range(1, len(ends) + 1),
        *np.stack([flows, costs, tolls]).tolist(),
        *ends.T.tolist(),
        strict=True,
    )
    lines = ["link,flow,cost,toll,from,to", *(",".join(map(repr, row)) for row in rows)]
    return "\n".join([*lines, ""]).encode()


def _conflicts(
    solution: "sj.Solution", limits: np.ndarray | None, ends: np.ndarray
) -> list[dict[str, Any]]:
    """The links that weigh most in the proof that the limits leave too little road."""
    if limits is None or solution.status != sj.Status.INFEASIBLE:
        return []
    weights = np.asarray(solution.certificate.multiplier)
    return [
        {"link": k + 1, "from": int(ends[k, 0]), "to": int(ends[k, 1]), "limit": float(limits[k])}
        for k in np.argsort(-weights.round(3), kind="stable").tolist()
        if weights[k] > _MIN_SHARE * weights.max()
    ]


def _in_words(conflicts: list[dict[str, Any]]) -> str:
    links = ["link {link} ({from} to {to}, limit {limit:g})".format(**link) for link in conflicts]
    more = len(links) - _MAX_LISTED
    listed = ", ".join(links[:_MAX_LISTED]) + f", and {more} more" * (more > 0)
    return f"The limits cannot all hold, as the trips need more road than these allow: {listed}"


# The picture of a traffic equilibrium. It needs the `plot` extra.

# The line width, in points, of the busiest link of a small network.
_WIDEST = 4.0
# Each link is drawn this share of a typical length to its right, so that both directions show.
_SIDESTEP = 0.05


def _plot_traffic(network: Network, solution: Solution, places: np.ndarray | None) -> Any:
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
