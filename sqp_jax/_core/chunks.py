"""How `solve_batch` cuts a batch into chunks, and how many it runs at once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from sqp_jax._jax.devices import cores, memory_of, takes_cpu_branches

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


def plan(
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
