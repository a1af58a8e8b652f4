"""`solve_batch`."""

import threading
import types

import jax
import numpy as np
import pytest
import threadpoolctl

import sqp_jax as sj
from benchmarks.reference import relative_error
from sqp_jax._core import batch
from sqp_jax._core import batch as chunks
from sqp_jax._jax import compiling as blas
from sqp_jax._jax.devices import accelerator_branches
from tests.helpers import answer, instances, nearest, run_python, run_two_processes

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
if sys.argv[4:] == ["1"]:  # one host has room for a single member on each device
    from sqp_jax._engine import chunks
    chunks.memory_of = lambda device: 1000
size = None if sys.argv[3:] else 8
solution = sj.solve_batch(sj.nearest_matrix, C, chunk_size=size, progress=True)
np.savez(sys.argv[1], C=C, x=solution.x, status=solution.status, devices=jax.device_count())
"""


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_solve_batch_over_devices_and_processes(tmp_path, processes):
    paths = [tmp_path / f"{rank}.npz" for rank in range(processes)]
    if processes == 1:
        run_python("-c", BATCH_SCRIPT, paths[0], "4", JAX_PLATFORMS="cpu", SQP_JAX_BRANCHES="auto")
    else:
        errors = run_two_processes(
            lambda port, rank: ["-c", BATCH_SCRIPT, paths[int(rank)], "2", port, rank],
            JAX_PLATFORMS="cpu",
            SQP_JAX_BRANCHES="accelerator",
        )
        assert "11/11" in errors[0]
    for saved in map(np.load, paths):
        good = np.arange(11) != 4
        assert saved["devices"] == 4
        np.testing.assert_array_equal(saved["status"], np.where(good, 0, sj.Status.INVALID_INPUT))
        values, vectors = np.linalg.eigh(saved["C"][good])
        np.testing.assert_allclose(
            saved["x"][good], vectors * values.clip(0)[:, None] @ vectors.mT, atol=1e-5
        )


def test_solve_batch_takes_any_length_and_random_keys(branches):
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


def test_chunks_follow_the_devices_memory():
    def size(gigabytes, length=10**6, most=None, member=10**7, working=16):
        stats = {"bytes_limit": gigabytes * 2**30}
        device = types.SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: stats)
        return chunks.plan_chunks(
            length, member, [device], most, lambda k: k * working * member
        ).size

    assert 100 < size(40) < 135 and size(80) == pytest.approx(2 * size(40), abs=2)
    assert size(40, length=7) == 7 and size(40, most=5) == 5
    assert size(40, working=566) == 3 and size(40, working=10**6) == 1
    assert 4000 < size(40, member=8) <= 4096


@pytest.mark.slow
def test_a_sweep_over_a_scalar_fits_the_memory(monkeypatch):
    """Each member has its own P, which no argument shows."""
    n, limit, programmes, compile_ = 40, 2**22, [], batch._compile
    P, q = np.eye(n) + np.ones((n, n)), np.arange(n, dtype=float)
    monkeypatch.setattr(chunks, "memory_of", lambda _: limit)
    monkeypatch.setattr(
        batch, "_compile", lambda *a: programmes.append(compile_(*a)) or programmes[-1]
    )
    gains = np.linspace(1, 2, 300)
    with accelerator_branches(True):
        found = sj.solve_batch(lambda g: sj.solve_qp(g * P, q, method=sj.InexactSQP()), gains)
    assert programmes[-1][0].memory_analysis().temp_size_in_bytes <= limit / 2
    np.testing.assert_allclose(found.x * gains[:, None], [-np.linalg.solve(P, q)] * 300, atol=1e-2)


def test_device_input_stays_on_its_device(monkeypatch):
    given, place = [], batch._place
    monkeypatch.setattr(batch, "_place", lambda *a: given.append(a[0][0]) or place(*a))
    C = jax.device_put(instances(3, 4)[0])
    assert sj.solve_batch(sj.nearest_correlation, C).converged.all()
    assert given and all(array is C for array in given)


def test_the_next_chunk_is_launched_before_the_last_is_fetched():
    launched = []
    for k in batch._launch(lambda k: launched.append(k) or k, ([k] for k in range(4)), 1):
        assert launched[-1] == min(k + 1, 3)


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_overlapping_calls_restore_the_blas_threads(monkeypatch):
    """The second call starts after the first, and ends after it."""
    monkeypatch.setattr(chunks, "cores", lambda: 2)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), blas.sharing_cores(2), blas.sharing_cores(2)
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert 2 in before and blas_threads() == before


def test_every_core_works_and_the_settings_are_restored(monkeypatch):
    def compile_spy(*arguments):
        run, sharding = compile_(*arguments)

        def spy(*chunk):
            together.wait()  # this times out unless two threads run at once
            seen.update(blas_threads())
            return run(*chunk)

        spy.memory_analysis = run.memory_analysis
        return spy, sharding

    seen, together, compile_ = set(), threading.Barrier(2, timeout=20), batch._compile
    monkeypatch.setattr(batch, "_compile", compile_spy)
    monkeypatch.setattr(batch, "takes_cpu_branches", lambda _: True)
    monkeypatch.setattr(chunks, "takes_cpu_branches", lambda _: True)
    monkeypatch.setattr(chunks, "cores", lambda: 2)
    C, settings = instances(4, 4)[0], dict(jax.config.values)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()  # a library that was built without threads stays at 1
        assert sj.solve_batch(sj.nearest_correlation, C).converged.all()
        assert 2 in before and (seen, blas_threads()) == ({1}, before)
    assert jax.config.values == settings
