"""Many solves, in chunks, over several devices and hosts."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from sqp_jax._base.checks import as_array, is_traced, require_count
from sqp_jax._core.solution import Solution

# By default a device gets about this many bytes of arguments at a time. A solve needs some
# dozens of times its arguments.
_CHUNK_BYTES = 2**24
_MOST_MEMBERS = 256
_SPLIT = PartitionSpec("members")


def solve_batch(
    function: Callable[..., Solution],
    *batched_args: Any,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Solution:
    """Apply `function` to each member of a batch, and stack the solutions in order.

    On a CPU each device solves its members in turn, so a member costs only its own iterations.
    On an accelerator the members of a chunk advance together, and wait only for that chunk.
    Under `jax.distributed`, every process makes the same call and gets the whole result.

    Args:
        function: maps one member's arguments to a `Solution`. It is traced, so a member with
            bad data gets `INVALID_INPUT`. Pass the same object again to avoid compiling again.
        *batched_args: arrays, or pytrees of them, with the batch along the first axis.
        chunk_size: how many members are on the devices at once, which bounds their memory.
        devices: the devices to share the work; by default all of them.
        progress: whether to show a progress bar.

    Returns:
        A `Solution` of NumPy arrays, each with the batch as its first axis.
    """
    arguments, length = _read_batch(batched_args)
    chosen = tuple(jax.devices() if devices is None else devices)
    real = all(isinstance(device, jax.Device) for device in chosen)
    if not (chosen and real and len(set(chosen)) == len(chosen)):
        raise ValueError("devices must be a sequence of distinct JAX devices, not empty")
    if chunk_size is not None:
        chunk_size = require_count("chunk_size", chunk_size)
    if jax.process_count() == 1:
        chosen = chosen[: max(1, min(length, chunk_size or length))]
    size = _chunk_length(arguments, length, chunk_size, len(chosen))
    run, sharding = _compile(function, chosen)

    def launch(first: int) -> Any:
        # The last chunk is filled with copies, so that every chunk has one shape.
        members = np.minimum(np.arange(first, first + size), length - 1)

        def place(leaf: Any) -> Any:
            shape = (size, *leaf.shape[1:])
            return jax.make_array_from_callback(shape, sharding, leaf[members].__getitem__)

        return run(*jax.tree.map(place, arguments))

    blank = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), arguments)
    shapes = run.eval_shape(*blank)
    result: Solution = jax.tree.map(
        lambda leaf: np.empty((length, *leaf.shape[1:]), leaf.dtype), shapes
    )
    with tqdm(total=length, disable=not progress or jax.process_index() > 0, unit="solve") as bar:
        for first in range(0, length, size):
            count = min(size, length - first)
            parts = jax.tree.leaves(launch(first))
            for whole, part in zip(jax.tree.leaves(result), parts, strict=True):
                whole[first : first + count] = _fetch(part)[:count]
            bar.update(count)
    return result


def _fetch(part: jax.Array) -> np.ndarray:
    if part.is_fully_addressable:
        return np.asarray(part)
    return np.asarray(multihost_utils.process_allgather(part, tiled=True))


def _read_batch(batched_args: tuple[Any, ...]) -> tuple[tuple[Any, ...], int]:
    if is_traced(batched_args):
        raise ValueError("solve_batch runs on the host: inside jit, vmap or grad, use jax.vmap")

    def read(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        array = np.asarray(as_array("a batched argument", leaf))
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    arguments = jax.tree.map(read, batched_args, is_leaf=lambda node: isinstance(node, list))
    lengths = [leaf.shape[0] if leaf.ndim else None for leaf in jax.tree.leaves(arguments)]
    if len(set(lengths)) != 1 or lengths[0] is None:
        raise ValueError(f"batched_args must be arrays with one batch length, but have {lengths}")
    return arguments, lengths[0]


def _chunk_length(arguments: Any, length: int, chunk_size: int | None, devices: int) -> int:
    """A multiple of the number of devices, at most `chunk_size`, that leaves little padding."""
    if chunk_size is None:
        member = sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in jax.tree.leaves(arguments))
        chunk_size = devices * min(_CHUNK_BYTES // max(member, 1), _MOST_MEMBERS)
    chunks = max(1, math.ceil(length / (devices * max(1, chunk_size // devices))))
    return devices * max(1, math.ceil(length / (chunks * devices)))


@functools.lru_cache(maxsize=8)
def _compile(
    function: Callable[..., Solution], devices: tuple[Any, ...]
) -> tuple[Any, NamedSharding]:
    mesh = Mesh(np.array(devices), ("members",))

    def shard(*arguments: Any) -> Solution:
        if devices[0].platform == "cpu":
            return jax.lax.map(lambda member: function(*member), arguments)
        return jax.vmap(function)(*arguments)

    # Each device runs its own loop, and never waits for another's members.
    run = jax.shard_map(shard, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    return jax.jit(run), NamedSharding(mesh, _SPLIT)
