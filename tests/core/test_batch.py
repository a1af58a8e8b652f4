"""`solve_batch`."""

import threading
import types

import jax
import numpy as np
import pytest
import threadpoolctl
import tqdm

import sqp_jax as sj
from benchmarks.reference import relative_error
from sqp_jax._core import batch
from sqp_jax._jax.devices import accelerator_branches, cores
from tests.helpers import answer, blas_threads, instances, nearest, run_python, run_two_processes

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
    from sqp_jax._core import batch
    batch.memory_of = lambda device: 1000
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
        return batch.plan_chunks(
            length, member, [device], most, lambda k: k * working * member
        ).size

    assert 100 < size(40) < 135 and size(80) == pytest.approx(2 * size(40), abs=2)
    assert size(40, length=7) == 7 and size(40, most=5) == 5
    assert size(40, working=566) == 3 and size(40, working=10**6) == 1
    assert 4000 < size(40, member=8) <= 4096


def spy_on(monkeypatch, owner, name, record):
    """Pass the arguments of each call of another library's function to `record`."""
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (record(*a), original(*a, **k))[1])


@pytest.mark.slow
def test_a_sweep_over_a_scalar_fits_the_memory(monkeypatch):
    """Each member has its own P, which no argument shows."""
    n, limit, launched = 40, 2**22, []
    P, q = np.eye(n) + np.ones((n, n)), np.arange(n, dtype=float)
    monkeypatch.setattr(batch, "memory_of", lambda _: limit)
    spy_on(monkeypatch, jax.stages.Compiled, "__call__", lambda run, *_: launched.append(run))
    gains = np.linspace(1, 2, 300)
    with accelerator_branches(True):
        found = sj.solve_batch(lambda g: sj.solve_qp(g * P, q, method=sj.InexactSQP()), gains)
    assert max(run.memory_analysis().temp_size_in_bytes for run in launched) <= limit / 2
    np.testing.assert_allclose(found.x * gains[:, None], [-np.linalg.solve(P, q)] * 300, atol=1e-2)


def test_device_input_stays_on_its_device(monkeypatch):
    shares = []

    def take_a_share(shape, sharding, share):
        shares.append(share((slice(None),)))

    spy_on(monkeypatch, jax, "make_array_from_callback", take_a_share)
    C = jax.device_put(instances(3, 4)[0])
    assert sj.solve_batch(sj.nearest_correlation, C).converged.all()
    assert shares and all(isinstance(share, jax.Array) for share in shares)


def test_the_next_chunk_is_launched_before_the_last_is_reported(monkeypatch):
    events = []
    spy_on(monkeypatch, jax.stages.Compiled, "__call__", lambda *_: events.append("launch"))
    spy_on(monkeypatch, tqdm.tqdm, "update", lambda *_: events.append("report"))
    sj.solve_batch(sj.nearest_correlation, instances(3, 4)[0], chunk_size=1)
    assert events == ["launch", "launch", "report", "launch", "report", "report"]


@pytest.mark.skipif(cores() < 2, reason="it needs two cores")
def test_two_cores_work_at_once_and_the_settings_are_restored():
    seen, together = set(), threading.Barrier(2, timeout=20)

    def meet(C):
        together.wait()  # this times out unless two members are solved at once
        seen.update(blas_threads())
        return C

    def find(C):
        return sj.nearest_correlation(jax.pure_callback(meet, jax.typeof(C), C))

    C, settings = instances(2, 4)[0], dict(jax.config.values)
    with threadpoolctl.threadpool_limits(2, "blas"), accelerator_branches(False):
        before = blas_threads()  # a library that was built without threads stays at 1
        assert sj.solve_batch(find, C, devices=jax.devices("cpu")[:1]).converged.all()
        assert 2 in before and max(seen) <= cores() // 2 and blas_threads() == before
    assert jax.config.values == settings
