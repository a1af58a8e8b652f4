"""The first call of each front end, in a new process: tracing, compiling and one solve."""

import os
import statistics
import subprocess
import sys

from benchmarks.output import Target

_MOST_ON_CONES = 10
_CALLS = {
    "solve_qp": "sj.solve_qp(np.eye(5), np.arange(5.0), np.ones((1, 5)), 1, 1)",
    "solve_qp, n = 50": "sj.solve_qp(M, Q[0], Q[1:41], -1, 1)",
    "solve_conic": "sj.solve_conic([1.0], -np.array([[1, 0, 1.0]]).T, [0, 1, 0], {'s': [2]})",
    "solve_conic, four kinds of cone": "sj.solve_conic(Q[0, :5], Q[:22, 5:10], Q[1, :22], "
    "{'z': 2, 'l': 6, 'q': [4], 's': [4]})",
    "solve, on two cones": "sj.solve(sj.Problem([sj.Block(lambda P: np.eye(8), "
    "lambda P: -M[:8, :8] @ P - P @ M[:8, :8], sj.PSDCone(), (8, 8)), "
    "sj.Block(None, lambda S: S, sj.PSDCone(), (8, 8))], -np.eye(8)))",
    "solve_game": "sj.solve_game([lambda x: x[0] * (x.sum() - 9), lambda x: x[1] * (x.sum() - 9)], "
    "[1, 1])",
    "nearest_matrix": "sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M)",
    "nearest_correlation": "sj.nearest_correlation(Q)",
    "nearest_matrix under jit and grad": "jax.jit(jax.grad(lambda Q, M: "
    "sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M).x[0, 1]))(Q, M)",
}
_PROGRAMME = """
import os, sys
if sys.argv[1] == "one core":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import time, jax, numpy as np, sqp_jax as sj
jax.config.update("jax_enable_x64", True)
Q, M, lower, upper = map(np.asarray, sj.random_instance(jax.random.key(0), 50))
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""


def first_calls(quick: bool) -> list[dict]:
    """XLA compiles in parallel, so the times are also taken on one core, where Linux allows it."""

    def seconds(call: str, cores: str) -> float:
        command = [sys.executable, "-c", _PROGRAMME.format(call), cores]
        runs = (float(subprocess.check_output(command)) for _ in range(1 if quick else 3))
        return statistics.median(runs)

    choices = ["all cores", *["one core"] * hasattr(os, "sched_setaffinity")]
    rows = [
        {"call": name} | {f"s, {cores}": seconds(call, cores) for cores in choices}
        for name, call in _CALLS.items()
    ]
    for row in rows:
        if "con" in row["call"]:
            row["s, all cores"] = Target(row["s, all cores"], _MOST_ON_CONES)
    return rows
