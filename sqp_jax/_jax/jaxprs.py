"""Jaxprs (JAX's traced programmes) in which whatever the function closed over is an argument.

Versions of JAX differ in how a jaxpr holds its constants. In this form it holds none, so it can be
cached, compared, and run on other data, in any of them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters import batching, partial_eval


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
    return list(names_in(make(function, *arguments).jaxpr))


def names_in(jaxpr: Any) -> Iterator[str]:
    """The same for a jaxpr."""
    # Conversions depend on whether the function's numbers were traced.
    primitives = (equation.primitive for equation in equations_in(jaxpr))
    return (p.name for p in primitives if p is not jax.lax.convert_element_type_p)


def equations_in(value: Any) -> Iterator[Any]:
    """The operations of a jaxpr, or of any that a parameter holds, with those within them."""
    for part in value if isinstance(value, tuple | list) else [value]:
        if isinstance(part, core.ClosedJaxpr | core.Jaxpr):
            for equation in getattr(part, "jaxpr", part).eqns:
                yield equation
                for parameter in equation.params.values():
                    yield from equations_in(parameter)


_ENTRYWISE = frozenset({"add", "sub", "neg", "mul", "div", "convert_element_type", "copy"})


def entrywise_factors(jaxpr: Any) -> set[tuple[int, ...]] | None:
    """The shapes of the arrays that meet the last argument, if it meets them entry by entry.

    The result is None unless each entry of the result depends on its own entry alone.
    """
    moving, shapes = {jaxpr.invars[-1]}, set[tuple[int, ...]]()
    for equation in jaxpr.eqns:
        fixed = [v for v in equation.invars if isinstance(v, core.Literal) or v not in moving]
        if len(fixed) < len(equation.invars):
            is_spread = equation.outvars[0].aval.shape != jaxpr.invars[-1].aval.shape
            if equation.primitive.name not in _ENTRYWISE or is_spread:
                return None
            moving.update(equation.outvars)
            shapes.update(v.aval.shape for v in fixed)
    result = jaxpr.outvars[0]
    return None if isinstance(result, core.Literal) or result not in moving else shapes


def is_constant(function: Callable[[Any], Any], like: Any) -> bool:
    """Whether the function's trace shows that its result does not depend on its argument."""
    jaxpr = make(lambda own, x: own(x), function, like).jaxpr
    return not partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-1]


def define_batching(primitive: Any, rule: Callable[..., Any]) -> None:
    """Give a primitive its rule for `vmap`: (arrays, axes, **settings) -> (results, axes)."""

    def for_any_axes(_axis: Any, arrays: Any, axes: Any, **settings: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, **settings)
        results = primitive.bind(*arrays, **settings)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = for_any_axes
