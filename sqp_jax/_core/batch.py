"""Many solves, in chunks, over several devices and hosts."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from sqp_jax._core.checks import as_array, require_count, require_flag
from sqp_jax._core.solution import Solution
from sqp_jax._jax import jaxprs
from sqp_jax._jax.batching import grouped_order, map_in_groups
from sqp_jax._jax.compiling import quick_options, sharing_cores
from sqp_jax._jax.control import has_tracer
from sqp_jax._jax.devices import cores, memory_of, takes_cpu_branches
from sqp_jax._jax.fingerprints import Keyed, contents, fingerprint
from sqp_jax._linalg.dense import factorised_at_once

_SPLIT = PartitionSpec("members")


def solve_batch(
    function: Callable[..., Solution],
    *batched_args: Any,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Solution:
    """Apply `function` to each member of a batch, and stack the solutions in order.

    On a CPU every core solves members in turn, so a member costs only its own iterations.
    Small problems on cones are quicker in groups of a few members, and are solved so.
    On an accelerator the members of a chunk advance together, and wait only for that chunk.
    Under `jax.distributed`, every process makes the same call and gets the whole result.

    Args:
        function: maps one member's arguments to a `Solution`. It is traced, so a member with
            bad data gets `INVALID_INPUT`. It is compiled again only if its trace has changed.
        *batched_args: arrays, or pytrees of them, with the batch along the first axis.
        chunk_size: how many members are on the devices at once, which bounds their memory.
            By default it is as many as the compiler finds to fit, up to 4096 a device.
        devices: the devices to share the work; by default all of them.
        progress: whether to show a progress bar.

    Returns:
        A `Solution` of NumPy arrays, each with the batch as its first axis.
    """
    arguments, length = _read_batch(batched_args)
    progress = require_flag("progress", progress)
    chosen = tuple(jax.devices() if devices is None else devices)
    real = all(isinstance(device, jax.Device) for device in chosen)
    if not (chosen and real and len(set(chosen)) == len(chosen)):
        raise ValueError("devices must be a sequence of distinct JAX devices, not empty")
    if chunk_size is not None:
        chunk_size = require_count("chunk_size", chunk_size)
    if jax.process_count() == 1:
        chosen = chosen[: max(1, min(length, chunk_size or length))]
    member = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), arguments)
    jaxpr, constants, shapes = jaxprs.make(function, *member)
    key = (fingerprint(jaxpr, derivatives=False), *map(contents, constants))
    key += (jax.tree.structure((member, shapes)),)
    weight = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves((member, shapes)))
    in_turn = takes_cpu_branches(chosen[0])
    compile_for = functools.partial(
        _compile, Keyed((function, member, jaxpr), key), chosen, in_turn
    )
    size, threads = plan_chunks(
        length, weight, chosen, chunk_size, lambda size: _memory_needed(compile_for(size)[0])
    )
    run, sharding = compile_for(size)

    result: Solution = jax.tree.map(lambda a: np.empty((length, *a.shape), a.dtype), shapes)
    starts = range(0, length, size)
    placed = (_place(arguments, first, size, sharding) for first in starts)
    with (
        tqdm(total=length, disable=not progress or jax.process_index() > 0, unit="solve") as bar,
        sharing_cores(threads * len(chosen) if in_turn else 1),
        contextlib.closing(_launch(run, placed, threads)) as solved,
    ):
        for first, chunk in zip(starts, solved, strict=True):
            count = min(size, length - first)
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(chunk), strict=True):
                whole[first : first + count] = _fetch(part)[:count]
            bar.update(count)
    return result


def _place(arguments: Any, first: int, size: int, sharding: NamedSharding) -> Any:
    """Put one chunk on its devices. The last is padded with copies, so that all have one shape."""

    def place(leaf: Any) -> Any:
        members = np.minimum(np.arange(first, first + size), len(leaf) - 1)
        shape = (size, *leaf.shape[1:])

        def share(where: Any) -> Any:
            return leaf[members[where[0]]]

        return jax.make_array_from_callback(shape, sharding, share)

    return jax.tree.map(place, arguments)


def _launch(run: Callable[..., Solution], placed: Iterable[Any], threads: int) -> Any:
    """Yield the chunks' solutions in order.

    Each is yielded only after the next has been launched, so that the devices are never idle.
    """
    with ThreadPoolExecutor(threads) as pool:

        def start(chunk: Any) -> Callable[[], Solution]:
            if threads > 1:
                return pool.submit(lambda: jax.block_until_ready(run(*chunk))).result
            # All hosts must launch their programmes in one order, so one thread does it.
            solution = run(*chunk)
            return lambda: solution

        waiting = collections.deque[Callable[[], Solution]]()
        for chunk in placed:
            waiting.append(start(chunk))
            if len(waiting) > threads:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()


@functools.lru_cache(maxsize=8)  # the analysis may take as long as a whole batch
def _memory_needed(run: Any) -> int:
    """The bytes that a compiled chunk needs on each device, if the backend can tell."""
    if (found := run.memory_analysis()) is None:
        return 0
    # The next chunk's arguments and results are on the device before the last has been fetched.
    return int(
        found.temp_size_in_bytes + 2 * (found.argument_size_in_bytes + found.output_size_in_bytes)
    )


def _fetch(part: jax.Array) -> np.ndarray:
    if part.is_fully_addressable:
        return np.asarray(part)
    return np.asarray(multihost_utils.process_allgather(part, tiled=True))


def _read_batch(batched_args: tuple[Any, ...]) -> tuple[tuple[Any, ...], int]:
    if has_tracer(batched_args):
        raise ValueError("solve_batch runs on the host: inside jit, vmap or grad, use jax.vmap")

    def read(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _sliceable(leaf)
        array = as_array("a batched argument", leaf, complex_too=True)
        if isinstance(array, jax.Array):
            return _sliceable(array)
        array = np.asarray(array)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    arguments = jax.tree.map(read, batched_args, is_leaf=lambda node: isinstance(node, list))
    lengths = [leaf.shape[0] if leaf.ndim else None for leaf in jax.tree.leaves(arguments)]
    if len(set(lengths)) != 1 or lengths[0] is None:
        raise ValueError(f"batched_args must be arrays with one batch length, but have {lengths}")
    return arguments, lengths[0]


def _sliceable(array: jax.Array) -> jax.Array:
    """The same array on a mesh with automatic axes, where it can be sliced freely."""
    if not isinstance(sharding := array.sharding, NamedSharding):
        return array
    mesh = Mesh(np.asarray(sharding.mesh.devices), sharding.mesh.axis_names)
    placed: jax.Array = jax.device_put(array, NamedSharding(mesh, sharding.spec))
    return placed


@functools.lru_cache(maxsize=8)
def _compile(
    traced: Keyed, devices: tuple[Any, ...], in_turn: bool, size: int
) -> tuple[Any, NamedSharding]:
    function, member, jaxpr = traced.value
    width = None
    if in_turn:
        order = grouped_order(jaxpr)
        width = 1 if order is None else factorised_at_once(order)
    sharding = NamedSharding(Mesh(np.array(devices), ("members",)), _SPLIT)

    def shard(*arguments: Any) -> Solution:
        if width == 1:
            return jax.lax.map(lambda member: function(*member), arguments)
        solution: Solution = map_in_groups(lambda member: function(*member), arguments, width)
        return solution

    # Each device runs its own loop, and never waits for another's members.
    run = jax.shard_map(
        shard, mesh=sharding.mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False
    )
    chunk = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype, sharding=sharding), member
    )
    options = None if width in (1, None) else quick_options()
    return jax.jit(run).lower(*chunk).compile(options), sharding


# How `solve_batch` cuts a batch into chunks, and how many it runs at once.

# The bytes of memory assumed for a device that does not report them.
_UNKNOWN_MEMORY = 2**32
# The share of a device's memory that chunks may take. The rest is left to the caller's own arrays.
_MEMORY_SHARE = 0.5
# This many members fill an accelerator. More would only make more of them wait for the slowest.
_ACCELERATOR_MEMBERS = 4096
# A CPU solves members one by one, so larger chunks would only delay the progress bar and Ctrl-C.
_CPU_BYTES, _CPU_MEMBERS = 2**26, 64
# With only one chunk each, a thread that drew easy members would sit idle.
_CHUNKS_A_THREAD = 4


class Plan(NamedTuple):
    # The members in a chunk, a multiple of the number of devices.
    size: int
    # The host threads that each run a chunk.
    threads: int


def plan_chunks(
    length: int,
    member_bytes: int,
    devices: Sequence[Any],
    most: int | None,
    memory_needed: Callable[[int], int],
) -> Plan:
    """Chunks of equal size that leave little padding, and that fit the devices' memory.

    Args:
        length: the members in the batch.
        member_bytes: the size of one member's arguments and results.
        most: the user's limit on the members that are on the devices at once.
        memory_needed: the bytes that one device needs for a chunk of a given size. It may compile.
    """
    count, threads, member_bytes = len(devices), 1, max(member_bytes, 1)
    usable = _agreed(min, _usable_memory(devices), devices)
    if takes_cpu_branches(devices[0]):
        if jax.process_count() == 1 and count == 1:
            threads = max(1, min(cores(), length, most or length))
        share = math.ceil(length / (count * threads * _CHUNKS_A_THREAD))
        each = min(_CPU_BYTES // member_bytes, _CPU_MEMBERS, share)
    else:
        each = min(usable // member_bytes, _ACCELERATOR_MEMBERS)
    if most is not None:
        each = most // (count * threads)

    # Working memory can be hundreds of times the arguments, and only the compiler knows how many.
    while True:
        each = _evened(length, count, each)
        needed = max(1, _agreed(max, memory_needed(count * each), devices))
        if needed <= usable or each == 1 or most is not None:
            return Plan(count * each, max(1, min(threads, usable // needed)))
        each = each * usable // needed


def _evened(length: int, count: int, each: int) -> int:
    """The smallest share for each of `count` devices that needs no more chunks than `each` does."""
    chunks = max(1, math.ceil(length / (count * max(1, each))))
    return max(1, math.ceil(length / (chunks * count)))


def _usable_memory(devices: Sequence[Any]) -> int:
    """The bytes that each of this host's devices may give to chunks."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    least = min((memory_of(device) or _UNKNOWN_MEMORY for device in local), default=_UNKNOWN_MEMORY)
    sharing = max(1, len(local)) if devices[0].platform == "cpu" else 1  # they have one memory
    return int(_MEMORY_SHARE * least / sharing)


def _agreed(choose: Callable[..., int], size: int, devices: Sequence[Any]) -> int:
    """Choose one size for all hosts. Hosts that planned different chunks would deadlock."""
    if len({device.process_index for device in devices}) == 1:
        return size
    # JAX may have no 64-bit integers, so the number travels in two halves.
    halves = multihost_utils.process_allgather(np.array(divmod(size, 2**31), np.int32))
    return choose(int(high) * 2**31 + int(low) for high, low in halves)
