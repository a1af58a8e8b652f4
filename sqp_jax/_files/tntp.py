"""Road networks in the TNTP format of the Transportation Networks for Research collection."""

import decimal
import math
import os
import re
from typing import NoReturn

import numpy as np

from sqp_jax._files.text import decode, read_bytes
from sqp_jax._models.traffic.network import Network, is_unreachable

_MOST_BYTES = 2**30
_MOST = {"NUMBER OF ZONES": 20_000, "NUMBER OF NODES": 10_000_000, "NUMBER OF LINKS": 50_000_000}
_MOST_FLOWS = 2**31  # links times zones, which is the size of the problem
_COLUMNS = (
    "init node",
    "term node",
    "capacity",
    "length",
    "free flow time",
    "b",
    "power",
    "toll",
)
# The place of each of those columns in a file that has no heading, and the spellings in one that
# has.
_USUAL_PLACES = (0, 1, 2, 3, 4, 5, 6, 8)
_HEADINGS = (
    r"(init|tail|from|start|a)(node)?",
    r"(term|head|to|end)(node)?|bnode",
    r"cap(acity)?",
    r"length|len|dist(ance)?",
    r"(freeflow(travel)?)?time|freeflow|fftt?|t0",
    r"b|alpha",
    r"power|beta",
    r"tolls?",
)
# In a heading split by spaces, these names are one column each.
_LONG_NAMES = re.compile(
    r"\b(\w+ node|free flow( travel)?( time)?|speed limit|link type|critical speed)\b",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)

Path = str | os.PathLike[str]


