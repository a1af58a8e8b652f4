"""Jaxprs (JAX's traced programmes) in which whatever the function closed over is an argument.

Versions of JAX differ in how a jaxpr holds its constants. In this form it holds none, so it can be
cached, compared, and run on other data, in any of them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters import batching


class Trace(NamedTuple):
    # The jaxpr takes the constants first, and then the leaves of the function's own arguments.
    jaxpr: Any
    constants: list[Any]
    # The function's result, as a pytree of shapes and types.
    result: Any


def make(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Trace the function afresh. JAX would reuse an old trace, though its variables had changed."""
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    return Trace(closed.jaxpr.replace(constvars=[], invars=inputs), list(closed.consts), result)


def run(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """The leaves of the result."""
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*inputs)


def primitive_names(function: Callable[..., Any], *arguments: Any) -> list[str]:
    """The names of the operations in a function's trace, and in the traces within it, in order."""

    def names(value: Any) -> Iterator[str]:
        for part in value if isinstance(value, tuple | list) else [value]:
            if isinstance(part, core.ClosedJaxpr | core.Jaxpr):
                for equation in getattr(part, "jaxpr", part).eqns:
                    # Conversions depend on whether the function's numbers were traced.
                    if equation.primitive is not jax.lax.convert_element_type_p:
                        yield equation.primitive.name
                    for parameter in equation.params.values():
                        yield from names(parameter)

    return list(names(make(function, *arguments).jaxpr))


def define_batching(primitive: Any, rule: Callable[..., Any]) -> None:
    """Give a primitive its rule for `vmap`: (arrays, axes, **settings) -> (results, axes)."""

    def for_any_axes(_axis: Any, arrays: Any, axes: Any, **settings: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, **settings)
        results = primitive.bind(*arrays, **settings)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = for_any_axes
