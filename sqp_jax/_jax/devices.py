"""The few choices that differ between a CPU and an accelerator."""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

from sqp_jax._jax import memory

T = TypeVar("T")


def _read_setting() -> bool:
    value = os.environ.get("SQP_JAX_BRANCHES", "") or "auto"
    if value not in ("auto", "accelerator"):
        raise ValueError(f"SQP_JAX_BRANCHES must be 'auto' or 'accelerator', but is {value!r}")
    return value == "accelerator"


class _Branches:
    """A setting that makes every device run the code that is meant for an accelerator.

    It comes from the environment, unless a test says `with accelerator_branches(True):`. That needs
    a JAX user context, so that the setting is part of each key in JAX's cache. Creating a context
    empties that cache for the whole process, so it is created only at the first such use.
    """

    def __init__(self, default: bool) -> None:
        self._default = default
        self._context: Any = None

    @property
    def value(self) -> bool:
        return self._default if self._context is None else bool(self._context.value)

    def __call__(self, value: bool) -> AbstractContextManager[Any]:
        if self._context is None:
            self._context = jax.make_user_context(self._default)
        return self._context(value)


accelerator_branches = _Branches(_read_setting())


def by_platform(*arguments: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Call one of two functions. The choice is made when the programme is compiled for a device."""
    if accelerator_branches.value:
        return accelerator(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def takes_cpu_branches(device: Any) -> bool:
    return device.platform == "cpu" and not accelerator_branches.value


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_of(device: Any) -> int | None:
    """The bytes that a device can hold, if that is known."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit")
    return None if math.isinf(limit := memory.capacity()) else int(limit)
