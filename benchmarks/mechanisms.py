"""What three large mechanisms earn. Run `python -m benchmarks.mechanisms`."""

import functools
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import sqp_jax as sj
from benchmarks import output
from benchmarks.problems import RANGES, nearest, noisy_toeplitz, paper_instance
from benchmarks.timing import clock
from sqp_jax._matrices.factoring import Choice

# For each mechanism, a function of the package and the replacement that switches it off.
_SWITCHES = {
    "one decomposition": ("_matrices.solving.choose_statement", lambda *_: Choice()),
    "ties": ("_matrices.nearest.may_tie", lambda *_: False),
    "reuse": ("_jax.functions.fingerprint", lambda *_, **__: object()),
}


def _row(mechanism: str, case: str, solve: Callable[[], sj.Solution]) -> dict:
    path, replacement = _SWITCHES[mechanism]
    usual = clock(solve, patience=2)
    with mock.patch(f"sqp_jax.{path}", replacement):
        without = clock(solve, patience=2)
    return {
        "mechanism": mechanism,
        "case": case,
        "with s": usual.seconds,
        "without s": without.seconds,
        "ratio": without.seconds / usual.seconds,
    }


def _solve_a_new_function() -> sj.Solution:
    return sj.solve(sj.Problem(sj.Block(lambda x: x**3 + x - 1, np.ones((1, 5))), [1.0]))


def rows() -> Iterator[dict]:
    for eigenvalues in RANGES:
        solve = functools.partial(nearest, paper_instance(400, eigenvalues))
        yield _row("one decomposition", str(eigenvalues), solve)
    toeplitz = sj.LinearConstraint(lambda X: X[1:, 1:] - X[:-1, :-1], 0, 0)
    for n in (40, 100):
        solve = functools.partial(sj.nearest_correlation, noisy_toeplitz(n), constraints=toeplitz)
        yield _row("ties", f"n = {n}", solve)
    yield _row("reuse", "a new function", _solve_a_new_function)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(output.markdown(list(rows())))
