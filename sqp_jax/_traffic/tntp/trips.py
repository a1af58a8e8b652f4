"""The trips between a network's zones."""

import decimal
import math
import re

import numpy as np

from sqp_jax._traffic.tntp.file import File

TAGS = ("NUMBER OF ZONES", "TOTAL OD FLOW")


def read_trips(trips: File, zones: int) -> np.ndarray:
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
