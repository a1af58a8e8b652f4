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
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from sqp_jax._jax import jaxprs
from sqp_jax._jax.control import is_per_device
from sqp_jax._jax.devices import accelerator_branches, by_platform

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
            lambda own, shared: _map_members(functools.partial(member, shared), own, cpu_width),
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


_IN_GROUPS = "sqp_jax.in_groups"


def asking_for_groups(value: Array) -> Array:
    """`value`, with a mark in the trace: even `solve_batch` on a CPU should vectorise this solve.

    That pays if a step is many short kernels, and all members take about as many steps.
    """
    return checkpoint_name(value, _IN_GROUPS)


def grouped_order(jaxpr: Any) -> int | None:
    """The order of a matrix that costs as much as the trace's largest factorisation.

    It is None unless the trace asks for groups, and is sure to mean the same under `vmap`.
    """
    equations = list(jaxprs.equations_in(jaxpr))
    if jaxpr.effects or not any(e.params.get("name") == _IN_GROUPS for e in equations):
        return None
    if any(e.primitive.name in ("pure_callback", "ffi_call") for e in equations):
        return None
    lapack = {p for p in vars(jax.lax.linalg).values() if isinstance(p, core.Primitive)}
    shapes = (e.invars[0].aval.shape for e in equations if e.primitive in lapack)
    return round(max((math.prod(shape) * shape[-1] for shape in shapes), default=1) ** (1 / 3))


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


# A map over a batch, whose form is chosen only when the programme is compiled.
#
# Two things are known only then. One is the platform. A CPU solves the members one after another,
# and also tracing the vectorised form, which it would not use, would double the time to compile.
# The other is the number of devices, if that comes from `jit`'s `in_shardings`. XLA cannot split a
# loop over members between devices, and would run all of it on each, so we split it with
# `shard_map`.
#
# The map is a JAX primitive that lowers to plain StableHLO, so it can be exported.


def _map_members(function: Callable[..., Any], members: list[Array], cpu_width: int | None) -> Any:
    """Apply `function` to each member of a batch, which lies along the first axis.

    A CPU vectorises over `cpu_width` members at a time, or over all if that is None. An accelerator
    always vectorises over all.
    """
    width = None if accelerator_branches.value else cpu_width
    if not (jax.sharding.get_abstract_mesh().empty and _show_no_mesh(members)):
        return _on_any_platform(function, members, width)
    one = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in members]
    jaxpr, shared, result = jaxprs.make(function, one)
    apply = _map.bind if _show_no_mesh(shared) else _evaluate
    results = apply(*shared, *members, jaxpr=jaxpr, shared=len(shared), width=width)
    return jax.tree.unflatten(jax.tree.structure(result), results)


def _show_no_mesh(arrays: list[Array]) -> bool:
    return all(jax.typeof(array).sharding.mesh.empty for array in arrays)


def _on_any_platform(function: Callable[..., Any], members: Any, width: int | None) -> Any:
    in_groups, together = (
        functools.partial(map_in_groups, function, width=w) for w in (width, None)
    )
    if width is None:
        return together(members)
    return by_platform(members, cpu=in_groups, accelerator=together)


def map_in_groups(function: Callable[..., Any], members: Any, width: int | None) -> Any:
    """Map over a batch, `width` members at a time, or all at once if that is None."""
    count = len(jax.tree.leaves(members)[0])
    if width == 1:
        return jax.lax.map(functools.partial(_never_vectorised, function), members)
    if width is None or count <= width:
        return jax.vmap(function)(members)
    # The last group is filled out with copies, so that one programme serves all.
    groups = -(-count // width)
    spare = -count % groups

    def grouped(array: Array) -> Array:
        whole = jnp.concatenate([array, array[:spare]]) if spare else array
        return whole.reshape(groups, (count + spare) // groups, *array.shape[1:])

    results = jax.lax.map(jax.vmap(function), jax.tree.map(grouped, members))
    return jax.tree.map(lambda r: r.reshape(count + spare, *r.shape[2:])[:count], results)


def _never_vectorised(function: Callable[..., Any], member: list[Array]) -> Any:
    """Call `function(member)`, so that an outer `vmap` also takes its members one by one."""
    # What the function closes over may belong to that batch, and so must be an argument.
    jaxpr, constants, result = jaxprs.make(function, member)
    call = jax.custom_batching.sequential_vmap(functools.partial(jaxprs.run, jaxpr))
    return jax.tree.unflatten(jax.tree.structure(result), call([*constants, *member]))


def _evaluate(
    *arrays: Array, jaxpr: Any, shared: int, width: int | None, how: Any = _on_any_platform
) -> Any:
    """Map the jaxpr over the batch. The first `shared` arrays are the same for all members."""
    return how(lambda own: jaxprs.run(jaxpr, [*arrays[:shared], *own]), arrays[shared:], width)


def _result_types(*arrays: Any, jaxpr: Any, **_: Any) -> tuple[list[Any], Any]:
    count = arrays[-1].shape[0]
    types = [jax.core.ShapedArray((count, *v.aval.shape), v.aval.dtype) for v in jaxpr.outvars]
    return types, jaxpr.effects


def _lowered(context: Any, *arrays: Any, shared: int, **settings: Any) -> Any:
    run: Callable[..., Any] = functools.partial(
        _evaluate, shared=shared, how=map_in_groups, **settings
    )
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if devices > 1 and context.avals_in[-1].shape[0] % devices == 0:
        mesh = AbstractMesh((devices,), ("members",), axis_types=(AxisType.Auto,))
        split = PartitionSpec("members")
        specs = (PartitionSpec(),) * shared + (split,) * (len(arrays) - shared)
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mlir.lower_fun(run, multiple_results=True)(context, *arrays)


def _lowered_together(context: Any, *arrays: Any, width: int | None, **settings: Any) -> Any:
    return _lowered(context, *arrays, width=None, **settings)


def _batched(arrays: Any, axes: Any, **settings: Any) -> tuple[list[Array], list[int]]:
    results = jax.vmap(functools.partial(_evaluate, **settings), tuple(axes))(*arrays)
    return results, [0] * len(results)


_map = core.Primitive("_map_members")
_map.multiple_results = True
_map.def_impl(_evaluate)
_map.def_effectful_abstract_eval(_result_types)
mlir.register_lowering(_map, _lowered, platform="cpu")
mlir.register_lowering(_map, _lowered_together)
jaxprs.define_batching(_map, _batched)
