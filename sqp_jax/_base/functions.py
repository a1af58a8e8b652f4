"""Users' functions as pytrees, with the arrays that they close over made explicit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from sqp_jax._base.control import is_per_device, varying_like
from sqp_jax._base.fingerprints import Keyed, fingerprint
from sqp_jax._base.trees import Node, static


class Opaque(Node):
    """A callable that is not a pytree, and may close over anything."""

    function: Keyed = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.function.value(*arguments)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` if it is a pytree already, or else an empty pytree that calls it."""
    if not jax.tree_util.all_leaves([function]):
        return function
    # Each look-up of a method makes a new object, so a method is known by its parts.
    parts = (getattr(function, "__self__", None), getattr(function, "__func__", function))
    return Opaque(Keyed(function, tuple(map(id, parts))))


class Traced(Node):
    """A traced function. Whatever it depends on is in `constants`, or in its program's key."""

    constants: list[Array]
    program: Keyed = static()
    # The structure of its result.
    structure: Any = static()

    def __call__(self, *arguments: Any) -> Any:
        call = core.jaxpr_as_fun(core.ClosedJaxpr(self.program.value, self.constants))
        return jax.tree.unflatten(self.structure, call(*jax.tree.leaves(arguments)))


def trace(function: Callable[..., Any], *arguments: Any, derivatives: bool) -> tuple[Traced, Any]:
    """The function as it is now, and the shapes of its result.

    It is traced afresh each time, in case it reads a variable that has since changed. Whatever is
    compiled from it is reused for any function with the same trace.
    """
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    program = Keyed(closed.jaxpr, fingerprint(closed, derivatives))
    return Traced(list(closed.consts), program, jax.tree.structure(result)), result


class Staged(Node):
    """A traced function of one array."""

    traced: Traced
    # The leaves of a function that was a pytree.
    data: list[Array]
    # Inside `shard_map`, a value that varies across devices as the argument did in the trace.
    varying: Array | None
    # The shape of the result.
    shape: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.traced(self.data, varying_like(x, self.varying)), x.dtype)


def stage(
    name: str, function: Callable[..., Any], shape: tuple[int, ...], dtype: Any, context: Any = None
) -> Staged:
    """Trace a pytree callable, so that `jit` and `grad` can see everything it depends on.

    Inside `shard_map`, `context` holds all the data that the function's argument will depend on.
    """
    leaves, structure = jax.tree.flatten(function)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.number | float) for leaf in leaves]
    data = [leaf for leaf, keep in zip(leaves, is_data, strict=True) if keep]

    def call(data: list[Any], x: Array) -> Any:
        remaining = iter(data)
        merged = [next(remaining) if keep else v for v, keep in zip(leaves, is_data, strict=True)]
        return jax.tree.unflatten(structure, merged)(x)

    varying = None
    argument: Any = jax.ShapeDtypeStruct(shape, dtype)
    if is_per_device():
        varying = varying_like(jnp.zeros((), bool), context)
        argument = varying_like(jnp.zeros(shape, dtype), varying)
    with jax.default_matmul_precision("highest"):
        traced, result = trace(call, data, argument, derivatives=True)
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise ValueError(f"{name} must return one array, but returns {type(result).__name__}")
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must return real numbers, but returns {result.dtype}")
    return Staged(traced, data, varying, tuple(result.shape))