class _File:
    """A file's metadata, and its other lines with their numbers, without comments."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tags: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.last = 1
        # The comments between the metadata and the first record, one of which may head the columns.
        self.comments: list[tuple[int, str]] = []
        ended = False
        for number, raw in enumerate(
            decode(read_bytes(path, _MOST_BYTES), str(path)).split("\n"), 1
        ):
            line = raw.partition("~")[0].strip()
            self.last = number if line else self.last
            if ended and not line and not self.lines and "~" in raw:
                self.comments.append((number, raw.partition("~")[2]))
            elif ended and line:
                self.lines.append((number, line))
            elif tag := re.fullmatch(r"<([^>]*)>(.*)", line):
                name = " ".join(tag[1].upper().split())
                self.tags[name] = (number, tag[2].strip())
                ended = name == "END OF METADATA"
        if not ended:
            self.fail(self.last, "the file ends with no <END OF METADATA>")

    def fail(self, line: int, reason: str) -> NoReturn:
        raise ValueError(f"{self.path}, line {line}: {reason}")

    def number(self, line: int, text: str, name: str) -> float:
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            self.fail(line, f"{name} must be a number, but is {text[:40]!r}")
        return value

    def whole(self, line: int, text: str, name: str, least: int = 1) -> int:
        value = self.number(line, text, name)
        if value != int(value) or value < least:
            self.fail(line, f"{name} must be a whole number from {least} up, but is {text}")
        return int(value)

    def count(self, name: str) -> int:
        if name not in self.tags:
            self.fail(self.tags["END OF METADATA"][0], f"the metadata has no <{name}>")
        value = self.whole(*self.tags[name], f"<{name}>")
        if value > _MOST[name]:
            self.fail(self.tags[name][0], f"<{name}> is {value}, over the limit of {_MOST[name]}")
        return value

    def factor(self, name: str, given: float | None) -> float:
        if given is not None:
            return given
        return self.number(*self.tags[name], f"<{name}>") if name in self.tags else 0.0


def read_tntp(
    net_path: Path,
    trips_path: Path,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Network:
    """Read a network and its trips.

    The columns are found by their heading, or else are in their usual order. Links keep the file's
    order. Zone k becomes node k - 1, and the other nodes follow in order of
    their numbers, with any gaps closed.

    Args:
        net_path, trips_path: the `_net.tntp` and `_trips.tntp` files.
        toll_factor, distance_factor: the cost of a unit of toll and of length. By default they
            come from <TOLL FACTOR> and <DISTANCE FACTOR>, or else are 0.

    Raises:
        ValueError: naming the file and the line, or a pair of zones that no path joins.
    """
    net = _File(net_path)
    zones, nodes, links = (net.count(name) for name in _MOST)
    if zones > nodes or links * zones > _MOST_FLOWS:
        line = net.tags["NUMBER OF ZONES"][0]
        net.fail(line, f"{zones} zones are too many for {nodes} nodes and {links} links")
    table = _read_links(net, links)
    numbers = _node_numbers(net, table[:, :2], zones, nodes)
    if zones > 1000 + 2 * links:
        net.fail(net.tags["NUMBER OF ZONES"][0], f"{zones} zones are too many for {links} links")
    first = net.whole(*net.tags.get("FIRST THRU NODE", (0, "1")), "<FIRST THRU NODE>", least=0)
    tail, head, capacity, length, time, b, power, toll = table.T
    toll = (
        net.factor("TOLL FACTOR", toll_factor) * toll
        + net.factor("DISTANCE FACTOR", distance_factor) * length
    )
    for k in np.flatnonzero(toll + time < 0)[:1]:
        net.fail(net.lines[k][0], "the link's cost is negative")

    network = Network(
        tail=np.searchsorted(numbers, tail).astype(np.int32),
        head=np.searchsorted(numbers, head).astype(np.int32),
        free_flow_time=time,
        capacity=capacity,
        demand=_read_trips(_File(trips_path), zones),
        b=b,
        power=power,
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
    return network


def _places(net: _File) -> tuple[int | None, ...]:
    """Where each column stands, by the heading if there is one. None is a column that is absent."""
    for line, comment in reversed(net.comments):
        text = re.sub(r"\(.*?\)|\[.*?\]|;", "", comment).strip()
        joined = _LONG_NAMES.sub(lambda name: name[0].replace(" ", "_"), text)
        words = re.split(r"\s*\t\s*", text) if "\t" in text else joined.split()
        heads = [re.sub(r"[\W_]", "", word.lower()) for word in words]
        places = tuple(
            next((k for k, head in enumerate(heads) if re.fullmatch(h, head)), None)
            for h in _HEADINGS
        )
        if sum(place is not None for place in places) < 4 or places[:2].count(None):
            continue  # a remark
        for k, name in enumerate(_COLUMNS[:7]):
            # An unfamiliar word in a column's usual place is taken for its name.
            if places[k] is None and (k in places or k >= len(heads)):
                net.fail(line, f"the heading has no column for {name}")
        return (*(k if place is None else place for k, place in enumerate(places[:7])), places[7])
    return _USUAL_PLACES


def _read_links(net: _File, links: int) -> np.ndarray:
    rows, places = [], _places(net)
    needed = max(place or 0 for place in places[:7]) + 1
    for line, text in net.lines:
        record, _, rest = text.partition(";")
        fields = record.split()
        if len(fields) < needed or rest.strip("; \t"):
            net.fail(
                line, f"a line must hold one link, of {needed} fields or more, but is {text[:60]!r}"
            )
        cells = ["0" if k is None or k >= len(fields) else fields[k] for k in places]
        ends = [
            net.whole(line, cell, name) for cell, name in zip(cells, _COLUMNS[:2], strict=False)
        ]
        values = [
            net.number(line, cell, name) for cell, name in zip(cells[2:], _COLUMNS[2:], strict=True)
        ]
        for name, value in zip(_COLUMNS[2:7], values, strict=False):
            if value < 0:
                net.fail(line, f"{name} must not be negative, but is {value:g}")
        if values[0] == 0 and values[3] > 0:
            net.fail(line, "capacity must be positive where b is")
        rows.append(ends + values)
    if len(rows) != links:
        line = net.tags["NUMBER OF LINKS"][0]
        net.fail(
            line, f"<NUMBER OF LINKS> is {links}, but {len(rows)} follow, up to line {net.last}"
        )
    (_, first), (line, last) = net.lines[0], net.lines[-1]
    if ";" not in last and len(last.split()) < len(first.partition(";")[0].split()):
        net.fail(line, "the last link is cut short")
    return np.array(rows, float)


def read_places(nodes_path: Path, net_path: Path) -> np.ndarray:
    """The two coordinates of each of a network's nodes, from its `_node.tntp` file."""
    net = _File(net_path)
    zones, nodes, links = (net.count(name) for name in _MOST)
    numbers = _node_numbers(net, _read_links(net, links)[:, :2], zones, nodes)
    places: dict[float, tuple[float, float]] = {}
    text = decode(read_bytes(nodes_path, _MOST_BYTES), str(nodes_path))
    for line, raw in enumerate(text.split("\n"), 1):
        fields = re.sub("[;,]", " ", raw.partition("~")[0]).split()
        if not fields or (not places and not _NUMBER.fullmatch(fields[0])):
            continue  # the heading
        if (
            len(fields) < 3
            or not all(map(_NUMBER.fullmatch, fields[:3]))
            or float(fields[0]) in places
        ):
            raise ValueError(
                f"{nodes_path}, line {line}: a line must hold a new node and its two coordinates"
            )
        places[float(fields[0])] = float(fields[1]), float(fields[2])
    for number in (number for number in numbers if number not in places):
        raise ValueError(f"{nodes_path}: node {number:.0f} of {net_path} has no place")
    return np.array([places[number] for number in numbers])


def _node_numbers(net: _File, ends: np.ndarray, zones: int, nodes: int) -> np.ndarray:
    """The numbers in use. The header may give the highest number, or how many there are."""
    numbers = np.union1d(ends, np.arange(1, zones + 1))
    if numbers[-1] > nodes and len(numbers) != nodes:
        # Among numbers that are too high, a slip is likely to be the one used least.
        high, uses = np.unique(ends[ends > nodes], return_counts=True)
        node = high[uses.argmin()]
        line = net.lines[np.argwhere(ends == node)[0, 0]][0]
        net.fail(line, f"node {node:.0f} is unknown, as <NUMBER OF NODES> is {nodes}")
    return numbers


def _read_trips(trips: _File, zones: int) -> np.ndarray:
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
        if start := re.match(r"origin\s*([^\s;]+)", text, re.IGNORECASE):
            origin, text = zone(line, start[1]), text[start.end() :]
        for entry in re.sub(r"\s*:\s*", ":", text).replace(";", " ").split():
            destination, colon, amount = entry.partition(":")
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


def _check_total(trips: _File, pairs: dict[tuple[int, int], float]) -> None:
    """A truncated trips file shows only in its total, or in a last entry that has no end."""
    if "TOTAL OD FLOW" not in trips.tags:
        entries = [(line, text) for line, text in trips.lines if ":" in text]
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
