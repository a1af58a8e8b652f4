"""Where the time of a solve of (6.1) goes, from JAX's profiler."""

import collections
import gzip
import json
import re
import tempfile
from pathlib import Path

import jax

from benchmarks.problems import nearest, paper_instance
from benchmarks.reference import Instance


def run(quick: bool) -> list[dict]:
    """Shares of the kernels' time. Kernels are told apart by their compiled text."""
    instance = paper_instance(100 if quick else 400)
    arrays = (instance.Q, instance.lower, instance.upper, instance.ceiling)
    solve = (
        jax.jit(lambda Q, low, high, M: nearest(Instance(Q, low, high, ceiling=M)))
        .lower(*arrays)
        .compile()
    )
    jax.block_until_ready(solve(*arrays))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(solve(*arrays))
        trace = json.loads(
            gzip.decompress(next(Path(folder).rglob("*.trace.json.gz")).read_bytes())
        )
    lines = dict(re.findall(r"%([\w.-]+) = (.*)", solve.as_text()))
    times = collections.Counter()
    for event in trace["traceEvents"]:
        line = lines.get(event.get("args", {}).get("hlo_op"), " while(")
        if event.get("ph") == "X" and not re.search(r" (while|conditional|call)\(", line):
            times[_kind(line)] += event["dur"]
    return [{"work": kind, "share %": 100 * t / times.total()} for kind, t in times.most_common()]


def _kind(line: str) -> str:
    if "syevd" in line:
        return "eigendecompositions"
    if "dot_general" in line and re.match(r"f\d+\[\d+,\d+,\d+\]", line):
        return (
            "products in the linear model"
            if line.startswith("f32")
            else "products that form the projection"
        )
    return "entrywise work, norms and Anderson acceleration"
