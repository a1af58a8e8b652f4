"""A `Network` from its files, with an account of what was read."""

import decimal
import math
import re
from typing import Any, NamedTuple

import numpy as np

from sqp_jax._core.text import count
from sqp_jax._jax.memory import require_memory
from sqp_jax._traffic.network import Network, is_unreachable
from sqp_jax._traffic.tntp.file import File, Path, read_lines
from sqp_jax._traffic.tntp.links import Links, read_links

# The most links times zones. The solver indexes its flows with 32-bit integers.
_MAX_FLOWS = 2**31
# The demand between zones is dense, and checking it takes a few masks.
_BYTES_A_PAIR = 11
_TAGS = (
    "NUMBER OF ZONES",
    "NUMBER OF NODES",
    "NUMBER OF LINKS",
    "FIRST THRU NODE",
    "TOLL FACTOR",
    "DISTANCE FACTOR",
)


class NetworkFiles(NamedTuple):
    """A network, and what its files say that it does not keep."""

    network: Network
    net_path: Path
    trips_path: Path
    links: Links
    # Each node's number in the file, and the cost of a unit of "toll" and of "length".
    numbers: np.ndarray
    factors: dict[str, float]
    # The lowest number of a node that a path may pass through, as the file gives it.
    first_thru_node: int
    # The tags that were not used, in the network's file and in that of the trips.
    unused_tags: dict[str, list[str]]

    @property
    def ends(self) -> np.ndarray:
        """The file's numbers of the nodes at which each link starts and ends."""
        return np.stack([self.links.columns[key] for key in ("from", "to")], 1).astype(np.int64)

    def facts(self) -> dict[str, Any]:
        tolled = np.count_nonzero(self.links.columns["toll"] * self.factors["toll"])
        return {
            "links": len(self.links.lines),
            "nodes": len(self.numbers),
            "zones": len(self.network.demand),
            "total_demand": float(np.sum(self.network.demand)),
            "columns": self.links.sources,
            "free_links": self.links.free,
            "tolls": int(tolled),
            "toll_factor": self.factors["toll"],
            "distance_factor": self.factors["length"],
            "first_thru_node": self.first_thru_node,
            "unused_tags": self.unused_tags,
        }

    def lines(self) -> list[str]:
        facts = self.facts()
        sizes = ", ".join(count(facts[f"{name}s"], name) for name in ("link", "node", "zone"))
        lines = [f"Read {self.net_path}: {sizes}"]
        lines += [f"  {key}: {source}" for key, source in self.links.sources.items()]
        if self.links.free:
            lines.append(
                f"  free, with no capacity and no travel time: {count(self.links.free, 'link')}"
            )
        passed = "no lower node" if self.first_thru_node > 1 else "any node"
        lines.append(f"  first through node: {self.first_thru_node}, so paths may cross {passed}")
        lines += [f"  did not use the tag {tag}" for tag in self.unused_tags["net"]]
        lines.append(
            f"Read {self.trips_path}: total demand {facts['total_demand']:.10g} between zones"
        )
        lines += [f"  did not use the tag {tag}" for tag in self.unused_tags["trips"]]
        for key, title in (("toll", "Tolls"), ("length", "Lengths")):
            links, factor = int(np.count_nonzero(self.links.columns[key])), self.factors[key]
            if key not in self.links.sources:
                lines.append(f"{title}: none apply, as no {key} column was found")
            elif factor:
                lines.append(f"{title}: charged on {count(links, 'link')}, at {factor:g} a unit")
            elif key == "toll":
                unpriced = f", as the toll factor is 0, though the file has {links}" * bool(links)
                lines.append(f"{title}: none apply{unpriced}")
        return lines


