"""A key that is equal for two traced functions only if they compute the same thing.

A jaxpr's text is not enough: it leaves out the constants of a nested `jit`, and shows a callback
or a custom derivative rule only by its name.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Calls that carry their own derivative, and the parameter that holds their plain computation.
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_BODY = "call_jaxpr"
# A rule may call a function with a rule of its own. Past this depth, a key matches no other.
_DEEPEST_RULE = 4


class _Description(NamedTuple):
    key: Hashable
    # The bodies of the calls in it that have custom derivatives.
    custom: frozenset[Hashable]


# A nested `jit` keeps its jaxpr, which is then described once.
_KNOWN: weakref.WeakKeyDictionary[Any, _Description] = weakref.WeakKeyDictionary()


def fingerprint(closed: Any, derivatives: bool) -> Hashable:
    """The key of a closed jaxpr, less the values of its outermost constants, which are data.

    A derivative rule is a new object in every trace. With `derivatives` it is known by what it
    computes, so the function is differentiated until no further rule comes to light.
    """
    keys, seen = [], frozenset[Hashable]()
    found = _describe(closed.jaxpr)
    for _ in range(_DEEPEST_RULE):
        keys.append(found.key)
        if not derivatives or found.custom <= seen:
            return tuple(keys)
        seen |= found.custom
        if (closed := _differentiated(closed)) is None:
            break
        found = _describe(closed.jaxpr)
        keys.append(tuple(map(contents, closed.consts)))
    return object()


def _differentiated(closed: Any) -> Any:
    """The jaxpr of a derivative in all constants and arguments, or None if JAX has none."""
    inputs = [v.aval for v in (*closed.jaxpr.constvars, *closed.jaxpr.invars)]
    count = len(closed.jaxpr.constvars)

    def inexact(values: list[Any]) -> list[Any]:
        return [v for v in values if jnp.issubdtype(v.dtype, jnp.inexact)]

    def derivative(mode: Callable[..., Any], values: list[Any]) -> Any:
        def function(moving: list[Any]) -> list[Any]:
            rest = iter(moving)
            merged = [next(rest) if inexact([v]) else v for v in values]
            call = core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, merged[:count]))
            return inexact(call(*merged[count:]))

        return mode(function, inexact(values))

    def reverse(function: Callable[..., Any], at: Any) -> Any:
        value, pull_back = jax.vjp(function, at)
        return pull_back(value)

    def forward(function: Callable[..., Any], at: Any) -> Any:
        return jax.jvp(function, (at,), (at,))

    # Only reverse mode runs a `custom_vjp`, and only forward mode passes through a loop.
    for mode in (reverse, forward):
        try:
            return jax.make_jaxpr(lambda *values, mode=mode: derivative(mode, list(values)))(
                *inputs
            )
        except Exception:  # a user's rule may raise anything
            continue
    return None


def _describe(jaxpr: Any) -> _Description:
    if jaxpr in _KNOWN:
        return _KNOWN[jaxpr]
    numbers: dict[Any, int] = {}
    custom: set[Hashable] = set()

    def atom(v: Any) -> Hashable:
        if isinstance(v, core.Literal):
            return v.aval, contents(v.val)
        return v.aval, numbers.setdefault(v, len(numbers))

    def parameter(value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            inner = _describe(getattr(value, "jaxpr", value))
            custom.update(inner.custom)
            return inner.key, tuple(map(contents, getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if isinstance(value, np.ndarray | jax.Array):
            return contents(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return (type(value), value)  # type: ignore[return-value]

    def equation(eqn: Any) -> Hashable:
        parameters = eqn.params
        if eqn.primitive.name in _CUSTOM_CALLS:
            parameters = {_BODY: parameters[_BODY]}
            custom.add(parameter(parameters[_BODY]))
        settings = tuple((name, parameter(value)) for name, value in parameters.items())
        return eqn.primitive, settings, tuple(map(atom, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(map(equation, jaxpr.eqns))
    key = Keyed(None, (inputs, steps, tuple(map(atom, jaxpr.outvars))))
    description = _KNOWN[jaxpr] = _Description(key, frozenset(custom))
    return description


def contents(value: Any) -> Hashable:
    """The key of an array's values."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


class Keyed:
    """Carries any object through a pytree's structure, compared by `key`."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self.key, self._hash = value, key, hash(key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._hash == other._hash and self.key == other.key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self.value)
