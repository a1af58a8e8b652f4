"""Clocks, and the unit of cost."""

import functools
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# Bound here, so that a benchmark that counts decompositions does not slow the unit of cost.
_EIGH = jax.jit(jax.numpy.linalg.eigh)


class Timing(NamedTuple):
    seconds: float
    # The first call's extra time, which for JAX is tracing and compiling.
    first: float
    result: Any


def clock(
    function: Callable[[], Any], repeats: int = 5, patience: float = 20.0, compiled: bool = False
) -> Timing:
    """The median of up to `repeats` runs after a first. Slow work is repeated fewer times.

    Work that is `compiled` already needs no first run.
    """
    times = [0.0] * compiled
    while len(times) <= repeats and (len(times) < 2 or sum(times[1:]) < patience):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    seconds = statistics.median(times[1:])
    return Timing(seconds, max(times[0] - seconds, 0), result)


def in_turns(functions: dict[str, Callable[[], Any]], repeats: int = 15) -> dict[str, float]:
    """The median seconds of compiled functions, which take turns so that all see any drift."""
    rounds = [
        [clock(f, 1, compiled=True).seconds for f in functions.values()] for _ in range(repeats)
    ]
    return dict(zip(functions, np.median(rounds, axis=0).tolist(), strict=True))


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # there `getrusage` includes the parent's
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _eigh(n: int) -> Callable[[], Any]:
    A = np.random.default_rng(0).normal(size=(n, n))
    return functools.partial(_EIGH, jax.numpy.asarray(A + A.T))


def eigh_seconds(n: int) -> float:
    """One float64 `eigh` of order n on JAX's default device."""
    return clock(_eigh(n), repeats=15, patience=5).seconds


def in_eigh(solve: Callable[[], Any], n: int, repeats: int = 7) -> float:
    """The median cost of a compiled solve. The unit is timed after each run, as machines drift."""
    eigh = _eigh(n)
    return statistics.median(
        clock(solve, 1, compiled=True).seconds / clock(eigh, 7).seconds for _ in range(repeats)
    )


def race(
    iterates: Iterator[Any], is_done: Callable[[Any], bool], patience: float
) -> tuple[float, int, Any]:
    """Seconds and steps until `is_done`, which is not timed. It gives up at `patience`."""
    seconds, steps = 0.0, 0
    while True:
        start = time.perf_counter()
        value = next(iterates)
        seconds, steps = seconds + time.perf_counter() - start, steps + 1
        if is_done(value) or seconds > patience:
            return seconds, steps, value