def read_tntp(
    net_path: Path,
    trips_path: Path,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Network:
    """Read a network and its trips.

    The columns are found by their heading, or else are in their usual order. Links keep the file's
    order. Zone k becomes node k - 1, and the other nodes follow in order of their numbers, with any
    gaps closed. A link with no capacity and no travel time is free.

    Args:
        net_path: the `_net.tntp` file.
        trips_path: the `_trips.tntp` file.
        toll_factor: the cost of a unit of toll. By default it is the file's `<TOLL FACTOR>`, or 0.
        distance_factor: the same for a unit of length, and `<DISTANCE FACTOR>`.

    Raises:
        ValueError: naming the file and the line, or a pair of zones that no path joins.
    """
    return read_network(net_path, trips_path, toll_factor, distance_factor).network


def read_network(
    net_path: Path, trips_path: Path, toll_factor: float | None, distance_factor: float | None
) -> NetworkFiles:
    net = File(net_path, _TAGS)
    zones, nodes, size = (net.count(f"NUMBER OF {name}") for name in ("ZONES", "NODES", "LINKS"))
    zones_line = net.tags["NUMBER OF ZONES"][0]
    if zones > nodes or size * zones > _MAX_FLOWS:
        net.fail(zones_line, f"{zones} zones are too many for {nodes} nodes and {size} links")
    factors = {
        "toll": net.factor("TOLL FACTOR", toll_factor),
        "length": net.factor("DISTANCE FACTOR", distance_factor),
    }
    links = read_links(net, size, priced={key for key, factor in factors.items() if factor})
    columns, numbers = links.columns, _node_numbers(net, links, zones, nodes)
    if zones > 1000 + 2 * size:
        net.fail(zones_line, f"{zones} zones are too many for {size} links")
    require_memory(f"{trips_path}: the demand between {zones} zones", _BYTES_A_PAIR * zones**2)
    first = net.whole(*net.tags.get("FIRST THRU NODE", (0, "1")), "<FIRST THRU NODE>", least=0)
    toll = factors["toll"] * columns["toll"] + factors["length"] * columns["length"]
    for k in np.flatnonzero(toll + columns["free flow time"] < 0)[:1]:
        net.fail(links.lines[k], "the link's cost is negative")

    demand = File(trips_path, _TRIPS_TAGS)
    network = Network(
        tail=np.searchsorted(numbers, columns["from"]).astype(np.int32),
        head=np.searchsorted(numbers, columns["to"]).astype(np.int32),
        free_flow_time=columns["free flow time"],
        capacity=columns["capacity"],
        demand=_read_trips(demand, zones),
        b=columns["b"],
        power=columns["power"],
        toll=toll,
        first_thru_node=int(np.searchsorted(numbers, first)),
        nodes=len(numbers),
    )
    for origin, destination in np.argwhere(
        (network.demand > 0) & np.asarray(is_unreachable(network))
    )[:1]:
        raise ValueError(
            f"{trips_path}: there are trips from zone {origin + 1} to zone {destination + 1}, "
            f"but {net_path} has no path between them"
        )
    unused = {"net": net.unused, "trips": demand.unused}
    return NetworkFiles(network, net_path, trips_path, links, numbers, factors, first, unused)


def read_places(nodes_path: Path, files: NetworkFiles) -> np.ndarray:
    """The two coordinates of each of a network's nodes, from its `_node.tntp` file."""
    places: dict[float, tuple[float, float]] = {}
    for line, raw in enumerate(read_lines(nodes_path), 1):
        fields = re.sub("[;,]", " ", raw.partition("~")[0]).split()
        if not fields or (not places and not File.is_number(fields[0])):
            continue  # the heading
        if (
            len(fields) < 3
            or not all(map(File.is_number, fields[:3]))
            or float(fields[0]) in places
        ):
            raise ValueError(
                f"{nodes_path}, line {line}: a line must hold a new node and its two coordinates"
            )
        places[float(fields[0])] = float(fields[1]), float(fields[2])
    for number in (number for number in files.numbers if number not in places):
        raise ValueError(f"{nodes_path}: node {number:.0f} of {files.net_path} has no place")
    return np.array([places[number] for number in files.numbers])


def _node_numbers(net: File, links: Links, zones: int, nodes: int) -> np.ndarray:
    """The numbers in use. The header may give the highest number, or how many there are."""
    ends = np.stack([links.columns["from"], links.columns["to"]], 1)
    numbers = np.union1d(ends, np.arange(1, zones + 1))
    if numbers[-1] > nodes and len(numbers) != nodes:
        # Among numbers that are too high, a slip is likely to be the one used least.
        high, uses = np.unique(ends[ends > nodes], return_counts=True)
        node = high[uses.argmin()]
        line = links.lines[np.argwhere(ends == node)[0, 0]]
        net.fail(line, f"node {node:.0f} is unknown, as <NUMBER OF NODES> is {nodes}")
    return numbers


# The trips between a network's zones.

_TRIPS_TAGS = ("NUMBER OF ZONES", "TOTAL OD FLOW")


def _read_trips(trips: File, zones: int) -> np.ndarray:
    if trips.count("NUMBER OF ZONES") != zones:
        line, text = trips.tags["NUMBER OF ZONES"]
        trips.fail(line, f"<NUMBER OF ZONES> is {text}, but the network has {zones}")

    def zone(line: int, text: str) -> int:
        if (value := trips.whole(line, text, "a zone")) > zones:
            trips.fail(line, f"zone {value} is unknown, as <NUMBER OF ZONES> is {zones}")
        return value - 1

    pairs: dict[tuple[int, int], float] = {}
    origin = None
    for line, text in trips.lines:
        if start := re.match(r"\s*origin\s*([^\s;]+)", text, re.IGNORECASE):
            origin, text = zone(line, start[1]), text[start.end() :]
        # Some files have a comma for the colon. Beside a colon, a comma is a fault in a number.
        mark = ":" if ":" in text else ","
        for entry in re.sub(rf"\s*{mark}\s*", mark, text).replace(";", " ").split():
            destination, colon, amount = entry.partition(mark)
            if origin is None or not colon:
                trips.fail(
                    line, f"expected 'Origin n' or 'zone : trips;', but found {entry[:40]!r}"
                )
            pair, value = (origin, zone(line, destination)), trips.number(line, amount, "demand")
            if value < 0 or pair in pairs:
                fault = f"is negative: {amount}" if value < 0 else "is given twice"
                trips.fail(line, f"demand from zone {pair[0] + 1} to zone {pair[1] + 1} {fault}")
            pairs[pair] = value
    _check_total(trips, pairs)
    demand = np.zeros((zones, zones))
    for pair, value in pairs.items():
        demand[pair] = 0 if pair[0] == pair[1] else value
    return demand


def _check_total(trips: File, pairs: dict[tuple[int, int], float]) -> None:
    """A truncated trips file shows only in its total, or in a last entry that has no end."""
    if "TOTAL OD FLOW" not in trips.tags:
        entries = [(line, text.strip()) for line, text in trips.lines if re.search("[:,]", text)]
        if entries and not entries[-1][1].endswith(";") and ";" in entries[0][1]:
            trips.fail(entries[-1][0], "the last entry is cut short")
        return
    line, text = trips.tags["TOTAL OD FLOW"]
    stated = trips.number(line, text, "<TOTAL OD FLOW>")
    # The total is rounded to its last digit, and may or may not count trips within a zone.
    digit = 10.0 ** min(int(decimal.Decimal(text).as_tuple().exponent), 300)
    total = math.fsum(pairs.values())
    between = math.fsum(value for (a, b), value in pairs.items() if a != b)
    if min(abs(total - stated), abs(between - stated)) > 0.5 * digit + 1e-6 * stated:
        trips.fail(
            line,
            f"<TOTAL OD FLOW> is {text}, but the trips up to line {trips.last} sum to {total:.10g}",
        )
