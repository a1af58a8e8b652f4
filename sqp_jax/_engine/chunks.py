"""How `solve_batch` cuts a batch into chunks, and how many it runs at once."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from sqp_jax._base.devices import memory_of, takes_cpu_branches

# Vectorised members need up to about this many times their arguments and results as working memory.
_WORKING_MEMORY = 16
# The memory assumed of a device that does not state it.
_UNKNOWN_MEMORY = 2**32
# A CPU solves members in turn, so larger chunks would only delay the progress bar and Ctrl-C.
_CPU_BYTES, _CPU_MEMBERS = 2**26, 64
# Threads that take several chunks each finish at about the same time.
_CHUNKS_A_THREAD = 4


class Plan(NamedTuple):
    # The members in a chunk, a multiple of the number of devices.
    size: int
    # The host threads that each run a chunk.
    threads: int


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def plan(length: int, member_bytes: int, devices: Sequence[Any], most: int | None) -> Plan:
    """Chunks of equal size that leave little padding, with at `most` so many members at once."""
    count, threads, member_bytes = len(devices), 1, max(member_bytes, 1)
    if takes_cpu_branches(devices[0]):
        if jax.process_count() == 1 and count == 1:
            threads = max(1, min(cores(), length, most or length))
        share = math.ceil(length / (count * threads * _CHUNKS_A_THREAD))
        each = min(_CPU_BYTES // member_bytes, _CPU_MEMBERS, share)
    else:
        each = _usable_memory(devices) // (_WORKING_MEMORY * member_bytes)
    if most is not None:
        each = most // (count * threads)
    chunks = max(1, math.ceil(length / (count * max(1, each))))
    return Plan(count * max(1, math.ceil(length / (chunks * count))), threads)


def _usable_memory(devices: Sequence[Any]) -> int:
    """A power of two, on which all hosts agree, that leaves the caller half of the memory."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    limits = [memory_of(device) or _UNKNOWN_MEMORY for device in local]
    return 1 << (int(min(limits, default=_UNKNOWN_MEMORY)).bit_length() - 2)
