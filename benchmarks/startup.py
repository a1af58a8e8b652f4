"""The first call of each front end, in a new process: tracing, compiling and one solve."""

import statistics
import subprocess
import sys

_CALLS = {
    "solve_qp": "sj.solve_qp(np.eye(5), np.arange(5.0), np.ones((1, 5)), 1, 1)",
    "solve_qp, n = 50": "sj.solve_qp(M, Q[0], Q[1:41], -1, 1)",
    "solve_game": "sj.solve_game([lambda x: x[0] * (x.sum() - 9), lambda x: x[1] * (x.sum() - 9)], "
    "[1, 1])",
    "nearest_matrix": "sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M)",
    "nearest_correlation": "sj.nearest_correlation(Q)",
}
_PROGRAMME = """
import time, jax, numpy as np, sqp_jax as sj
jax.config.update("jax_enable_x64", True)
Q, M, lower, upper = map(np.asarray, sj.random_instance(jax.random.key(0), 50))
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""


def first_calls(quick: bool) -> list[dict]:
    def seconds(call: str) -> float:
        return float(subprocess.check_output([sys.executable, "-c", _PROGRAMME.format(call)]))

    return [
        {
            "call": name,
            "seconds": statistics.median(seconds(call) for _ in range(1 if quick else 3)),
        }
        for name, call in _CALLS.items()
    ]
