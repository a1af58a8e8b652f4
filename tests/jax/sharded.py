"""Run by `test_sharding.py`, in a process with four devices: solve a batch by each route."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import sqp_jax as sj
from benchmarks.kernels import kernels_run
from benchmarks.reference import Instance, correlation_instance, exact, positive_part
from tests.helpers import symmetric

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

C = np.stack([symmetric(seed) for seed in range(8)])
ROADS = np.array([[0, 1.0], [0, 0]])
PAIR = np.pad(np.ones((2, 2), bool), (0, 10))


def ceiling(C):
    return np.eye(12) + (C[0, 0] + 1) ** 3 * C @ C / 12


def merged_pair(C):
    """The answer if the first two variables are one."""
    S = np.eye(11)[[0, *range(11)]]
    h = np.outer(S.sum(axis=0), S.sum(axis=0))
    return S @ exact(correlation_instance(S.T @ C @ S / h, H=np.sqrt(h))) @ S.T


WORKS = {
    "correlation": (
        lambda C: sj.nearest_correlation(C, lower=-1.0),
        lambda C: exact(correlation_instance(C)),
    ),
    # Some of these ceilings suit one form of the ADMM, and some the other.
    "ceiling": (
        lambda C: sj.nearest_matrix(C, ceiling=ceiling(C)),
        lambda C: exact(Instance(C, ceiling=ceiling(C))),
    ),
    "singular": (
        lambda C: sj.nearest_correlation(np.where(PAIR, 1.0, 0) + ~PAIR * C, fixed=PAIR),
        lambda C: merged_pair(C),
    ),
    "qp": (lambda C: sj.solve_qp(np.eye(12), C[0], lower=0.0), lambda C: np.maximum(-C[0], 0)),
    "solve": (
        lambda C: sj.solve(
            sj.Problem(sj.Block(lambda x: x - C[0], lambda x: x.sum(), sj.Free(), 12), 0.0),
            method=sj.InexactSQP(),
        ),
        lambda C: C[0] - C[0].mean(),
    ),
    "game": (
        lambda C: sj.solve_game(
            [lambda x: (x[0] - C[0, 0]) ** 2, lambda x: (x[1] - x[0]) ** 2], [1, 1], lower=None
        ),
        lambda C: C[0, [0, 0]],
    ),
    "traffic": (
        lambda C: sj.solve_traffic(
            sj.Network([0, 0], [1, 1], [1, 5], [1, 5], (10 + C[:2, :2]) * ROADS, b=1, power=1)
        ),
        lambda C: C[0, 1] / 2 + np.array([7, 3]),
    ),
    "gradient": (
        jax.grad(lambda C: (sj.nearest_matrix(C).x ** 2).sum() / 2),
        lambda C: positive_part(C),
    ),
}
# Each route is a compile, so a work takes those on which its own code matters. `shard_map` checks
# the types of all of it, and `in_shardings` splits by a rule that every work shares.
USUAL = {"set_mesh", "shard_map"}
FURTHER = {
    "correlation": {"make_mesh", "device_put", "in_shardings", "export"},
    "ceiling": {"in_shardings"},
    "qp": {"make_mesh", "export"},
    "solve": {"make_mesh", "device_put"},
    "gradient": {"make_mesh", "in_shardings"},
}


def routes(function):
    explicit = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Explicit,))
    automatic = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), P("batch"))
    placed, batched = jax.device_put(C, NamedSharding(explicit, P("batch"))), jax.vmap(function)
    specs = {"in_specs": P("batch"), "out_specs": P("batch")}
    if jax.__version_info__ >= (0, 10):  # JAX 0.8 cannot vmap a scatter over an explicit axis
        yield "make_mesh", jax.jit(batched), placed
        with jax.set_mesh(explicit):
            yield "set_mesh", jax.jit(batched), placed
    yield "shard_map", jax.jit(jax.shard_map(batched, mesh=explicit, **specs)), placed
    yield "device_put", jax.jit(batched), jax.device_put(C, automatic)
    yield "in_shardings", jax.jit(batched, in_shardings=automatic), C

    def exported(batch):
        programme = jax.export.export(jax.jit(batched, in_shardings=automatic))(C)
        assert "CustomSPMDPartitioning" not in programme.mlir_module()
        return programme.call(batch)

    yield "export", jax.jit(exported), jax.device_put(C, automatic)


def decompositions(compiled, batch):
    """How many matrices all the devices decompose."""
    shapes = (
        re.match(r"\(f64\[([\d,]+)\]", k.text)
        for k in kernels_run(compiled, batch)
        if "syevd" in k.text
    )
    return sum(np.prod(list(map(int, shape[1].split(",")[:-2]))) for shape in shapes)


def main(name):
    function, reference = WORKS[name]
    for route, solve, batch in routes(function):
        if route not in USUAL | FURTHER.get(name, set()):
            continue
        compiled = solve.lower(batch).compile()
        result = compiled(batch)
        found = jax.tree.leaves(getattr(result, "x", result))[0]
        np.testing.assert_allclose(found, [reference(member) for member in C], atol=1e-4)
        assert len(found.addressable_shards[0].data) == 2, route
        assert "all-gather" not in compiled.as_text(), route
        if name == "correlation":
            alone = decompositions(jax.jit(jax.vmap(function)).lower(C).compile(), C)
            assert 8 < decompositions(compiled, batch) <= alone, route
    if name == "correlation":
        placed = next(routes(function))[2]
        np.testing.assert_allclose(sj.solve_batch(function, placed).x, found, atol=1e-9)
        check_uneven_batches(function, found)


def check_uneven_batches(function, wanted):
    """Batches that are not split at all, or that the devices do not divide, or that are nested."""
    batched, mesh = jax.vmap(function), Mesh(np.array(jax.devices()), ("batch",))
    whole = NamedSharding(mesh, P())
    with jax.set_mesh(jax.make_mesh((4,), ("batch",))):
        unsplit = jax.jit(batched)(C).x
    nested = jax.jit(jax.vmap(batched))(C.reshape(2, 4, 12, 12)).x.reshape(C.shape)
    copied = jax.jit(batched, in_shardings=whole)(C[:6]).x
    for found in (unsplit, nested, copied, jax.jit(batched)(jax.device_put(C[:3], whole)).x):
        np.testing.assert_allclose(found, np.asarray(wanted)[: len(found)], atol=1e-9)


if __name__ == "__main__":
    main(sys.argv[1])
