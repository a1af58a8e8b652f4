"""Users' functions as pytrees, with the arrays that they close over made explicit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from sqp_jax._base.trees import Node, static


class _Identity:
    """Carries any object through a pytree's structure, compared by `key`."""

    def __init__(self, value: Any, key: Any) -> None:
        self.value, self.key = value, key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and bool(self.key == other.key)

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return repr(self.value)


class Opaque(Node):
    """A callable that is not a pytree, and may close over anything."""

    function: _Identity = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.function.value(*arguments)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` if it is a pytree already, or else an empty pytree that calls it."""
    if not jax.tree_util.all_leaves([function]):
        return function
    # Each look-up of a method makes a new object, so a method is known by its parts.
    parts = (getattr(function, "__self__", None), getattr(function, "__func__", function))
    return Opaque(_Identity(function, tuple(map(id, parts))))


class Staged(Node):
    """A traced function of one array. Whatever it closed over is now in `constants`."""

    constants: list[Array]
    program: _Identity = static()

    def __call__(self, x: Array) -> Array:
        closed = core.ClosedJaxpr(self.program.value, self.constants)
        (result,) = core.jaxpr_as_fun(closed)(x)
        return jnp.asarray(result, x.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return tuple(self.program.value.outvars[0].aval.shape)


def stage(name: str, function: Callable[..., Any], shape: tuple[int, ...], dtype: Any) -> Staged:
    """Trace a pytree callable, so that `jit` and `grad` can see everything it depends on.

    A plain function is traced afresh each time, in case it reads a variable that has since
    changed. The compiled solver is reused if the function and its trace are both the same.
    """
    leaves, structure = jax.tree.flatten(function)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.number | float) for leaf in leaves]
    data = [leaf for leaf, keep in zip(leaves, is_data, strict=True) if keep]
    argument = jax.ShapeDtypeStruct(shape, dtype)

    def call(data: list[Any], x: Array) -> Any:
        remaining = iter(data)
        merged = [next(remaining) if keep else v for v, keep in zip(leaves, is_data, strict=True)]
        return jax.tree.unflatten(structure, merged)(x)

    opaque = any(isinstance(node, Opaque) for node in jax.tree.leaves(function, _is_opaque))
    with jax.default_matmul_precision("highest"):
        if all(is_data) and not opaque:
            closed, result = jax.make_jaxpr(_call, return_shape=True)(function, argument)
        else:
            closed, result = jax.make_jaxpr(call, return_shape=True)(data, argument)
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise ValueError(f"{name} must return one array, but returns {type(result).__name__}")
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must return real numbers, but returns {result.dtype}")

    # The leading inputs become constants beside the ones that tracing found.
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(
        constvars=[*jaxpr.constvars, *jaxpr.invars[:-1]],
        invars=jaxpr.invars[-1:],
        debug_info=jaxpr.debug_info._replace(arg_names=("x",)),
    )
    fixed = tuple(id(leaf) for leaf, keep in zip(leaves, is_data, strict=True) if not keep)
    program = _Identity(jaxpr, (structure, fixed, str(jaxpr)))
    return Staged([*closed.consts, *data], program)


def _call(function: Callable[..., Any], x: Array) -> Any:
    return function(x)


def _is_opaque(node: Any) -> bool:
    return isinstance(node, Opaque)
