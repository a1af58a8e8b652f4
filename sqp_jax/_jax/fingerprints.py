"""Cache keys for the user's functions: two keys are equal only if they compute the same thing.

The printed text of a jaxpr is not enough. It leaves out the constants of a nested `jit`, and shows
a callback or a custom derivative rule only by its name.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from sqp_jax._jax import jaxprs

# The primitives that have a custom derivative rule, and the parameter that holds their body. If
# JAX renames either, the rules themselves join the key. It then matches no other, which is safe.
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_BODY = "call_jaxpr"
# A rule may call a function that has a rule of its own, without end. Past this depth the function
# gets a key that matches no other, so it is compiled afresh.
_DEEPEST_RULE = 4


class _Description(NamedTuple):
    key: Hashable
    # The bodies of the calls in it that have custom derivatives.
    custom: frozenset[Hashable]


# A nested `jit` returns the same jaxpr object each time, so its description is cached.
_KNOWN: weakref.WeakKeyDictionary[Any, _Description] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any, derivatives: bool) -> Hashable:
    """The key of a jaxpr from `jaxprs.make`.

    A custom derivative rule is a new object in every trace, so rules cannot be compared directly.
    With `derivatives` they are compared by what they compute: the function is differentiated until
    no further rule comes to light, and each derivative's jaxpr joins the key.
    """
    keys, seen = [], frozenset[Hashable]()
    for _ in range(_DEEPEST_RULE):
        found = _describe(jaxpr)
        keys.append(found.key)
        if not derivatives or found.custom <= seen:
            return tuple(keys)
        seen |= found.custom
        if (derivative := _differentiated(jaxpr)) is None:
            break
        jaxpr = derivative.jaxpr
        keys.append(tuple(map(contents, derivative.constants)))
    return object()


def _differentiated(jaxpr: Any) -> jaxprs.Trace | None:
    """The trace of a derivative in all the arguments, or None if JAX has no derivative."""

    def inexact(values: Sequence[Any]) -> list[Any]:
        return [v for v in values if jnp.issubdtype(v.dtype, jnp.inexact)]

    def derivative(mode: Callable[..., Any], *values: Any) -> Any:
        def function(moving: list[Any]) -> list[Any]:
            rest = iter(moving)
            return inexact(jaxprs.run(jaxpr, [next(rest) if inexact([v]) else v for v in values]))

        return mode(function, inexact(values))

    def reverse(function: Callable[..., Any], at: Any) -> Any:
        value, pull_back = jax.vjp(function, at)
        return pull_back(value)

    def forward(function: Callable[..., Any], at: Any) -> Any:
        return jax.jvp(function, (at,), (at,))

    # Only reverse mode runs a `custom_vjp`, and only forward mode passes through a loop.
    for mode in (reverse, forward):
        try:
            return jaxprs.make(functools.partial(derivative, mode), *(v.aval for v in jaxpr.invars))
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
        if eqn.primitive.name in _CUSTOM_CALLS and _BODY in parameters:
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
    """A key that is equal for two arrays only if their values are."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


class Keyed:
    """Holds any object as static data of a pytree. Two are equal if their `key`s are."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self.key, self._hash = value, key, hash(key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._hash == other._hash and self.key == other.key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self.value)
