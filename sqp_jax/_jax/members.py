"""The rule by which `vmap` runs a solve.

A *member* is one problem of a batch. Each device solves only its own members, either one after
another or all together.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AxisType, PartitionSpec

from sqp_jax._jax.control import is_per_device
from sqp_jax._jax.mapping import map_members

T = TypeVar("T")
# A function of the arrays that have a batch axis, and of those that all members share.
Batched = Callable[[list[Array], list[Array]], Any]


def over_members(function: Callable[..., T], cpu_width: int | None = 1) -> Callable[..., T]:
    """Give `function` its own rule for `vmap`. The result cannot be differentiated.

    A CPU vectorises over `cpu_width` members at a time, or over all if that is None. A member that
    is solved alone stays in cache, and does not wait for slower ones. An accelerator always
    vectorises over all.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(_size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        varies = jax.tree.leaves(batched)

        def member(shared: list[Array], own: list[Array]) -> T:
            sources = iter(shared), iter(own)
            return function(*jax.tree.unflatten(structure, [next(sources[v]) for v in varies]))

        results = _on_each_device(
            lambda own, shared: map_members(functools.partial(member, shared), own, cpu_width),
            [leaf for leaf, v in zip(leaves, varies, strict=True) if v],
            [leaf for leaf, v in zip(leaves, varies, strict=True) if not v],
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def on_own_device(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function that has a loop or a branch, for a batch that is split over devices.

    Without this, the devices would exchange the loop's condition at every step.
    """
    return over_members(function, cpu_width=None)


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
    """Run each device's share of the batch on that device, if the arrays are on a mesh."""
    if is_per_device():
        return run(own, shared)
    sharding = max((jax.typeof(leaf).sharding for leaf in own), key=lambda s: s.mesh.size)
    if sharding.mesh.size <= 1 or not (axes := _batch_axes(sharding, len(own[0]))):
        return run(own, shared)
    split = PartitionSpec(axes)
    specs: dict[str, Any] = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(run, mesh=sharding.mesh, check_vma=False, **specs)(own, shared)


def _batch_axes(sharding: Any, members: int) -> Any:
    """The axes of the mesh over which to split the batch.

    On an explicit mesh they are given. On an automatic one, they are all that divide the batch.
    """
    mesh, axes = sharding.mesh, list[Any]()
    if AxisType.Explicit in mesh.axis_types:
        return sharding.spec[0]
    for name, size in mesh.shape.items():
        if members % (size * math.prod(mesh.shape[axis] for axis in axes)) == 0:
            axes.append(name)
    return tuple(axes)
