"""`jit`, `vmap`, export for accelerators, and `solve_batch`."""

import contextlib
import gc
import os
import re
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqp_jax as sj
from benchmarks.reference import Instance, exact, relative_error


def instances(count, n):
    keys = jax.random.split(jax.random.key(0), count)
    return [np.array(part) for part in jax.vmap(lambda key: sj.random_instance(key, n))(keys)]


def nearest(Q, M, lower, upper):
    return sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M)


def answer(Q, M, lower, upper):
    return exact(Instance(Q, lower, upper, ceiling=M))


@contextlib.contextmanager
def compilations():
    seen, listening = [], [True]
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: listening and "backend_compile" in name and seen.append(name)
    )
    yield seen
    listening.clear()


# On a CPU the smaller size is vectorised, as every size is on an accelerator.
@pytest.mark.parametrize("n", [4, 10])
def test_bad_members_get_a_status_and_leave_the_others_alone(n):
    def find(Q, M, lower, upper, floor, weights, tol):
        return sj.nearest_matrix(
            Q, lower=lower, upper=upper, floor=floor, ceiling=M, weights=weights, tol=tol
        )

    chex.clear_trace_counter()
    solve = jax.jit(jax.vmap(chex.assert_max_traces(find, 1)))
    batch = [*instances(8, n), np.zeros(8), np.ones((8, n)), np.full(8, 1e-6)]
    clean = solve(*batch)
    for k in (0, 7):
        assert relative_error(clean.x[k], answer(*(part[k] for part in batch[:4]))) < 5e-6
    Q, M, lower, _, _, weights, tol = batch
    Q[1, 0, 0], Q[2, 0, 1], lower[3, 1, 1], weights[4, 0], tol[5], M[6] = (
        np.nan,
        9,
        2,
        -1,
        -1,
        0.9 * np.eye(n),
    )
    mixed = solve(*batch)
    assert mixed.status.tolist() == [0, *[sj.Status.INVALID_INPUT] * 5, sj.Status.INFEASIBLE, 0]
    assert not mixed.iterations[1:6].any() and np.isnan(mixed.x[1:6]).all()
    np.testing.assert_array_equal(mixed.x[::7], clean.x[::7])
    assert "5 INVALID_INPUT" in repr(mixed)


def test_traced_masks_and_nested_vmap():
    def find(C, fixed, least):
        return sj.nearest_correlation(C, fixed=fixed, min_eigenvalue=least)

    C = 0.7 * instances(2, 8)[0]
    fixed = np.broadcast_to(np.abs(np.subtract.outer(np.arange(8), np.arange(8))) == 7, C.shape)
    solution = jax.jit(jax.vmap(jax.vmap(find, (None, None, 0)), (0, 0, None)))(
        C, fixed, jnp.array([0, 0.1, 2])
    )
    assert solution.status.tolist() == [[0, 0, sj.Status.INVALID_INPUT]] * 2
    np.testing.assert_array_equal(solution.x[:, 1, 0, 7], C[:, 0, 7])
    np.testing.assert_allclose(np.linalg.eigvalsh(solution.x[:, 1])[:, 0], 0.1, atol=1e-5)


def test_a_nan_that_an_operator_closes_over_is_invalid_input():
    def find(centre):
        return sj.solve(sj.Problem(sj.Block(lambda x: x - centre, shape=2)), method=sj.InexactSQP())

    solution = jax.jit(jax.vmap(find))(jnp.array([[1.0, -1.0], [np.nan, 0.0]]))
    assert solution.status.tolist() == [0, sj.Status.INVALID_INPUT]
    np.testing.assert_allclose(solution.x[0][0], [1, 0], atol=1e-5)


def test_a_pytree_operator_compiles_once():
    def find(centre):
        operator = jax.tree_util.Partial(pull, centre)
        return sj.solve(sj.Problem(sj.Block(operator, shape=2)), method=sj.InexactSQP()).x[0]

    def pull(centre, x):
        return x - centre

    with compilations() as seen:
        find(np.ones(2))
        assert seen
        seen.clear()
        found = find(np.array([2.0, -3.0]))
        assert not seen
    np.testing.assert_allclose(found, [2, 0], atol=1e-5)


