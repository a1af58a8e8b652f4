"""Where the time of a solve of (6.1) goes, from JAX's profiler."""

import collections
import re

import jax

from benchmarks.kernels import kernels_run
from benchmarks.problems import nearest, paper_instance
from benchmarks.reference import Instance


def run(quick: bool) -> list[dict]:
    """Shares of the kernels' time. Kernels are told apart by their compiled text."""
    instance = paper_instance(100 if quick else 400)
    arrays = (instance.Q, instance.lower, instance.upper, instance.ceiling)
    solve = jax.jit(lambda Q, low, high, M: nearest(Instance(Q, low, high, ceiling=M)))
    times = collections.Counter()
    for kernel in kernels_run(solve.lower(*arrays).compile(), *arrays):
        if not kernel.is_control:
            times[_kind(kernel.text)] += kernel.microseconds
    return [{"work": kind, "share %": 100 * t / times.total()} for kind, t in times.most_common()]


def _kind(line: str) -> str:
    if "syevd" in line:
        return "eigendecompositions"
    if "dot_general" in line and re.match(r"f\d+\[(\d+,)?\d\d+,\d\d+\]", line):
        return (
            "products in the linear model"
            if line.startswith("f32")
            else "products that form the projection"
        )
    return "entrywise work, norms and Anderson acceleration"
