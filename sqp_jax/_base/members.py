"""How `vmap` runs a solve: each device takes its own members, in turn or all together."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from sqp_jax._base.control import is_per_device
from sqp_jax._base.devices import by_platform

T = TypeVar("T")
# From the arrays that have a batch axis, and those that all members share, to the results.
Batched = Callable[[list[Array], list[Array]], Any]


def over_members(function: Callable[..., T], in_turn_on_cpu: bool = True) -> Callable[..., T]:
    """`function`, with its own rule for `vmap`. It cannot be differentiated.

    Taken in turn, a member stays in a CPU's cache and stops when it is done. An accelerator
    always vectorises.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(_size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        varies = jax.tree.leaves(batched)

        def member(inner: Callable[..., T], shared: list[Array], own: list[Array]) -> T:
            sources = iter(shared), iter(own)
            return inner(*jax.tree.unflatten(structure, [next(sources[v]) for v in varies]))

        def together(own: list[Array], shared: list[Array]) -> T:
            return jax.vmap(functools.partial(member, function, shared))(own)

        def in_turn(own: list[Array], shared: list[Array]) -> T:
            return jax.lax.map(functools.partial(member, wrapped, shared), own)

        either = functools.partial(by_platform, cpu=in_turn, accelerator=together)
        results = _on_each_device(
            either if in_turn_on_cpu else together,
            [leaf for leaf, v in zip(leaves, varies, strict=True) if v],
            [leaf for leaf, v in zip(leaves, varies, strict=True) if not v],
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def mesh_of(*arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays are made on the arguments' explicit mesh, if they have one.

    Without `jax.set_mesh` they would have none, and `vmap` could not give them a sharded axis.
    """
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(arguments):
            mesh = jax.typeof(leaf).sharding.mesh
            if AxisType.Explicit in mesh.axis_types:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def _on_each_device(run: Batched, own: list[Array], shared: list[Array]) -> Any:
    """Give each device its share. XLA cannot split a loop over members, and would repeat it."""
    if is_per_device():
        return run(own, shared)
    sharding = max((jax.typeof(leaf).sharding for leaf in own), key=lambda s: s.mesh.size)
    if sharding.mesh.size <= 1:
        hidden = jax.default_backend() == "cpu" and jax.device_count() > 1
        return _as_partitioned(run, own, shared) if hidden else run(own, shared)
    if not (axes := _batch_axes(sharding, len(own[0]))):
        return run(own, shared)
    split = PartitionSpec(axes)
    specs: dict[str, Any] = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(run, mesh=sharding.mesh, check_vma=False, **specs)(own, shared)


def _batch_axes(sharding: Any, members: int) -> Any:
    """The mesh's axes that the batch is split over or, where XLA may choose, all that divide it."""
    mesh, axes = sharding.mesh, list[Any]()
    if AxisType.Explicit in mesh.axis_types:
        return sharding.spec[0]
    for name, size in mesh.shape.items():
        if members % (size * math.prod(mesh.shape[axis] for axis in axes)) == 0:
            axes.append(name)
    return tuple(axes)


def _as_partitioned(run: Batched, own: list[Array], shared: list[Array]) -> Any:
    """The same where only the compiler knows the sharding, as with `jit`'s `in_shardings`."""
    count = len(own)
    results, structure = jax.tree.flatten(jax.eval_shape(run, own, shared))

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(run(list(leaves[:count]), list(leaves[count:])))

    def partition(mesh: Any, operands: Any, _results: Any) -> tuple[Any, ...]:
        axes = next(
            (a.sharding.spec[0] for a in operands[:count] if any(a.sharding.spec[:1])), None
        )
        split, whole = (NamedSharding(mesh, PartitionSpec(*spec)) for spec in ([axes], []))
        return mesh, flat, [split] * len(results), (split,) * count + (whole,) * len(shared)

    def factors(name: str, arrays: list[Any], batched: int) -> str:
        return ", ".join(
            " ".join(
                "member" if k < batched and d == 0 else f"{name}{k}_{d}" for d in range(a.ndim)
            )
            for k, a in enumerate(arrays)
        )

    partitioned = custom_partitioning(flat)
    rule = f"{factors('a', own + shared, count)} -> {factors('r', results, len(results))}"
    partitioned.def_partition(partition, sharding_rule=rule)
    # It has no rule for a further `vmap`, which takes the plain form.
    outer = jax.custom_batching.custom_vmap(partitioned)
    outer.def_vmap(
        lambda _, batched, *leaves: (
            jax.vmap(flat, tuple(0 if b else None for b in batched))(*leaves),
            [True] * len(results),
        )
    )
    return jax.tree.unflatten(structure, outer(*own, *shared))