def test_a_thousand_calls_neither_compile_nor_grow():
    members = list(zip(*instances(10, 4), strict=True))
    nearest(*members[0])
    gc.collect()
    arrays, objects = len(jax.live_arrays()), len(gc.get_objects())
    with compilations() as seen:
        for k in range(1000):
            nearest(*members[k % 10]).x.block_until_ready()
    gc.collect()
    assert not seen
    assert len(jax.live_arrays()) <= arrays and len(gc.get_objects()) < objects + 500


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("find", "stack"),
    [(nearest, "16x2x32x32"), (lambda C, *_: sj.nearest_correlation(C), "16x32x32")],
    ids=["matrix", "correlation"],
)
def test_it_lowers_for_accelerators(platform, find, stack):
    shapes = [jax.ShapeDtypeStruct((16, 32, 32), np.float32)] * 4
    function = jax.jit(jax.vmap(lambda *arguments: find(*arguments).x))
    module = jax.export.export(function, platforms=[platform])(*shapes).mlir_module()
    calls = set(re.findall(r"custom_call @([\w$.]+)", module))
    assert not [call for call in calls if "lapack" in call or "callback" in call]
    assert any("syevd" in call or "Eigh" in call for call in calls)
    assert "stablehlo.while" in module
    # The cones of all members are decomposed by one call.
    assert re.search(rf"custom_call @\w*(syevd|Eigh).*tensor<{stack}xf32>", module)
    assert not re.search(r"dot_general.*precision = \[DEFAULT", module)


@pytest.mark.timeout(200, method="thread")
def test_two_large_batches_side_by_side_do_not_hang():
    Q = instances(1024, 32)[0]

    def both(Q):
        return sj.PSDCone().project(Q) - sj.PSDCone().project(-Q), sj.nearest_correlation(
            Q
        ).converged

    difference, converged = jax.jit(jax.vmap(both))(Q)
    np.testing.assert_allclose(difference, Q, atol=1e-12)
    assert converged.all()


BATCH_SCRIPT = """
import sys
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
if sys.argv[3:]:
    address = f"127.0.0.1:{sys.argv[3]}"
    jax.distributed.initialize(address, 2, int(sys.argv[4]), coordinator_bind_address=address)
import numpy as np
import sqp_jax as sj
C = np.random.default_rng(0).uniform(-1, 1, (11, 3, 3))
C = C + C.transpose(0, 2, 1)
C[4, 0, 0] = np.nan
solution = sj.solve_batch(sj.nearest_matrix, C, chunk_size=8, progress=True)
np.savez(sys.argv[1], C=C, x=solution.x, status=solution.status, devices=jax.device_count())
"""


@pytest.mark.parametrize("processes", [1, 2])
def test_solve_batch_over_devices_and_processes(tmp_path, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
        "JAX_PLATFORMS": "cpu"
    }
    paths = [tmp_path / f"{rank}.npz" for rank in range(processes)]
    runs = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                BATCH_SCRIPT,
                path,
                str(4 // processes),
                *([port, str(rank)] if processes > 1 else []),
            ],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, path in enumerate(paths)
    ]
    try:
        errors = [run.communicate(timeout=150)[1] for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0] * processes, errors
    assert "11/11" in errors[0]
    for saved in map(np.load, paths):
        good = np.arange(11) != 4
        assert saved["devices"] == 4
        np.testing.assert_array_equal(saved["status"], np.where(good, 0, sj.Status.INVALID_INPUT))
        values, vectors = np.linalg.eigh(saved["C"][good])
        np.testing.assert_allclose(
            saved["x"][good], vectors * values.clip(0)[:, None] @ vectors.mT, atol=1e-5
        )


def test_solve_batch_takes_any_length_and_random_keys():
    def find(key):
        return nearest(*sj.random_instance(key, 4))

    keys = jax.random.split(jax.random.key(0), 5)
    solution = sj.solve_batch(find, keys, chunk_size=2)
    for found, *member in zip(solution.x, *instances(5, 4), strict=True):
        assert relative_error(found, answer(*member)) < 5e-6
    assert sj.solve_batch(find, keys[:0]).x.shape == (0, 4, 4)
    with pytest.raises(ValueError, match=r"one batch length, but have \[2, 3\]"):
        sj.solve_batch(nearest, np.ones((2, 1, 1)), np.ones((3, 1, 1)))
    with pytest.raises(ValueError, match="chunk_size"):
        sj.solve_batch(find, keys, chunk_size=0)


def test_importing_changes_no_setting():
    script = "import jax; was = dict(jax.config.values); from sqp_jax import *; "
    script += "assert was == jax.config.values"
    subprocess.run([sys.executable, "-c", script], check=True)
