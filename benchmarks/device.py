"""Confirm the library on JAX's default device: its answers in both precisions, and its speed.

Run as `python -m benchmarks.device`. The exit code is 1 if an answer is wrong.
"""

import functools
import sys
from collections.abc import Iterator

import jax
import numpy as np

import sqp_jax as sj
from benchmarks import output, sweep
from benchmarks.accelerator import instances, member
from benchmarks.problems import factor_correlations, grid_network, paper_instance
from benchmarks.reference import Instance, correlation_instance, exact, relative_error
from benchmarks.timing import clock, eigh_seconds
from benchmarks.traffic import relative_gap

_ALLOWED = {"float64": 1e-5, "float32": 2e-3}


def _errors(dtype: str) -> Iterator[tuple[str, sj.Solution, float]]:
    """Each solution, with its error against an answer from NumPy."""

    def cast(*arrays: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(array, dtype) for array in arrays]

    def miss(found: jax.Array, Q, M, lower, upper) -> float:
        return relative_error(found, exact(Instance(Q, lower, upper, ceiling=M), 1e-9))

    paper = paper_instance(60)
    data = (paper.Q, paper.ceiling, paper.lower, paper.upper)
    for name, method in (("nearest_matrix", None), ("the same, with mu = 0.01", 0.01)):
        solution = member(*cast(*data), method=sj.AdaptiveSQP(method))
        yield name, solution, miss(solution.x, *data)
    batch = [np.asarray(part) for part in instances(8, 16)]
    solution = sj.solve_batch(member, *cast(*batch))
    yield "solve_batch", solution, max(map(miss, solution.x, *batch))
    C = factor_correlations(60, days=40)
    solution = sj.nearest_correlation(*cast(C))
    yield (
        "nearest_correlation",
        solution,
        relative_error(solution.x, exact(correlation_instance(C))),
    )
    p = sweep.plant(0, "strict", 4, 10)
    solution = sweep.solve(sweep.Planted(*cast(*p)), sj.AdaptiveSQP())
    yield "solve", solution, relative_error(solution.x[0] * p.columns, p.x * p.columns)
    network = grid_network(1)
    fields = {
        k: np.asarray(getattr(network, k), dtype) for k in ("free_flow_time", "capacity", "demand")
    }
    solution = sj.solve_traffic(network.replace(**fields))
    yield "solve_traffic", solution, abs(relative_gap(network, solution.x))


def answers() -> list[dict]:
    return [
        {
            "call": name,
            "precision": str(solution.multiplier.dtype),
            "error": error,
            "result": "right" if np.all(solution.converged) and error <= allowed else "WRONG",
        }
        for dtype, allowed in _ALLOWED.items()
        for name, solution, error in _errors(dtype)
    ]


def timings() -> list[dict]:
    paper = paper_instance(400)
    works = {
        "(6.1) at n = 400": (member, paper.Q, paper.ceiling, paper.lower, paper.upper),
        "correlation at n = 1000": (sj.nearest_correlation, factor_correlations(1000)),
        "1024 of (6.1) at n = 32": (
            functools.partial(sj.solve_batch, member),
            *instances(1024, 32),
        ),
    }
    rows = []
    for name, (function, *data) in works.items():
        seconds = clock(functools.partial(function, *jax.device_put(data)), 3).seconds
        rows.append(
            {"work": name, "seconds": seconds, "eigh": seconds / eigh_seconds(data[0].shape[-1])}
        )
    return rows


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(
        f"{device.device_kind} ({device.platform}), {jax.device_count()} of them, "
        f"JAX {jax.__version__}\n"
    )
    rows = answers()
    print(output.markdown(rows), end="\n\n", flush=True)
    print(output.markdown(timings()))
    return int(any(row["result"] != "right" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
