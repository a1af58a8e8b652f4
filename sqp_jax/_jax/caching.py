"""A version of `jit` that keeps only a few compiled programmes for the user's functions."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from sqp_jax._jax.functions import Traced

T = TypeVar("T")

# A compiled solve holds tens of megabytes, and some 300 of the 65,530 memory maps that Linux allows
# a process. JAX's own caches keep thousands, so a loop over new functions would run out of maps.
_MAX_KEPT = 12


def bounded_jit(
    function: Callable[..., T], vet: Callable[..., None] | None = None, **options: Any
) -> Callable[..., T]:
    """Like `jax.jit`, but it forgets the user's functions that were least recently passed to it.

    JAX drops what it cached for a function when that function is garbage collected. So each
    combination of the user's functions gets a wrapper of its own, and only the latest wrappers are
    kept. `vet` sees the jitted function and its arguments before each call, and may refuse them.
    """

    def wrapper(_programs: Hashable = None) -> Callable[..., T]:
        own = functools.wraps(function)(lambda *args, **keywords: function(*args, **keywords))
        jitted: Callable[..., T] = jax.jit(own, **options)
        return jitted

    permanent, recent = wrapper(), functools.lru_cache(_MAX_KEPT)(wrapper)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Traced))
        programs = tuple(node.program for node in nodes if isinstance(node, Traced))
        jitted = recent(programs) if programs else permanent
        if vet is not None:
            vet(jitted, *arguments, **keywords)
        return jitted(*arguments, **keywords)

    return call
