"""Every front end, run in every way, agrees with an independent answer and with its eager self.

`make test-all` runs the whole table with XLA's own optimisers, and `make test-slow` a part of it.
"""

import functools

import jax
import numpy as np
import pytest

from sqp_jax._jax.devices import accelerator_branches
from tests.agreement.rows import ROWS

# The most error that is allowed, in multiples of the default `tol`. That bounds a residual, and a
# distance from the answer is larger by the problem's condition number.
SLACK = 30
# Rounding may lead two runs of one algorithm apart. Another algorithm differs by far more.
MAX_ITERATIONS_RATIO = 3
QUICK = {("nearest_correlation", "eager"), ("nearest_correlation", "jit")}


def one_by_one(solve, data):
    return [jax.device_get(solve(member)) for member in data]


def as_a_batch(solve, data):
    batch = jax.tree.map(lambda *parts: np.stack(parts), *data)
    solutions = jax.device_get(jax.jit(jax.vmap(solve))(batch))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], solutions) for k in range(len(data))]


def in_float32(solve, data):
    with jax.enable_x64(False):
        return one_by_one(jax.jit(solve), data)


def on_accelerator(solve, data):
    with accelerator_branches(True):
        return as_a_batch(solve, data)


WAYS = {
    "eager": one_by_one,
    "jit": lambda solve, data: one_by_one(jax.jit(solve), data),
    "vmap": as_a_batch,
    "float32": in_float32,
    "accelerator": on_accelerator,
}


@functools.cache
def solutions(name, way):
    return WAYS[way](ROWS[name].solve, [case.data for case in ROWS[name].cases()])


def cell(name, way):
    marks = [pytest.mark.xdist_group(name)] + [pytest.mark.slow] * ((name, way) not in QUICK)
    return pytest.param(name, way, marks=marks)


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "way"), [cell(name, way) for name in ROWS for way in WAYS])
@pytest.mark.sample(
    "eager", "nearest_matrix-float32", "solve-acc", "first_order-acc", "three_block_problem-acc"
)
def test_it_agrees(name, way):
    dtype, tol = (np.float32, 1e-4) if way == "float32" else (np.float64, 1e-6)
    found = zip(ROWS[name].cases(), solutions(name, way), solutions(name, "eager"), strict=True)
    for k, (case, solution, eager) in enumerate(found):
        x, wanted = (jax.tree.leaves(s.x)[0] for s in (solution, eager))
        assert solution.converged and x.dtype == dtype, k
        assert case.error(solution) <= SLACK * tol, k
        ours, wanted = case.unique(x), case.unique(wanted)
        assert np.linalg.norm(ours - wanted) <= SLACK * tol * np.linalg.norm(wanted), k
        if dtype == np.float64:
            counts = sorted([int(solution.iterations), int(eager.iterations)])
            assert counts[1] <= MAX_ITERATIONS_RATIO * counts[0], k
