"""The kernels that a compiled programme runs on a CPU, from JAX's profiler."""

import gzip
import json
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax


class Kernel(NamedTuple):
    # Its line in the compiled text.
    text: str
    microseconds: float
    # Whether the host must read its result to know what to run next.
    is_read: bool

    @property
    def is_control(self) -> bool:
        return bool(re.search(r" (while|conditional|call)\(", self.text))


def kernels_run(compiled, *arguments) -> list[Kernel]:
    jax.block_until_ready(compiled(*arguments))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        trace = next(Path(folder).rglob("*.trace.json.gz")).read_bytes()
    text = compiled.as_text()
    lines, read = dict(re.findall(r"%([\w.-]+) = (.*)", text)), _conditions(text)
    events = (e for e in json.loads(gzip.decompress(trace))["traceEvents"] if e.get("ph") == "X")
    named = ((event.get("args", {}).get("hlo_op"), event["dur"]) for event in events)
    return [Kernel(lines[op], time, op in read) for op, time in named if op in lines]


def _conditions(text: str) -> set[str]:
    """Each branch, and the last kernel in the condition of each loop of unknown length."""
    names = set(re.findall(r"%([\w.-]+) = .* conditional\(", text))
    for loop in re.findall(r" while\(.*", text):
        if "known_trip_count" not in loop:
            condition = re.escape(re.search(r"condition=(%[\w.-]+)", loop)[1])
            names.add(re.search(rf"^{condition} .*?ROOT %([\w.-]+)", text, re.M | re.S)[1])
    return names
