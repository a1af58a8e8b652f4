"""Jaxprs (JAX's traced programmes) in which whatever the function closed over is an argument.

Versions of JAX differ in how a jaxpr holds its constants. In this form it holds none, so it can be
cached, compared, and run on other data, in any of them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core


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
