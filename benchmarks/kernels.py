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

    @property
    def is_control(self) -> bool:
        return bool(re.search(r" (while|conditional|call)\(", self.text))


def kernels_run(compiled, *arguments) -> list[Kernel]:
    jax.block_until_ready(compiled(*arguments))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        trace = next(Path(folder).rglob("*.trace.json.gz")).read_bytes()
    lines = dict(re.findall(r"%([\w.-]+) = (.*)", compiled.as_text()))
    events = (e for e in json.loads(gzip.decompress(trace))["traceEvents"] if e.get("ph") == "X")
    named = ((event.get("args", {}).get("hlo_op"), event["dur"]) for event in events)
    return [Kernel(lines[op], time) for op, time in named if op in lines]
