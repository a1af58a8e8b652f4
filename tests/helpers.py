"""What tests of several layers share."""

import contextlib
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import threadpoolctl

import sqp_jax as sj
from benchmarks.reference import Instance, exact


def symmetric(seed, n=12, low=-1.0, high=1.0):
    A = np.random.default_rng(seed).uniform(low, high, (n, n))
    return np.triu(A) + np.triu(A, 1).T


def correlations(seed, n):
    """Random entries from -1 to 1, and a unit diagonal. It is seldom valid."""
    return np.where(np.eye(n), 1, symmetric(seed, n))


def nag_shrinking_example():
    """The matrix of NAG's g02an example, and the target that keeps its leading block."""
    G, target = np.zeros((5, 5)), np.eye(5)
    rows = [-0.0991, 0.5665, -0.5653, -0.3441], [-0.4273, 0.8474, 0.4975], [-0.1837, -0.0585]
    G[np.triu_indices(5, 1)] = np.concatenate([*rows, [-0.2713]])
    G += G.T + np.eye(5)
    target[:3, :3] = G[:3, :3]
    return G, target


def instances(count, n):
    keys = jax.random.split(jax.random.key(0), count)
    return [np.array(part) for part in jax.vmap(lambda key: sj.random_instance(key, n))(keys)]


def nearest(Q, M, lower, upper, **options):
    return sj.nearest_matrix(Q, lower=lower, upper=upper, ceiling=M, **options)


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


def run_python(*arguments, **environment):
    """The output of a new process, which must succeed."""
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def run_two_processes(arguments, **environment):
    """The error output of two processes that must succeed. `arguments(port, rank)` are Python's."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    usual = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"env": usual | environment, "stderr": subprocess.PIPE, "text": True}
    runs = [subprocess.Popen([sys.executable, *arguments(port, rank)], **options) for rank in "01"]
    try:
        errors = [run.communicate(timeout=250)[1] for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0, 0], errors
    return errors


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}
