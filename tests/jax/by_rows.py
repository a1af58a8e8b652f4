"""Run by `test_sharding.py`, on four devices in all: solve for one matrix that is split by rows.

The arguments are a work and, for two processes, the port of the first and this one's rank.
"""

import functools
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import sqp_jax as sj
from benchmarks.gpu import faults
from benchmarks.gpu.front_ends import three_blocks
from benchmarks.gpu.hlo import Module
from benchmarks.reference import (
    Instance,
    correlation_instance,
    exact,
    positive_part,
    relative_error,
)
from tests.helpers import nearest, symmetric

# Half of it does not divide by four, so some products need padding.
N = 44
C = symmetric(0, N)
BOUNDS = (np.where(np.eye(N), 1, -0.3), np.where(np.eye(N), 1, 0.3))


def by_rows(kind, *arrays):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    sharding = NamedSharding(mesh, P("rows", None))
    return [jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in arrays]


def check(solution, wanted):
    assert solution.converged
    assert {shard.data.shape for shard in solution.x.addressable_shards} == {(N // 4, N)}
    assert {shard.data.shape[1] for shard in solution.multiplier.addressable_shards} == {N // 4}
    x = multihost_utils.process_allgather(solution.x, tiled=True)
    assert relative_error(x, wanted) < 5e-6 and np.array_equal(x, x.T)


def compiled(function, arrays):
    programme = jax.jit(function).lower(*arrays).compile()
    assert not list(faults.gathered_matrices(Module(programme.as_text()), N))
    return programme


def matrix():
    """The first ceiling suits one form of the ADMM, and the second the other."""
    cases = [(C, np.diag(np.linspace(1.5, top, N)), *BOUNDS) for top in (2, 20)]
    solve = compiled(nearest, by_rows(AxisType.Auto, *cases[0]))
    for Q, M, lower, upper in cases:
        found = solve(*by_rows(AxisType.Auto, Q, M, lower, upper))
        check(found, exact(Instance(Q, lower, upper, ceiling=M)))
    spoiled = solve(*by_rows(AxisType.Auto, np.triu(C), *cases[0][1:]))
    assert spoiled.status == sj.Status.INVALID_INPUT


def correlation():
    wanted = exact(correlation_instance(C))
    for kind in (AxisType.Auto, AxisType.Explicit):
        arrays = by_rows(kind, C)
        check(sj.nearest_correlation(*arrays), wanted)
        check(compiled(sj.nearest_correlation, arrays)(*arrays), wanted)


def explicit_with_other_arguments_on_the_host():
    M = np.diag(np.linspace(1.5, 2, N))
    (Q,) = by_rows(AxisType.Explicit, C)
    with jax.set_mesh(Q.sharding.mesh):
        check(nearest(Q, M, *BOUNDS), exact(Instance(C, *BOUNDS, ceiling=M)))


def gradient():
    for kind in (AxisType.Auto, AxisType.Explicit):
        find = jax.jit(jax.grad(lambda Q: (sj.nearest_matrix(Q).x ** 2).sum() / 2))
        np.testing.assert_allclose(find(*by_rows(kind, C)), positive_part(C), atol=1e-4)


def kept_bases():
    """Between two decompositions, the paper's method gathers no matrix."""
    instance = Instance(C, *BOUNDS, ceiling=np.diag(np.linspace(1.5, 2, N)))
    arrays = by_rows(AxisType.Auto, C, instance.ceiling, *BOUNDS)
    found = compiled(functools.partial(three_blocks, sj.InexactSQP()), arrays)(*arrays)
    assert found.converged and relative_error(found.x[0], exact(instance)) < 5e-6


def two_solves_on_their_own_axes():
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
    splits = [NamedSharding(mesh, P(axis, None)) for axis in "xy"]
    both = jax.jit(lambda *arrays: [sj.nearest_correlation(array).x for array in arrays])
    for x, split in zip(both(*jax.device_put([C, C], splits)), splits, strict=True):
        assert x.sharding.is_equivalent_to(split, 2), x.sharding
        assert relative_error(x, exact(correlation_instance(C))) < 5e-6


if __name__ == "__main__":
    work, *others = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if others else 4)
    if others:
        address = f"127.0.0.1:{others[0]}"
        jax.distributed.initialize(address, 2, int(others[1]), coordinator_bind_address=address)
    globals()[work]()
